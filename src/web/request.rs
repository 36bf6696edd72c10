//! The user or the service behind a request, verified only once however many layers and extractors
//! ask.

use http::request::Parts;
use sentinel_core::Result;

use crate::{authentication::ServiceCaller, caller::Caller, sentinel::Sentinel};

pub(super) async fn user(sentinel: &Sentinel, request: &Parts) -> Result<Caller> {
    // Another client may have other settings, so its word is not taken.
    if let Some(caller) = request.extensions.get::<Caller>()
        && sentinel.has_stack(&caller.stack)
    {
        return Ok(caller.clone());
    }

    let credentials = sentinel.authentication().credentials(&request.headers)?;
    sentinel.authenticate(&credentials).await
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
