//! When to try again, and for how long.

mod config;
mod rate_limits;

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use parking_lot::Mutex;
use sentinel_core::{
    __private::{WindowCounter, tried_before},
    Error, Result,
};
use tokio::time::{Instant, sleep};
use tower::retry::budget::{Budget, TpsBudget};

use crate::{
    request::{RateBucket, Request},
    wire::Failure,
};
pub use config::RetryConfig;
use rate_limits::MAX_BUCKETS;
pub(crate) use rate_limits::RateLimits;

/// Waits stop doubling here, unless the first is already longer.
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// A client may retry one in ten of its recent requests, and three a second besides.
const BUDGET_WINDOW: Duration = Duration::from_secs(10);
const REQUESTS_FOR_A_RETRY: u8 = 10;
const BUDGET_PER_SECOND: u32 = 3;
/// In the same window, each user has this many retries after a 429 for each route.
const RETRIES_AFTER_429: u32 = 10;

/// How a request ended that gets no more attempts.
pub(crate) struct GaveUp {
    pub(crate) last: Error,
    /// The error of an earlier attempt at a write, which may have got through.
    pub(crate) lost_write: Option<Error>,
}

/// For an error that came before any attempt.
impl From<Error> for GaveUp {
    fn from(last: Error) -> Self {
        let lost_write = None;
        Self { last, lost_write }
    }
}

impl GaveUp {
    /// A refusal would tell the caller that nothing was applied, so a lost write comes first.
    pub(crate) fn into_error(self) -> Error {
        match self.lost_write {
            // A gateway's refusal can say both: what came back, and that the outcome is unknown.
            Some(_) if matches!(self.last, Error::UnexpectedStatus { .. }) => {
                tried_before(self.last)
            }
            Some(lost) if !self.last.may_have_been_applied() => lost,
            _ => self.last,
        }
    }
}

pub(crate) struct Retrier {
    pub(crate) config: RetryConfig,
    /// For outages, which hit everyone alike. A 429 is one user's, and does not draw on it.
    budget: TpsBudget,
    retries_after_429: Mutex<WindowCounter<RateBucket>>,
}

impl Retrier {
    pub(crate) fn new(config: RetryConfig) -> Self {
        let share = 1.0 / f32::from(REQUESTS_FOR_A_RETRY);

        Self {
            config,
            budget: TpsBudget::new(BUDGET_WINDOW, BUDGET_PER_SECOND, share),
            retries_after_429: WindowCounter::new(BUDGET_WINDOW, MAX_BUCKETS).into(),
        }
    }

    /// Makes attempts until one succeeds or no more are due. `attempt` is told if it is a retry.
    pub(crate) async fn retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: &Request,
        deadline: Instant,
        mut attempt: impl FnMut(bool) -> F,
    ) -> Result<T, GaveUp> {
        self.budget.deposit();

        let mut backoffs = ExponentialBuilder::new()
            .with_min_delay(self.config.backoff)
            .with_max_delay(MAX_BACKOFF.max(self.config.backoff))
            .with_max_times(self.config.retries as usize)
            .with_jitter()
            .build();
        let mut is_retry = false;
        let mut is_from_budget = false;
        let mut lost_write = None;

        loop {
            let failure = match attempt(is_retry).await {
                Ok(reply) => {
                    if is_from_budget {
                        self.refund();
                    }
                    return Ok(reply);
                }
                Err(failure) => failure,
            };

            let Some(wait) = self.wait_after(&failure, request, backoffs.next(), deadline) else {
                return Err(GaveUp {
                    last: failure.error,
                    lost_write,
                });
            };
            tracing::debug!(error = %format_args!("{:#}", failure.error), ?wait, "retrying a request to Sentinel");

            is_retry = true;
            is_from_budget = !failure.is_rate_limit();
            if request.route.is_write() && failure.error.may_have_been_applied() {
                lost_write = Some(failure.error);
            }

            sleep(wait).await;
        }
    }

    /// How long to wait before the next attempt, or `None` to give up.
    fn wait_after(
        &self,
        failure: &Failure,
        request: &Request,
        backoff: Option<Duration>,
        deadline: Instant,
    ) -> Option<Duration> {
        let is_timeout = matches!(failure.error, Error::Timeout { .. });
        if !failure.is_transient || (is_timeout && !request.retries_timeouts) {
            return None;
        }

        // There is no backoff once the retries are used up.
        let wait = backoff?.max(failure.retry_after.unwrap_or_default());
        if wait >= deadline - Instant::now() {
            return None;
        }

        let may_retry = if failure.is_rate_limit() {
            let mut counts = self.retries_after_429.lock();
            counts
                .take(request.rate_bucket(), RETRIES_AFTER_429)
                .is_ok()
        } else {
            self.budget.withdraw()
        };
        may_retry.then_some(wait)
    }

    /// A retry that succeeds shows that there is no outage, so it costs nothing.
    fn refund(&self) {
        for _ in 0..REQUESTS_FOR_A_RETRY {
            self.budget.deposit();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;
    use crate::{request::Route, wire::DAY};

    const SECOND: Duration = Duration::from_secs(1);

    /// When each attempt began, when the call ended, and its error.
    async fn timeline<F: Future<Output = Result<(), Failure>>>(
        route: Route,
        attempt: impl Fn() -> F,
    ) -> (Vec<Duration>, Duration, Error) {
        let config = RetryConfig::default();
        let retrier = Retrier::new(config);
        let start = Instant::now();
        let deadline = start + config.deadline;

        let mut times = Vec::new();
        let request = request(route);
        let outcome = retrier.retry(&request, deadline, |_| {
            times.push(start.elapsed());
            let limits = config.limits();
            let reply = limits.await_reply(limits.cutoff(deadline), deadline, attempt());
            async { reply.await? }
        });

        let error = outcome.await.err().unwrap().into_error();
        (times, start.elapsed(), error)
    }

    fn limited(retry_after: Option<Duration>) -> Result<(), Failure> {
        Err(Failure::transient(Error::rate_limited(
            retry_after,
            "slow down",
        )))
    }

    fn down() -> Result<(), Failure> {
        Err(Failure::transient(Error::from_status(503, "down")))
    }

    fn request(route: Route) -> Request {
        Request::new(route, "http://localhost".parse().unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn three_retries_wait_twice_as_long_each_with_jitter() {
        let mut ends = Vec::new();
        for _ in 0..20 {
            let (times, end, _) = timeline(Route::Share, || ready(limited(None))).await;
            assert_eq!(times.len(), 4);
            for (pair, least) in times.windows(2).zip([100, 200, 400]) {
                assert!((least..=2 * least + 1).contains(&(pair[1] - pair[0]).as_millis()));
            }
            ends.push(end);
        }
        assert!(ends.iter().any(|end| *end != ends[0]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_backoff_is_not_cut_short() {
        for (backoff, attempts) in [(15 * SECOND, 2), (Duration::MAX, 1)] {
            let config = RetryConfig::default().backoff(backoff).retries(1);
            let retrier = Retrier::new(config);
            let start = Instant::now();
            let mut times = Vec::new();

            let request = request(Route::Check);
            let outcome = retrier.retry(&request, start + 60 * SECOND, |_| {
                times.push(start.elapsed());
                ready(down())
            });

            assert!(outcome.await.is_err());
            assert_eq!(times.len(), attempts);
            assert!(times[1..].iter().all(|time| *time >= backoff));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_waited_for_while_it_fits_the_deadline() {
        let (times, end, _) = timeline(Route::Check, || ready(limited(Some(4 * SECOND)))).await;
        assert_eq!(
            (times, end),
            (vec![Duration::ZERO, 4 * SECOND, 8 * SECOND], 8 * SECOND)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_beyond_the_deadline_fails_at_once() {
        let (times, end, error) = timeline(Route::Check, || ready(limited(Some(DAY)))).await;
        assert_eq!(
            (times.len(), end, error.retry_after()),
            (1, Duration::ZERO, Some(DAY))
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_timeout_is_retried_for_a_read_and_not_for_a_write() {
        let (times, end, error) = timeline(Route::Check, pending).await;
        assert_eq!((times.len(), end), (2, 10 * SECOND));
        assert_eq!(
            error.detail(),
            "no whole reply within the call's deadline of 10s"
        );
        let (times, end, error) = timeline(Route::Share, pending).await;
        assert_eq!((times.len(), end), (1, 5 * SECOND));
        assert_eq!(error.detail(), "no whole reply within the timeout of 5s");
    }

    #[tokio::test(start_paused = true)]
    async fn an_outage_uses_up_the_budget_and_a_quiet_spell_restores_it() {
        let retrier = Retrier::new(RetryConfig::default());
        let attempts = std::cell::Cell::new(0);
        let request = request(Route::Check);
        let call = || {
            retrier.retry(&request, Instant::now() + 10 * SECOND, |_| {
                attempts.set(attempts.get() + 1);
                ready(down())
            })
        };

        futures_util::future::join_all((0..1000).map(|_| call())).await;
        assert_eq!(attempts.take(), 1130);

        sleep(2 * BUDGET_WINDOW).await;
        assert!(call().await.is_err());
        assert_eq!(attempts.get(), 4);
    }

    #[tokio::test(start_paused = true)]
    async fn rate_limits_leave_the_budget_and_other_routes_alone() {
        let retrier = Retrier::new(RetryConfig::default());
        let attempts = async |route, failure: fn() -> Result<(), Failure>| {
            let mut attempts = 0;
            let deadline = Instant::now() + 10 * SECOND;

            let request = request(route);
            let outcome = retrier.retry(&request, deadline, |_| {
                attempts += 1;
                ready(failure())
            });
            assert!(outcome.await.is_err());
            attempts
        };

        let flood = (0..100).map(|_| attempts(Route::Check, || limited(None)));
        let flood = futures_util::future::join_all(flood).await;

        assert_eq!(flood.iter().sum::<u32>(), 110);
        assert_eq!(attempts(Route::Check, down).await, 4);
        assert_eq!(attempts(Route::Acl, || limited(None)).await, 4);
    }
}
