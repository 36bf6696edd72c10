//! What the requests of one call came to, for the spans and the metrics.
//!
//! The fields `otel.…` are those that `tracing-opentelemetry` reads, and the other dotted ones are
//! from OpenTelemetry's conventions for HTTP clients.

use std::sync::{Arc, OnceLock, atomic::Ordering::Relaxed};

use parking_lot::Mutex;
use sentinel_core::{__private::SpanScope, Error};
use tokio::time::Instant;
use tracing::{Span, field::Empty};

use crate::request::Request;

#[derive(Default)]
pub(crate) struct CallTrace {
    pub(crate) operation: &'static str,
    pub(crate) is_probe: bool,
    pub(crate) attempts: u32,
    pub(crate) status: Option<u16>,
    pub(crate) request_id: Option<String>,
    pub(crate) batch_size: Option<usize>,
}

impl CallTrace {
    /// The span of one call, whose other fields `record` fills in.
    pub(crate) fn scope(operation: &'static str) -> SpanScope {
        SpanScope::new(tracing::info_span!(
            target: "sentinel_http::call",
            "sentinel",
            operation,
            status = Empty,
            attempts = Empty,
            batch_size = Empty,
            request_id = Empty,
            error = Empty,
            otel.status_code = Empty,
        ))
    }

    /// A probe succeeds by finding nothing.
    fn is_failure(&self, error: &Error) -> bool {
        !(self.is_probe && matches!(error, Error::NotFound { .. }))
    }

    pub(crate) fn record(&self, scope: &SpanScope, error: Option<&Error>) {
        let span = scope.finish();
        span.record("status", self.status)
            .record("attempts", self.attempts)
            .record("batch_size", self.batch_size)
            .record("request_id", self.request_id.as_deref());

        if let Some(error) = error.filter(|error| self.is_failure(error)) {
            span.record("error", format_args!("{error:#}"))
                .record("otel.status_code", "ERROR");
        }
    }
}

/// One try at a request.
pub(crate) struct Attempt<'a> {
    pub(crate) request: &'a Arc<Request>,
    pub(crate) call_trace: &'a Mutex<CallTrace>,
    pub(crate) is_retry: bool,
    /// After this its caller no longer waits, though the request goes on.
    pub(crate) cutoff: Instant,
}

/// Its span ends when the caller stops waiting. Its metrics are counted when it is dropped, so they
/// cover a late reply, and one that never comes.
pub(super) struct AttemptTrace<'a> {
    attempt: &'a Attempt<'a>,
    pub(super) scope: SpanScope,
    status: OnceLock<u16>,
    #[cfg(feature = "metrics")]
    started: Instant,
}

impl<'a> AttemptTrace<'a> {
    pub(super) fn start(attempt: &'a Attempt<'a>) -> Self {
        let mut so_far = attempt.call_trace.lock();
        so_far.attempts += 1;
        so_far.status = None;
        so_far.request_id = None;
        drop(so_far);

        let cutoff = attempt.cutoff;
        let scope = SpanScope::new(client_span(attempt.request));
        scope.if_unfinished(move |span| record_error(span, Some("cancelled"), None, cutoff));

        Self {
            attempt,
            scope,
            status: OnceLock::new(),
            #[cfg(feature = "metrics")]
            started: Instant::now(),
        }
    }

    pub(super) fn answered(&self, status: u16, request_id: Option<String>) {
        let _ = self.status.set(status);
        let span = self.scope.span();
        span.record("http.response.status_code", i64::from(status));

        let mut so_far = self.attempt.call_trace.lock();
        so_far.status = Some(status);
        so_far.request_id = request_id;
    }

    pub(super) fn ended(self, error: Option<&Error>) {
        let failure = error.filter(|error| self.attempt.call_trace.lock().is_failure(error));
        let status = self.status.get().copied();

        let span = self.scope.finish();
        record_error(&span, failure.map(Error::code), status, self.attempt.cutoff);
    }
}

/// Whatever comes after `cutoff` is a timeout to the caller.
fn record_error(span: &Span, code: Option<&'static str>, status: Option<u16>, cutoff: Instant) {
    let is_late = Instant::now() >= cutoff;

    if let Some(code) = is_late.then_some("timeout").or(code) {
        let refusal = status.filter(|status| *status >= 400);
        let error_type = refusal.map_or(code.into(), |status| status.to_string());
        span.record("error.type", error_type)
            .record("otel.status_code", "ERROR");
    }
}

/// It has the route's template and never the URL, whose query can hold a search for a member.
fn client_span(request: &Request) -> Span {
    let method = request.route.method();
    let url = &request.url;
    let template = Some(request.route.template()).filter(|path| !path.is_empty());
    let resends = request.sent.fetch_add(1, Relaxed);

    tracing::info_span!(
        target: "sentinel_http::call",
        "sentinel_request",
        otel.name = template.map_or_else(|| method.to_string(), |template| format!("{method} {template}")),
        otel.kind = "client",
        otel.status_code = Empty,
        http.request.method = method.as_str(),
        http.request.resend_count = (resends > 0).then_some(i64::from(resends)),
        http.response.status_code = Empty,
        server.address = url.host_str().map(|host| host.trim_matches(['[', ']'])),
        server.port = url.port_or_known_default().map(i64::from),
        url.full = request.url_with_template(),
        url.template = template,
        error.type = Empty,
    )
}

#[cfg(feature = "metrics")]
impl Drop for AttemptTrace<'_> {
    fn drop(&mut self) {
        let operation = self.attempt.call_trace.lock().operation;
        let status = match self.status.get() {
            Some(status) => status.to_string(),
            None => "none".into(),
        };

        metrics::counter!("sentinel_requests_total", "operation" => operation, "status" => status)
            .increment(1);
        metrics::histogram!("sentinel_request_duration_seconds", "operation" => operation)
            .record(self.started.elapsed());
        if self.attempt.is_retry {
            metrics::counter!("sentinel_retries_total", "operation" => operation).increment(1);
        }
    }
}
