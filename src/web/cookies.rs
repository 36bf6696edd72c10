//! Tokens that a browser sends as cookies.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use http::{
    HeaderMap,
    header::{COOKIE, ORIGIN},
    request::Parts,
};
use sentinel_core::Error;

use super::origins::TrustedOrigins;
use crate::authentication::{Refusal, RefusalLog};

#[derive(Clone, Debug, Default)]
pub(super) struct Cookies {
    /// The name of the cookie that stands in for `Authorization`.
    pub(super) bearer: Option<String>,
    /// The name of the one that stands in for `X-Authz-Token`.
    pub(super) authz: Option<String>,
    pub(super) trusted_origins: TrustedOrigins,
}

/// Whether a layer's cookies have let in the user of one request. Clones share it, since on a public
/// path it is an extractor that reads them, after the layer has passed the request on.
#[derive(Clone, Default)]
pub(super) struct CookieUse(Arc<AtomicBool>);

impl CookieUse {
    pub(super) fn note(&self) {
        self.0.store(true, SeqCst);
    }

    /// The `Cache-Control` of a response that has none. A shared cache keeps no response to a
    /// request with `Authorization`, but a cookie does not stop it.
    pub(super) fn cache_control(&self) -> Option<&'static str> {
        self.0.load(SeqCst).then_some("private")
    }
}

impl Cookies {
    pub(super) const NONE: &Self = &Self {
        bearer: None,
        authz: None,
        trusted_origins: TrustedOrigins(Vec::new()),
    };

    pub(super) fn are_read(&self) -> bool {
        self.bearer.is_some() || self.authz.is_some()
    }

    /// The token in the cookie of this name, if the request has one.
    pub(super) fn token<'a>(
        &self,
        name: Option<&str>,
        request: &'a Parts,
    ) -> Result<Option<&'a [u8]>, Refusal> {
        let Some(name) = name else {
            return Ok(None);
        };
        let mut values = values(&request.headers, name);
        let Some(token) = values.next() else {
            return Ok(None);
        };

        // A sister domain can set a second one, to make the user act as somebody else.
        if values.any(|other| other != token) {
            return Err(Refusal::routine(
                "More than one cookie has the token's name",
            ));
        }
        if !self.trusted_origins.let_cookies_count(request) {
            return Err(Refusal::by_setting(
                "A cookie does not count on this request, which comes from another origin",
                "the layer's trusted_origin",
            ));
        }
        Ok(Some(token))
    }
}

/// It works on bytes, so that another cookie with odd ones does not hide ours.
fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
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
    pairs.filter_map(value_of).filter(|value| !value.is_empty())
}

/// Logs why a cookie does not count, and gives the error for its sender.
pub(super) fn refuse_cookie(refusal: Refusal, request: &Parts, log: &RefusalLog) -> Error {
    let origin = request.headers.get(ORIGIN);
    let origin = origin.and_then(|origin| origin.to_str().ok());

    log.note(refusal, "one cookie, from a trusted origin", origin);
    Error::token_refused(refusal.reason)
}
