//! When to try again, and for how long.

use std::time::{Duration, SystemTime};

use backon::{BackoffBuilder, ExponentialBuilder};
use sentinel_core::{Error, Result};
use tokio::time::{Instant, sleep, timeout_at};
use tower::retry::budget::{Budget, TpsBudget};

const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// Longer than any sensible setting or `Retry-After`, and safe to add to any instant.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// A client may retry a tenth of its recent requests, and three a second besides.
const BUDGET_WINDOW: Duration = Duration::from_secs(10);
const BUDGET_SHARE: f32 = 0.1;
const BUDGET_PER_SECOND: u32 = 3;

/// Timeouts and retries.
///
/// These are retried: connection failures, dropped connections, and the statuses 429, 502, 503 and
/// 504. A timeout is retried for reads only. Nothing else ever is.
///
/// A retry waits for the backoff or the server's `Retry-After`, whichever is longer. If that would
/// pass the deadline, the call fails at once with the error that it has. Sentinel 1.1.0 always asks
/// for 60 seconds, so **with the default deadline its 429 is never retried**.
///
/// Retries share a budget, so that an outage is not met with four times the traffic: within any 10
/// seconds, 30 retries and one for each 10 requests.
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
    /// Connecting may take a third of it. Replies that take over a fifth of it count as a sign of
    /// overload, so raise it for a server that is far away.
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
                return Err(Error::config(format!("{setting} of {limit:?} {rule}")));
            }
        }
        Ok(())
    }

    /// Well within an attempt, so that a request that was never sent is known as such.
    pub(crate) fn connect_timeout(&self) -> Duration {
        self.timeout.min(self.deadline) / 3
    }

    /// How long a reply may take before less work is sent at once.
    pub(crate) fn target_latency(&self) -> Duration {
        self.timeout.min(self.deadline) / 5
    }

    /// Ends an attempt at its timeout or at the call's deadline, whichever comes first.
    pub(crate) async fn within_limits<T>(
        &self,
        deadline: Instant,
        attempt: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let cutoff = deadline.min(Instant::now() + self.timeout);
        if let Ok(outcome) = timeout_at(cutoff, attempt).await {
            return outcome;
        }

        let detail = if cutoff == deadline {
            format!(
                "no whole reply within the call's deadline of {:?}",
                self.deadline
            )
        } else {
            format!("no whole reply within the timeout of {:?}", self.timeout)
        };
        Err(Failure::new(Fate::Unknown, Error::timeout(detail)))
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

    fn may_be_retried(&self, effect: Effect) -> bool {
        // A write that timed out is probably still on the server, and a second could overtake it.
        let is_slow_write = effect == Effect::Write && matches!(self.error, Error::Timeout { .. });
        self.fate != Fate::Final && !is_slow_write
    }
}

/// An error is final unless something says otherwise.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(Fate::Final, error)
    }
}

/// How a request ended that gets no more attempts.
pub(crate) struct GaveUp {
    pub(crate) last: Error,
    /// The error of an earlier attempt at a write, which may have got through.
    pub(crate) lost_write: Option<Error>,
}

impl GaveUp {
    /// A refusal would tell the caller that nothing was applied, so a lost write comes first.
    pub(crate) fn into_error(self) -> Error {
        match self.lost_write {
            Some(lost) if !self.last.may_have_been_applied() => lost,
            _ => self.last,
        }
    }
}

/// Makes attempts, within one budget for all of a client's requests.
pub(crate) struct Retrier {
    pub(crate) config: RetryConfig,
    budget: TpsBudget,
}

impl Retrier {
    pub(crate) fn new(config: RetryConfig) -> Self {
        let budget = TpsBudget::new(BUDGET_WINDOW, BUDGET_PER_SECOND, BUDGET_SHARE);
        Self { config, budget }
    }

    /// Makes attempts until one succeeds or no more are due. `attempt` is told if it is a retry.
    pub(crate) async fn run<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        effect: Effect,
        deadline: Instant,
        mut attempt: impl FnMut(bool) -> F,
    ) -> Result<T, GaveUp> {
        self.budget.deposit();

        let mut backoffs = ExponentialBuilder::new()
            .with_min_delay(self.config.backoff)
            .with_max_delay(MAX_BACKOFF)
            .with_max_times(self.config.retries as usize)
            .with_jitter()
            .build();
        let mut is_retry = false;
        let mut lost_write = None;

        loop {
            let failure = match attempt(is_retry).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };

            let Some(wait) = self.wait_after(&failure, effect, backoffs.next(), deadline) else {
                return Err(GaveUp {
                    last: failure.error,
                    lost_write,
                });
            };

            tracing::debug!(error = %failure.error, ?wait, "retrying a request to Sentinel");
            if effect == Effect::Write && failure.fate == Fate::Unknown {
                lost_write = Some(failure.error);
            }

            sleep(wait).await;
            is_retry = true;
        }
    }

    /// How long to wait before the next attempt, or `None` to give up.
    fn wait_after(
        &self,
        failure: &Failure,
        effect: Effect,
        backoff: Option<Duration>,
        deadline: Instant,
    ) -> Option<Duration> {
        if !failure.may_be_retried(effect) {
            return None;
        }

        // There is no backoff once the retries are used up.
        let wait = backoff?.max(failure.retry_after.unwrap_or_default());
        if Instant::now() + wait >= deadline {
            return None;
        }

        self.budget.withdraw().then_some(wait)
    }
}

/// Reads `Retry-After`, as seconds or as a date. A wait of more than a day counts as a day.
pub(crate) fn parse_retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let wait = match value.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = httpdate::parse_http_date(value).ok()?;
            date.duration_since(now).unwrap_or_default()
        }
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
        let config = RetryConfig::default();
        let retrier = Retrier::new(config);
        let start = Instant::now();
        let deadline = start + config.deadline;

        let mut times = Vec::new();
        let outcome = retrier.run(effect, deadline, |_| {
            times.push(start.elapsed());
            config.within_limits(deadline, attempt())
        });

        let error = outcome.await.err().unwrap().into_error();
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

    #[tokio::test(start_paused = true)]
    async fn an_outage_uses_up_the_budget_and_a_quiet_spell_restores_it() {
        let retrier = Retrier::new(RetryConfig::default());
        let attempts = std::cell::Cell::new(0);
        let call = || {
            retrier.run(Effect::Read, Instant::now() + 10 * SECOND, |_| {
                attempts.set(attempts.get() + 1);
                ready(limited(None))
            })
        };

        futures_util::future::join_all((0..1000).map(|_| call())).await;
        assert_eq!(attempts.take(), 1130);

        sleep(2 * BUDGET_WINDOW).await;
        assert!(call().await.is_err());
        assert_eq!(attempts.get(), 4);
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
