//! Who a request says that it is from.

use std::net::IpAddr;

use axum::http::{HeaderMap, HeaderValue, header::AUTHORIZATION, request::Parts};
use sentinel_core::{Credentials, Error, Identity, Result, Token};

use crate::engine::{Engine, Service};

/// The service whose key the request carries.
pub(super) fn service_of<'a>(engine: &'a Engine, parts: &Parts) -> Result<&'a Service> {
    let Some(key) = parts.headers.get("x-service-key") else {
        let detail = "Missing service API key or unregistered origin";
        return Err(Error::service_key_refused(detail));
    };

    let service = engine.services.values().find(|known| known.key == *key);
    service.ok_or_else(|| Error::service_key_refused("Invalid or missing service API key"))
}

/// The user of a request that may have no valid service key, as on the `/workspaces` routes.
///
/// A browser in authz mode has no key, and sends its authz token in `X-Authz-Token`.
pub(super) fn user_of(engine: &Engine, parts: &Parts) -> Result<Identity> {
    let scope = service_of(engine, parts).ok().map(Service::scope);
    let authz = parts.headers.get("x-authz-token");

    match authz.filter(|token| scope.is_none() && !token.is_empty()) {
        Some(token) => engine.authenticate_browser(token.to_str().unwrap_or_default()),
        None => engine.authenticate(scope, &bearer(parts)?),
    }
}

/// The client's address, as a server that is set to be behind one proxy reads it.
pub(super) fn forwarded_for(headers: &HeaderMap) -> Option<IpAddr> {
    let addresses = headers.get("x-forwarded-for")?.to_str().ok()?;
    addresses.rsplit(',').next()?.trim().parse().ok()
}

fn bearer(parts: &Parts) -> Result<Token> {
    let authorization = parts.headers.get(AUTHORIZATION).map(HeaderValue::as_bytes);
    Ok(Credentials::from_headers(authorization, None)?.bearer)
}
