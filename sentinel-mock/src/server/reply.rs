//! Replies as the real server words them.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use sentinel_core::Error;
use serde_json::{Value, json};

pub(super) type Reply<T> = Result<T, Refusal>;

pub(super) struct Refusal {
    error: Error,
    /// For a 422: the part of the request and the field, such as `["body", "limit"]`.
    location: Vec<Value>,
}

impl Refusal {
    pub(super) fn invalid(location: Vec<Value>, message: impl Into<String>) -> Self {
        Self {
            error: Error::from_status(422, message),
            location,
        }
    }
}

/// The server's word that something was done.
pub(super) fn ok() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

/// Turns a broken input rule into a 422 at this field of the body.
pub(super) fn valid<T>(field: &str, result: sentinel_core::Result<T>) -> Reply<T> {
    result.map_err(|error| Refusal::invalid(vec!["body".into(), field.into()], error.detail()))
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self {
            error,
            location: vec!["body".into()],
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self { error, location } = self;

        // An injected fault such as a timeout has no status. A proxy would give it one.
        let status = error
            .status_code()
            .unwrap_or_else(|| error.response_status());

        let body = match status {
            422 => {
                let problem = json!({
                    "type": "value_error", "loc": location, "msg": error.detail(), "input": null
                });
                Json(json!({ "detail": [problem] })).into_response()
            }
            500.. => error.detail().to_owned().into_response(),
            _ => Json(json!({ "detail": error.detail() })).into_response(),
        };

        let wait = error
            .retry_after()
            .map(|wait| [(header::RETRY_AFTER, whole_seconds(wait))]);
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, wait, body).into_response()
    }
}

/// Rounded up, or a client that obeys would come back too early.
fn whole_seconds(wait: std::time::Duration) -> u64 {
    wait.as_secs()
        .saturating_add((wait.subsec_nanos() > 0).into())
}
