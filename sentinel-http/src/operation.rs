//! One call by the user: its deadline, its span and its metrics.

use std::time::Duration;

use parking_lot::Mutex;
use sentinel_core::Result;
use tokio::time::Instant;
use tracing::{Instrument, field::Empty};

pub(crate) struct Operation {
    name: &'static str,
    pub(crate) deadline: Instant,
    pub(crate) trace: Mutex<Trace>,
}

/// What the requests of an operation came to.
#[derive(Clone, Default)]
pub(crate) struct Trace {
    pub(crate) attempts: u32,
    pub(crate) status: Option<u16>,
    pub(crate) request_id: Option<String>,
    pub(crate) batch_size: Option<usize>,
}

impl Trace {
    /// Keeps the most items that one request answered.
    pub(crate) fn note_batch(&mut self, items: usize) {
        self.batch_size = self.batch_size.max(Some(items));
    }
}

impl Operation {
    pub(crate) fn new(name: &'static str, deadline: Duration) -> Self {
        Self {
            name,
            deadline: Instant::now() + deadline,
            trace: Mutex::default(),
        }
    }

    /// Runs the operation's work in its span.
    pub(crate) async fn observe<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let span = tracing::info_span!(
            "sentinel",
            operation = self.name,
            status = Empty,
            attempts = Empty,
            batch_size = Empty,
            request_id = Empty,
            error = Empty,
        );

        let outcome = work.instrument(span.clone()).await;

        let trace = self.trace.lock();
        span.record("status", trace.status)
            .record("attempts", trace.attempts)
            .record("batch_size", trace.batch_size)
            .record("request_id", trace.request_id.as_deref());
        if let Err(error) = &outcome {
            span.record("error", tracing::field::display(error));
        }

        outcome
    }

    pub(crate) fn start_attempt(&self, is_retry: bool) -> Attempt<'_> {
        let mut trace = self.trace.lock();
        trace.attempts += 1;
        trace.status = None;
        trace.request_id = None;
        Attempt {
            operation: self,
            is_retry,
            status: None,
            started: Instant::now(),
        }
    }
}

/// One request. It is measured when dropped, so one that times out or is cancelled counts too.
#[cfg_attr(
    not(feature = "metrics"),
    expect(dead_code, reason = "only metrics read these")
)]
pub(crate) struct Attempt<'a> {
    operation: &'a Operation,
    is_retry: bool,
    status: Option<u16>,
    started: Instant,
}

impl Attempt<'_> {
    pub(crate) fn answered(&mut self, status: u16, request_id: Option<String>) {
        self.status = Some(status);

        let mut trace = self.operation.trace.lock();
        trace.status = Some(status);
        trace.request_id = request_id;
    }
}

#[cfg(feature = "metrics")]
impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let operation = self.operation.name;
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
