//! The user or the service behind a request, verified only once however many layers and extractors
//! ask.

use std::sync::Arc;

use http::{HeaderMap, request::Parts};
use sentinel_core::Result;

use super::cookies::Cookies;
use crate::{authentication::ServiceCaller, caller::Caller, sentinel::Sentinel, stack::Stack};

/// A layer leaves this in the request, for the layers and extractors of the same client inside it.
#[derive(Clone)]
pub(super) struct CookiesOfLayer {
    pub(super) stack: Arc<Stack>,
    pub(super) cookies: Arc<Cookies>,
}

pub(super) async fn user(sentinel: &Sentinel, request: &Parts) -> Result<Caller> {
    // Another client may have other settings, so its word is not taken.
    if let Some(caller) = request.extensions.get::<Caller>()
        && sentinel.has_stack(&caller.stack)
    {
        return Ok(caller.clone());
    }

    let with_cookies = headers_with_cookies(sentinel, request)?;
    verify_user(sentinel, with_cookies.as_ref().unwrap_or(&request.headers)).await
}

async fn verify_user(sentinel: &Sentinel, headers: &HeaderMap) -> Result<Caller> {
    let credentials = sentinel.authentication().credentials(headers)?;
    sentinel.authenticate(&credentials).await
}

/// `None` with no credentials, or with a cookie that is refused. A browser keeps sending that
/// cookie, and its user must still reach the login page.
#[cfg(feature = "axum")]
pub(super) async fn optional_user(sentinel: &Sentinel, request: &Parts) -> Result<Option<Caller>> {
    use crate::authentication::headers::{AUTHORIZATION, AUTHZ_TOKEN};

    let authz_token = request.headers.get(AUTHZ_TOKEN);
    let has_credentials = request.headers.contains_key(AUTHORIZATION)
        || authz_token.is_some_and(|value| !value.is_empty())
        || request.extensions.get::<Caller>().is_some();
    if has_credentials {
        return user(sentinel, request).await.map(Some);
    }

    let Ok(Some(headers)) = headers_with_cookies(sentinel, request) else {
        return Ok(None);
    };
    match verify_user(sentinel, &headers).await {
        Err(refusal) if refusal.response_status() < 500 => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub(super) async fn service(sentinel: &Sentinel, request: &Parts) -> Result<ServiceCaller> {
    if let Some(service) = request.extensions.get::<ServiceCaller>()
        && sentinel.has_stack(&service.stack)
    {
        return Ok(service.clone());
    }

    let credentials = sentinel.authentication().credentials(&request.headers)?;
    sentinel.service_caller(&credentials.bearer).await
}

fn headers_with_cookies(sentinel: &Sentinel, request: &Parts) -> Result<Option<HeaderMap>> {
    match request.extensions.get::<CookiesOfLayer>() {
        Some(layer) if sentinel.has_stack(&layer.stack) => layer.cookies.as_headers(request),
        _ => Ok(None),
    }
}
