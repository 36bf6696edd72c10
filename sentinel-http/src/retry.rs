//! When to try again, and for how long.

use std::time::{Duration, SystemTime};

use backon::{BackoffBuilder, ExponentialBuilder};
use sentinel_core::{Error, Result};
use tokio::time::{Instant, sleep, timeout_at};

const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// Longer than any sensible setting or `Retry-After`, and safe to add to any instant.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Timeouts and retries.
///
/// These are retried: connection failures, dropped connections, and the statuses 429, 502, 503 and
/// 504. A timeout is retried for reads only. Nothing else ever is.
///
/// A retry waits for the backoff or the server's `Retry-After`, whichever is longer. If that would
/// pass the deadline, the call fails at once with the error that it has.
///
/// ```
/// let mut retry = sentinel_http::RetryConfig::default();
/// retry.retries = 0;
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RetryConfig {
    /// The limit for one attempt, up to the last byte of its reply. 5 seconds by default.
    pub timeout: Duration,
    /// The limit for a whole call, with all its requests and waits. 10 seconds by default.
    pub deadline: Duration,
    /// How many times a request is tried again. 3 by default.
    pub retries: u32,
    /// The first wait. It doubles up to 2 seconds, and jitter adds up to as much again.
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

/// Whether a request changes anything on the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Read,
    Write,
}

/// Why one attempt failed.
pub(crate) struct Failure {
    pub(crate) error: Error,
    pub(crate) fate: Fate,
    pub(crate) retry_after: Option<Duration>,
}

/// What became of a failed attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    /// The server did not act on it.
    TurnedAway,
    /// The server may have acted on it.
    Unknown,
    /// Another attempt would fare no better.
    Final,
}

impl Failure {
    pub(crate) fn new(fate: Fate, error: Error) -> Self {
        Self {
            error,
            fate,
            retry_after: None,
        }
    }
}

/// The last error of a request, and whether an attempt before that one may have got through.
pub(crate) struct GaveUp {
    pub(crate) error: Error,
    pub(crate) may_have_landed: bool,
}

impl RetryConfig {
    pub(crate) fn validate(&self) -> Result<()> {
        for (setting, limit) in [("timeout", self.timeout), ("deadline", self.deadline)] {
            if limit.is_zero() || limit > DAY {
                let rule = "must be more than zero and at most a day";
                return Err(Error::config(format!("{setting} of {limit:?} {rule}")));
            }
        }
        Ok(())
    }

    /// Makes attempts until one succeeds or no more are due. `attempt` gets the number of the retry.
    pub(crate) async fn run<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        effect: Effect,
        deadline: Instant,
        mut attempt: impl FnMut(u32) -> F,
    ) -> Result<T, GaveUp> {
        let mut backoff = ExponentialBuilder::new()
            .with_min_delay(self.backoff)
            .with_max_delay(MAX_BACKOFF)
            .with_max_times(self.retries as usize)
            .with_jitter()
            .build();
        let (mut retry, mut may_have_landed) = (0, false);
        loop {
            let cutoff = deadline.min(Instant::now() + self.timeout);
            let failure = match timeout_at(cutoff, attempt(retry)).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(failure)) => failure,
                Err(_) if cutoff == deadline => timed_out("the call's deadline", self.deadline),
                Err(_) => timed_out("the timeout", self.timeout),
            };
            let is_timeout = matches!(failure.error, Error::Timeout { .. });
            let may_retry = failure.fate != Fate::Final && (effect == Effect::Read || !is_timeout);
            let wait = (backoff.next())
                .map(|wait| wait.max(failure.retry_after.unwrap_or_default()))
                .filter(|&wait| may_retry && Instant::now() + wait < deadline);
            let Some(wait) = wait else {
                return Err(GaveUp {
                    error: failure.error,
                    may_have_landed,
                });
            };
            tracing::debug!(error = %failure.error, ?wait, "retrying a request to Sentinel");
            may_have_landed |= failure.fate == Fate::Unknown;
            retry += 1;
            sleep(wait).await;
        }
    }
}

fn timed_out(what: &str, limit: Duration) -> Failure {
    let error = Error::timeout(format!("no whole reply within {what} of {limit:?}"));
    Failure::new(Fate::Unknown, error)
}

/// Reads `Retry-After`, as seconds or as a date. A wait of more than a day counts as a day.
pub(crate) fn parse_retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let wait = match value.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => httpdate::parse_http_date(value)
            .ok()?
            .duration_since(now)
            .unwrap_or_default(),
    };
    Some(wait.min(DAY))
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// When each attempt began, when the call ended, and its error.
    async fn timeline<F: Future<Output = Result<(), Failure>>>(
        effect: Effect,
        attempt: impl Fn() -> F,
    ) -> (Vec<Duration>, Duration, Error) {
        let (config, start, mut times) = (RetryConfig::default(), Instant::now(), Vec::new());
        let outcome = config.run(effect, start + config.deadline, |_| {
            times.push(start.elapsed());
            attempt()
        });
        let error = outcome.await.err().unwrap().error;
        (times, start.elapsed(), error)
    }

    fn limited(retry_after: Option<Duration>) -> Result<(), Failure> {
        let error = Error::rate_limited(retry_after, "slow down");
        Err(Failure {
            error,
            fate: Fate::TurnedAway,
            retry_after,
        })
    }

    #[tokio::test(start_paused = true)]
    async fn three_retries_wait_twice_as_long_each_with_jitter() {
        let mut ends = Vec::new();
        for _ in 0..20 {
            let (times, end, _) = timeline(Effect::Write, || ready(limited(None))).await;
            assert_eq!(times.len(), 4);
            for (pair, least) in times.windows(2).zip([100, 200, 400]) {
                assert!((least..=2 * least + 1).contains(&(pair[1] - pair[0]).as_millis()));
            }
            ends.push(end);
        }
        assert!(ends.iter().any(|end| *end != ends[0]));
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_waited_for_while_it_fits_the_deadline() {
        let (times, end, _) = timeline(Effect::Read, || ready(limited(Some(4 * SECOND)))).await;
        assert_eq!(
            (times, end),
            (vec![Duration::ZERO, 4 * SECOND, 8 * SECOND], 8 * SECOND)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_beyond_the_deadline_fails_at_once() {
        let (times, end, error) = timeline(Effect::Read, || ready(limited(Some(DAY)))).await;
        assert_eq!(
            (times.len(), end, error.retry_after()),
            (1, Duration::ZERO, Some(DAY))
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_timeout_is_retried_for_a_read_and_not_for_a_write() {
        let (times, end, error) = timeline(Effect::Read, pending).await;
        assert_eq!((times.len(), end), (2, 10 * SECOND));
        assert_eq!(
            error.detail(),
            "no whole reply within the call's deadline of 10s"
        );
        let (times, end, error) = timeline(Effect::Write, pending).await;
        assert_eq!((times.len(), end), (1, 5 * SECOND));
        assert_eq!(error.detail(), "no whole reply within the timeout of 5s");
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_nonsense_is_ignored() {
        let now = httpdate::parse_http_date("Mon, 21 Dec 2026 12:00:00 GMT").unwrap();
        for (value, expected) in [
            ("7", Some(7 * SECOND)),
            ("Mon, 21 Dec 2026 12:00:30 GMT", Some(30 * SECOND)),
            ("Mon, 21 Dec 2026 11:00:00 GMT", Some(Duration::ZERO)),
            ("18446744073709551615", Some(DAY)),
            ("99999999999999999999999", None),
            ("-5", None),
            ("NaN", None),
            ("", None),
        ] {
            assert_eq!(parse_retry_after(value, now), expected, "{value}");
        }
    }
}
