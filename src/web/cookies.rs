//! Tokens that a browser sends as cookies.

use http::{HeaderMap, HeaderValue, header::COOKIE, request::Parts};
use sentinel_core::{Error, Result};

use super::origins::TrustedOrigins;
use crate::authentication::headers::{AUTHORIZATION, AUTHZ_TOKEN};

#[derive(Clone, Debug, Default)]
pub(super) struct Cookies {
    /// The name of the cookie that stands in for `Authorization`.
    pub(super) bearer: Option<String>,
    /// The name of the one that stands in for `X-Authz-Token`.
    pub(super) authz: Option<String>,
    pub(super) trusted_origins: TrustedOrigins,
}

impl Cookies {
    pub(super) fn are_read(&self) -> bool {
        self.bearer.is_some() || self.authz.is_some()
    }

    /// The request's headers with cookies in the place of those that it lacks, if any cookie counts.
    pub(super) fn as_headers(&self, request: &Parts) -> Result<Option<HeaderMap>> {
        let stand_in = |header, name: &Option<String>| match name {
            Some(name) if !request.headers.contains_key(header) => find(&request.headers, name),
            _ => Ok(None),
        };
        let bearer = stand_in(AUTHORIZATION, &self.bearer)?;
        let authz = stand_in(AUTHZ_TOKEN, &self.authz)?;

        if bearer.is_none() && authz.is_none() {
            return Ok(None);
        }
        if !self.trusted_origins.let_cookies_count(request) {
            let refusal =
                "A cookie does not count on this request, which comes from another origin";
            return bearer.map_or(Ok(None), |_| Err(Error::token_refused(refusal)));
        }

        let mut headers = request.headers.clone();
        if let Some(token) = bearer {
            headers.insert(AUTHORIZATION, header_value(&[b"Bearer ", token].concat())?);
        }
        if let Some(token) = authz {
            headers.insert(AUTHZ_TOKEN, header_value(token)?);
        }
        Ok(Some(headers))
    }
}

/// It works on bytes, so that another cookie with odd ones does not hide ours.
fn find<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>> {
    let value_of = |pair: &'a [u8]| {
        let value = pair
            .trim_ascii()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b"=")?;

        match value {
            [b'"', quoted @ .., b'"'] => Some(quoted),
            _ => Some(value),
        }
    };

    // Over HTTP/2 the cookies may come in several headers.
    let lines = headers.get_all(COOKIE).iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let mut values = pairs.filter_map(value_of).filter(|value| !value.is_empty());

    // A sister domain can set a second one, to make the user act as somebody else.
    let first = values.next();
    if values.any(|other| Some(other) != first) {
        return Err(Error::token_refused(format!("More than one {name} cookie")));
    }
    Ok(first)
}

fn header_value(bytes: &[u8]) -> Result<HeaderValue> {
    HeaderValue::from_bytes(bytes).map_err(|_| Error::token_refused("The cookie is no token"))
}
