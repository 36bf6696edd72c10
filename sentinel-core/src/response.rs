//! Lets a handler return an [`Error`].

use crate::Error;

const JSON: (&str, &str) = ("content-type", "application/json");

/// What the body leaves out goes to the log.
fn body(error: &Error) -> String {
    if error.response_status() >= 500 {
        let operation = error.operation();
        tracing::error!(error = %format_args!("{error:#}"), operation, "cannot authorize the request");
    }
    serde_json::json!({ "detail": error.public_detail() }).to_string()
}

/// Answers with [`Error::response_status`], [`Error::response_headers`], and
/// [`Error::public_detail`] as the JSON `{"detail": "…"}`. The error is in the extensions.
#[cfg(feature = "axum")]
impl axum_core::response::IntoResponse for Error {
    fn into_response(self) -> axum_core::response::Response {
        use axum_core::response::AppendHeaders;
        use http::StatusCode;

        let status = StatusCode::from_u16(self.response_status());
        let status = status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let headers = AppendHeaders(self.response_headers());

        let mut response = (status, [JSON], headers, body(&self)).into_response();
        response.extensions_mut().insert(self);
        response
    }
}

/// Answers with [`Error::response_status`], [`Error::response_headers`], and
/// [`Error::public_detail`] as the JSON `{"detail": "…"}`. The error is in the extensions.
#[cfg(feature = "actix-web")]
impl actix_web::ResponseError for Error {
    fn status_code(&self) -> actix_web::http::StatusCode {
        use actix_web::http::StatusCode;

        StatusCode::from_u16(self.response_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn error_response(&self) -> actix_web::HttpResponse {
        let status = actix_web::ResponseError::status_code(self);
        let mut response = actix_web::HttpResponse::build(status);

        response.insert_header(JSON);
        for header in self.response_headers() {
            response.insert_header(header);
        }
        response.extensions_mut().insert(self.clone());
        response.body(body(self))
    }
}
