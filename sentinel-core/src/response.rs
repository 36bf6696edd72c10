//! Lets an axum handler return an [`Error`].

use axum_core::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};

use crate::Error;

/// Answers with [`Error::response_status`] and the JSON body `{"detail": "…"}`.
///
/// The detail of a 5xx goes to the log, and the caller gets a fixed sentence.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.response_status())
            .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);

        let detail = if status.is_server_error() {
            tracing::error!(error = %self, "cannot authorize the request");
            "Authorization is unavailable"
        } else {
            self.detail()
        };

        let body = serde_json::json!({ "detail": detail }).to_string();
        let mut response =
            (status, [(header::CONTENT_TYPE, "application/json")], body).into_response();

        let headers = response.headers_mut();
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if let Some(wait) = self.retry_after() {
            headers.insert(header::RETRY_AFTER, wait.as_secs().max(1).into());
        }

        response
    }
}
