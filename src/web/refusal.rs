//! The layer's response to a request that it refuses.

use axum_core::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, header::CONTENT_TYPE, request::Parts};
use sentinel_core::Error;

use super::{
    rules::{OnRefusal, Rules},
    verdict::outer_rules,
};

/// How a request is to be refused.
pub(super) enum RefusalForm {
    /// With a gRPC status, and the request's own content type.
    Grpc(HeaderValue),
    Own(OnRefusal),
    Json,
}

impl RefusalForm {
    pub(super) fn of(rules: &Rules, request: &Parts) -> Self {
        let is_grpc = |value: &&HeaderValue| value.as_bytes().starts_with(b"application/grpc");
        if let Some(content_type) = request.headers.get(CONTENT_TYPE).filter(is_grpc) {
            return Self::Grpc(content_type.clone());
        }

        let outer_rules = outer_rules(request).map(AsRef::as_ref);
        let mut innermost_first = [rules].into_iter().chain(outer_rules);

        let on_refusal = innermost_first.find_map(|rules| rules.on_refusal.clone());
        on_refusal.map_or(Self::Json, Self::Own)
    }

    pub(super) fn respond(&self, error: Error) -> Response {
        match self {
            Self::Grpc(content_type) => grpc_status(error, content_type),
            Self::Own(on_refusal) => on_refusal.respond(error),
            Self::Json => error.into_response(),
        }
    }
}

fn grpc_status(error: Error, content_type: &HeaderValue) -> Response {
    // The call itself was never looked at, so nothing in it can be missing or exist already.
    let (code, message) = match error.response_status() {
        400 => (error.grpc_code(), "The request is malformed"),
        401 => (error.grpc_code(), "The credentials were refused"),
        ..500 => (7, "The credentials do not allow this"),
        _ => (error.grpc_code(), "Authorization is unavailable"),
    };

    // The HTTP status stays a refusal, for any proxy that judges by it.
    let mut response = error.into_response();
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, content_type.clone());
    headers.insert("grpc-status", code.into());
    headers.insert("grpc-message", HeaderValue::from_static(message));

    response.map(|_| Body::empty())
}

impl OnRefusal {
    fn respond(&self, error: Error) -> Response {
        let mut response = (self.0)(error.clone());

        for (name, value) in error.response_headers() {
            if let Ok(value) = value.try_into() {
                response.headers_mut().entry(name).or_insert(value);
            }
        }

        // A response that has an error already was made from one, and logged then.
        if response.extensions().get::<Error>().is_none() && error.response_status() >= 500 {
            let operation = error.operation();
            tracing::error!(error = %format_args!("{error:#}"), operation, "cannot authorize the request");
        }
        response.extensions_mut().insert(error);
        response
    }
}
