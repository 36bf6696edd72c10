//! Warning that the server is slow, or that calls are refused, each at most once a minute.

use std::time::Duration;

use sentinel_core::{__private::LogLimit, Error};

const TARGET: &str = "sentinel_http::health";

pub(super) struct HealthLog {
    timeout: Duration,
    slow: LogLimit<()>,
    /// Apart, so that a slow reply cannot hide the outage that follows it.
    failed: LogLimit<()>,
}

impl HealthLog {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            slow: LogLimit::default(),
            failed: LogLimit::default(),
        }
    }

    /// `took` is the time of one request, from when it was sent.
    pub(super) fn note_reply(&self, operation: &'static str, took: Duration) {
        if took > self.timeout / 4
            && let Some(skipped) = self.slow.admit(())
        {
            let timeout = self.timeout;
            tracing::warn!(target: TARGET, operation, ?took, ?timeout, skipped, "Sentinel is slow");
        }
    }

    /// `took` is the time of the whole call. The server's verdicts are no trouble.
    pub(super) fn note_failure(&self, operation: &'static str, took: Duration, error: &Error) {
        let is_trouble = matches!(
            error,
            Error::ServiceKeyRefused { .. }
                | Error::Overloaded { .. }
                | Error::RateLimited { .. }
                | Error::Timeout { .. }
                | Error::Transport { .. }
                | Error::Server { .. }
        );

        if is_trouble && let Some(skipped) = self.failed.admit(()) {
            let error = format_args!("{error:#}");
            tracing::warn!(target: TARGET, operation, ?took, %error, skipped, "calls to Sentinel fail");
        }
    }
}
