//! Between the types of `http` 0.2, which actix has, and those of `http` 1.

use actix_web::{HttpMessage, HttpRequest, HttpResponse, http as old};
use axum_core::response::Response;
use http::{Extensions, Request, request::Parts};
use http_body_util::BodyExt;
use sentinel_core::{Error, Result};

use crate::web::verdict::Verdict;

/// What the layers so far have put in the converted request.
struct KeptExtensions(Extensions);

pub(super) fn head(request: &HttpRequest) -> Result<Parts> {
    let mut builder = Request::builder()
        .method(request.method().as_str())
        .uri(request.uri().to_string());
    for (name, value) in request.headers() {
        builder = builder.header(name.as_str(), value.as_bytes());
    }

    let malformed = |_| Error::invalid_input("The request is malformed");
    let (mut head, ()) = builder.body(()).map_err(malformed)?.into_parts();

    if let Some(KeptExtensions(extensions)) = request.extensions().get() {
        head.extensions = extensions.clone();
    }
    if let Some(peer) = request.peer_addr() {
        head.extensions.insert(peer);
    }
    Ok(head)
}

/// The caller also goes in by itself, for the application's own middleware.
pub(super) fn keep(verdict: Verdict, mut head: Parts, request: &HttpRequest) {
    let mut extensions = request.extensions_mut();

    if let Some(caller) = verdict.user() {
        extensions.insert(caller.clone());
    }
    if let Some(service) = verdict.service() {
        extensions.insert(service.clone());
    }

    verdict.add_to(&mut head.extensions);
    extensions.insert(KeptExtensions(head.extensions));
}

pub(super) async fn response(response: Response) -> HttpResponse {
    let (mut head, body) = response.into_parts();

    let status = old::StatusCode::from_u16(head.status.as_u16());
    let (Ok(status), Ok(body)) = (status, body.collect().await) else {
        return HttpResponse::InternalServerError().finish();
    };

    let mut response = HttpResponse::build(status);
    for (name, value) in &head.headers {
        response.append_header((name.as_str(), value.as_bytes()));
    }
    if let Some(error) = head.extensions.remove::<Error>() {
        response.extensions_mut().insert(error);
    }
    response.body(body.to_bytes())
}
