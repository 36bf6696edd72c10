//! What several test files share.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use sentinel_auth::*;
use serde_json::Value;

/// The header (0) or the claims (1) of a JWT.
pub(crate) fn part(jwt: &str, index: usize) -> Value {
    let part = jwt.split('.').nth(index).unwrap();
    serde_json::from_slice(&BASE64.decode(part).unwrap()).unwrap()
}

/// What a service would answer to a request with these tokens.
pub(crate) async fn status(sentinel: &Sentinel, bearer: &str, authz: Option<&str>) -> u16 {
    let bearer = format!("Bearer {bearer}");

    match Credentials::from_headers(Some(bearer.as_bytes()), authz.map(str::as_bytes)) {
        Ok(credentials) => status_of(sentinel.authenticate(&credentials).await),
        Err(error) => error.response_status(),
    }
}

pub(crate) fn status_of<T>(outcome: Result<T>) -> u16 {
    outcome.map_or_else(|error| error.response_status(), |_| 200)
}

/// Moves the clock on at once. It runs in real time otherwise, as sockets need.
pub(crate) async fn skip(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}
