//! Reading the headers that carry credentials.

use http::{HeaderName, HeaderValue, request::Parts};
use sentinel_core::{Error, Result};

pub(super) fn has_header(request: &Parts, name: &HeaderName) -> bool {
    let mut values = request.headers.get_all(name).iter();
    values.any(|value| is_filled(value.as_bytes()))
}

pub(super) fn is_filled(value: &[u8]) -> bool {
    !value.trim_ascii().is_empty()
}

/// With two values, a proxy in front might have judged the request by the other.
pub(super) fn only<'a>(request: &'a Parts, name: &HeaderName) -> Result<Option<&'a [u8]>> {
    let mut values = request.headers.get_all(name).iter();
    let first = values.next();

    if values.next().is_some() {
        return Err(Error::token_refused(format!("More than one {name} header")));
    }
    Ok(first.map(HeaderValue::as_bytes))
}
