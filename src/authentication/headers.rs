//! The credentials in a request's headers.

use http::{HeaderMap, HeaderValue};
use sentinel_core::{Credentials, Error, Result};

pub(crate) const AUTHORIZATION: &str = "authorization";
pub(crate) const AUTHZ_TOKEN: &str = "x-authz-token";
const WORKSPACE_ID: &str = "x-workspace-id";

pub(super) fn credentials(headers: &HeaderMap) -> Result<Credentials> {
    let authorization = only(headers, AUTHORIZATION)?;

    let credentials = match only(headers, AUTHZ_TOKEN) {
        Ok(authz) => Credentials::from_headers(authorization, authz)?,
        Err(error) => Credentials::from_headers(authorization, None)?.with_bad_authz(&error),
    };

    // HTTP reads two values as one list, which is no UUID.
    let workspace = only(headers, WORKSPACE_ID).unwrap_or(Some(b","));
    Ok(credentials.with_workspace_header(workspace))
}

/// With two values, a proxy in front might have judged the request by the other.
fn only<'a>(headers: &'a HeaderMap, name: &'static str) -> Result<Option<&'a [u8]>> {
    let mut values = headers.get_all(name).iter();
    let first = values.next();

    if values.next().is_some() {
        return Err(Error::token_refused(format!("More than one {name} header")));
    }
    Ok(first.map(HeaderValue::as_bytes))
}
