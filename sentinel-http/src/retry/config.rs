//! The settings for timeouts and retries.

use std::time::Duration;

use sentinel_core::{Error, Result};

use crate::{schedule::TimeLimits, wire::DAY};

/// Timeouts and retries.
///
/// These are retried: connection failures, dropped connections, and the statuses 429, 502, 503 and
/// 504. A timeout is retried for reads only. Nothing else ever is.
///
/// A retry takes a new connection. It waits for the backoff or the server's `Retry-After`,
/// whichever is longer. If that would pass the deadline, the call fails at once with the error that
/// it has. Sentinel always asks for 60 seconds, so **with the default deadline its 429 is never
/// retried**.
///
/// Retries share a budget, so that an outage is not met with four times the traffic. Within any 10
/// seconds there may be 30 retries that fail, and one more for each 10 requests. Retries after a
/// 429 do not count here: each user has 10 of those for each route in that time.
///
/// ```
/// # use sentinel_http as sentinel_auth;
/// use std::time::Duration;
///
/// use sentinel_auth::RetryConfig;
///
/// let retry = RetryConfig::default().timeout(Duration::from_secs(2)).retries(1);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RetryConfig {
    /// The limit for one attempt, up to the last byte of its reply. 5 seconds by default.
    ///
    /// Connecting may take a third of it. Under load, replies are kept within nine tenths of it.
    pub timeout: Duration,
    /// The limit for a whole call, with all its requests and waits. 10 seconds by default.
    pub deadline: Duration,
    /// How many times a request is tried again. 3 by default.
    pub retries: u32,
    /// The first wait. A shorter one doubles up to 2 seconds, and jitter adds up to as much again.
    /// 100 ms by default.
    pub backoff: Duration,
}

impl Default for RetryConfig {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(5),
            deadline: Duration::from_secs(10),
            retries: 3,
            backoff: Duration::from_millis(100),
        }
    }
}

impl RetryConfig {
    /// Sets the limit for one attempt.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets the limit for a whole call.
    #[must_use]
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Sets how many times a request is tried again.
    #[must_use]
    pub fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Sets the first wait.
    #[must_use]
    pub fn backoff(self, backoff: Duration) -> Self {
        Self { backoff, ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        for (setting, limit) in [("timeout", self.timeout), ("deadline", self.deadline)] {
            if limit.is_zero() || limit > DAY {
                let rule = "must be more than zero and at most a day";
                return Err(Error::config(format!("{setting} {rule}")));
            }
        }
        Ok(())
    }

    pub(crate) fn limits(&self) -> TimeLimits {
        TimeLimits {
            timeout: self.timeout,
            deadline: self.deadline,
        }
    }

    /// Well within an attempt, so that a request that was never sent is known as such.
    pub(crate) fn connect_timeout(&self) -> Duration {
        self.limits().attempt() / 3
    }
}
