//! What the server's 429s have said, for each user and route.
//!
//! Sentinel always asks to wait a whole minute, however little of its window is left. So while a
//! bucket is on hold its requests fail here, except for one now and then that goes out to try.

use std::time::Duration;

use cached::Cached;
use parking_lot::Mutex;
use sentinel_core::{
    __private::{Expiring, ExpiringMap},
    Error,
};
use tokio::time::Instant;

use crate::{request::RateBucket, wire::Failure};

/// Beyond this many, the bucket that was least recently used is forgotten.
pub(super) const MAX_BUCKETS: usize = 4096;
const TRIAL_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) struct RateLimits {
    /// The buckets that are on hold, until the server's wait ends. The value is the next trial.
    holds: Mutex<ExpiringMap<RateBucket, Instant>>,
}

/// Why a request may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Normal,
    Trial,
}

impl Default for RateLimits {
    fn default() -> Self {
        Self {
            holds: ExpiringMap::new(MAX_BUCKETS).into(),
        }
    }
}

impl RateLimits {
    /// Fails with the time that is left, if a request would not be sent now.
    pub(crate) fn require_open(&self, bucket: RateBucket) -> Result<(), Failure> {
        self.holds
            .lock()
            .cache_get(&bucket)
            .map_or(Ok(()), require_trial_due)
    }

    /// Like `require_open`, for a request that leaves now. It uses up the trial if one is due.
    pub(crate) fn admit(&self, bucket: RateBucket) -> Result<Admission, Failure> {
        let mut holds = self.holds.lock();
        let Some(hold) = holds.cache_get_mut(&bucket) else {
            return Ok(Admission::Normal);
        };

        require_trial_due(hold)?;
        hold.value = Instant::now() + TRIAL_INTERVAL;
        Ok(Admission::Trial)
    }

    /// Learns from how a request ended.
    pub(crate) fn note(&self, bucket: RateBucket, admission: Admission, failure: Option<&Failure>) {
        match failure {
            // The first 429 is the nearest to the start of the server's window, so later ones do
            // not put the end off.
            Some(failure) if failure.is_rate_limit() => {
                let wait = failure.retry_after.unwrap_or_default();
                let hold = || Expiring::new(Instant::now() + TRIAL_INTERVAL, wait);
                self.holds.lock().cache_get_or_set_with_mut(bucket, hold);
            }
            // An outage, or a token that is refused before it is counted, shows nothing.
            Some(failure) if !failure.is_verdict() => {}
            // Any other request may have left before the 429, so only a trial ends the hold.
            _ if admission == Admission::Trial => drop(self.holds.lock().cache_remove(&bucket)),
            _ => {}
        }
    }

    /// Forgets every hold, when they may all have been about a key that is now replaced.
    pub(crate) fn end_holds(&self) {
        self.holds.lock().cache_clear();
    }
}

fn require_trial_due(hold: &Expiring<Instant>) -> Result<(), Failure> {
    let now = Instant::now();
    if now >= hold.value {
        return Ok(());
    }

    let detail = "the request was not sent, since Sentinel has asked to wait";
    let error = Error::rate_limited(Some(hold.until - now), detail);
    Err(Failure::transient(error))
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::request::{Requester, Route};

    const SECOND: Duration = Duration::from_secs(1);
    const BUCKET: RateBucket = RateBucket(Route::Check, Requester::Other(1));

    fn refused() -> Failure {
        Failure::transient(Error::rate_limited(Some(60 * SECOND), "slow down"))
    }

    #[tokio::test(start_paused = true)]
    async fn one_request_in_five_seconds_tries_and_the_rest_get_the_time_left() {
        let limits = RateLimits::default();
        limits.note(BUCKET, Admission::Normal, Some(&refused()));

        for second in 1..60 {
            advance(SECOND).await;
            if second % 5 == 0 {
                assert_eq!(limits.admit(BUCKET).ok(), Some(Admission::Trial));
                limits.note(BUCKET, Admission::Trial, Some(&refused()));
            }

            let held = limits.admit(BUCKET).unwrap_err();
            assert_eq!(held.error.retry_after(), Some((60 - second) * SECOND));
        }

        advance(SECOND).await;
        assert_eq!(limits.admit(BUCKET).ok(), Some(Admission::Normal));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_trial_that_is_answered_ends_the_hold_early() {
        let limits = RateLimits::default();
        limits.note(BUCKET, Admission::Normal, Some(&refused()));

        limits.note(BUCKET, Admission::Normal, None);
        limits.note(
            BUCKET,
            Admission::Trial,
            Some(&Failure::transient(Error::timeout("slow"))),
        );
        assert!(limits.require_open(BUCKET).is_err());

        limits.note(BUCKET, Admission::Trial, None);
        assert!(limits.require_open(BUCKET).is_ok());
    }
}
