//! What the requests of one call came to, for its span and the metrics.

use parking_lot::Mutex;
use sentinel_core::Error;
use tokio::time::Instant;
use tracing::{Span, field::Empty};

#[derive(Default)]
pub(crate) struct Trace {
    pub(crate) operation: &'static str,
    pub(crate) attempts: u32,
    pub(crate) status: Option<u16>,
    pub(crate) request_id: Option<String>,
    pub(crate) batch_size: Option<usize>,
}

impl Trace {
    /// The span of one call, whose other fields `record` fills in.
    pub(crate) fn span(operation: &'static str) -> Span {
        tracing::info_span!(
            target: "sentinel_http::call",
            "sentinel",
            operation,
            status = Empty,
            attempts = Empty,
            batch_size = Empty,
            request_id = Empty,
            error = Empty,
        )
    }

    pub(crate) fn record(&self, span: &Span, error: Option<&Error>) {
        span.record("status", self.status)
            .record("attempts", self.attempts)
            .record("batch_size", self.batch_size)
            .record("request_id", self.request_id.as_deref());

        if let Some(error) = error {
            span.record("error", tracing::field::display(error));
        }
    }
}

/// One request. It is measured when dropped, so one that times out counts too.
#[cfg_attr(
    not(feature = "metrics"),
    expect(dead_code, reason = "only metrics read these")
)]
pub(super) struct AttemptTrace<'a> {
    trace: &'a Mutex<Trace>,
    is_retry: bool,
    status: Option<u16>,
    started: Instant,
}

impl<'a> AttemptTrace<'a> {
    pub(super) fn start(trace: &'a Mutex<Trace>, is_retry: bool) -> Self {
        let mut so_far = trace.lock();
        so_far.attempts += 1;
        so_far.status = None;
        so_far.request_id = None;

        Self {
            trace,
            is_retry,
            status: None,
            started: Instant::now(),
        }
    }

    pub(super) fn answered(&mut self, status: u16, request_id: Option<String>) {
        self.status = Some(status);

        let mut trace = self.trace.lock();
        trace.status = Some(status);
        trace.request_id = request_id;
    }
}

#[cfg(feature = "metrics")]
impl Drop for AttemptTrace<'_> {
    fn drop(&mut self) {
        let operation = self.trace.lock().operation;
        let status = match self.status {
            Some(status) => status.to_string(),
            None => "none".into(),
        };

        metrics::counter!("sentinel_requests_total", "operation" => operation, "status" => status)
            .increment(1);
        metrics::histogram!("sentinel_request_duration_seconds", "operation" => operation)
            .record(self.started.elapsed());
        if self.is_retry {
            metrics::counter!("sentinel_retries_total", "operation" => operation).increment(1);
        }
    }
}
