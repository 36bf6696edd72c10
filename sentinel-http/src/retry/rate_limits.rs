//! What the server's 429s have said, for each user and route.
//!
//! Sentinel always asks to wait a whole minute, however little of its window is left. So while a
//! bucket is on hold its requests fail here, except for one now and then that goes out to try.

use std::time::Duration;

use cached::{Cached, LruCache};
use parking_lot::Mutex;
use sentinel_core::Error;
use tokio::time::Instant;

use crate::{request::RateBucket, wire::Failure};

/// Beyond this many, the bucket that was least recently used is forgotten.
const MAX_BUCKETS: usize = 4096;
const TRIAL_INTERVAL: Duration = Duration::from_secs(5);

const RETRY_WINDOW: Duration = Duration::from_secs(10);
const RETRIES_IN_WINDOW: u32 = 10;

pub(crate) struct RateLimits(Mutex<LruCache<RateBucket, Bucket>>);

struct Bucket {
    hold: Option<Hold>,
    retries: u32,
    retries_since: Instant,
}

struct Hold {
    until: Instant,
    next_trial: Instant,
}

/// Why a request may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clearance {
    NoHold,
    Trial,
}

impl RateLimits {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_BUCKETS)))
    }

    /// Fails with the time that is left, if a request would not be sent now.
    pub(crate) fn require_open(&self, bucket: RateBucket) -> Result<(), Failure> {
        match self.0.lock().cache_get(&bucket) {
            Some(bucket) => bucket.clearance().map(drop),
            None => Ok(()),
        }
    }

    /// Like `require_open`, for a request that leaves now. It uses up the trial if one is due.
    pub(crate) fn clear(&self, bucket: RateBucket) -> Result<Clearance, Failure> {
        let mut buckets = self.0.lock();
        let Some(bucket) = buckets.cache_get_mut(&bucket) else {
            return Ok(Clearance::NoHold);
        };

        let clearance = bucket.clearance()?;
        if let Some(hold) = &mut bucket.hold {
            hold.next_trial = Instant::now() + TRIAL_INTERVAL;
        }
        Ok(clearance)
    }

    /// Learns from how a request ended.
    pub(crate) fn note(&self, bucket: RateBucket, clearance: Clearance, failure: Option<&Failure>) {
        match failure {
            Some(failure) if failure.is_rate_limit() => {
                let wait = failure.retry_after.unwrap_or_default();
                self.update(bucket, |bucket| bucket.hold_for(wait));
            }
            // An outage, or a token that is refused before it is counted, shows nothing.
            Some(failure) if !failure.is_verdict() => {}
            // Any other request may have left before the 429, so only a trial ends the hold.
            _ if clearance == Clearance::Trial => self.update(bucket, |bucket| bucket.hold = None),
            _ => {}
        }
    }

    /// Whether this bucket may have one more retry after a 429.
    pub(super) fn take_retry(&self, bucket: RateBucket) -> bool {
        self.update(bucket, |bucket| {
            if bucket.retries_since.elapsed() >= RETRY_WINDOW {
                bucket.retries = 0;
                bucket.retries_since = Instant::now();
            }

            bucket.retries = bucket.retries.saturating_add(1);
            bucket.retries <= RETRIES_IN_WINDOW
        })
    }

    fn update<T>(&self, bucket: RateBucket, change: impl FnOnce(&mut Bucket) -> T) -> T {
        let new = || Bucket {
            hold: None,
            retries: 0,
            retries_since: Instant::now(),
        };
        change(self.0.lock().cache_get_or_set_with_mut(bucket, new))
    }
}

impl Bucket {
    fn clearance(&self) -> Result<Clearance, Failure> {
        let now = Instant::now();
        let Some(hold) = self.hold.as_ref().filter(|hold| now < hold.until) else {
            return Ok(Clearance::NoHold);
        };

        if now >= hold.next_trial {
            return Ok(Clearance::Trial);
        }
        let detail = "the request was not sent, since Sentinel has asked to wait";
        Err(Failure::transient(Error::rate_limited(
            Some(hold.until - now),
            detail,
        )))
    }

    /// The first 429 is the nearest to the start of the server's window, so later ones do not put
    /// the end off.
    fn hold_for(&mut self, wait: Duration) {
        let now = Instant::now();

        if self.hold.as_ref().is_none_or(|hold| hold.until <= now) {
            self.hold = Some(Hold {
                until: now + wait,
                next_trial: now + TRIAL_INTERVAL,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::request::{Flow, Route};

    const SECOND: Duration = Duration::from_secs(1);
    const BUCKET: RateBucket = RateBucket(Route::Check, Flow::Other(1));

    fn refused() -> Failure {
        Failure::transient(Error::rate_limited(Some(60 * SECOND), "slow down"))
    }

    #[tokio::test(start_paused = true)]
    async fn one_request_in_five_seconds_tries_and_the_rest_get_the_time_left() {
        let limits = RateLimits::new();
        limits.note(BUCKET, Clearance::NoHold, Some(&refused()));

        for second in 1..60 {
            advance(SECOND).await;
            if second % 5 == 0 {
                assert_eq!(limits.clear(BUCKET).ok(), Some(Clearance::Trial));
                limits.note(BUCKET, Clearance::Trial, Some(&refused()));
            }

            let held = limits.clear(BUCKET).unwrap_err();
            assert_eq!(held.error.retry_after(), Some((60 - second) * SECOND));
        }

        advance(SECOND).await;
        assert_eq!(limits.clear(BUCKET).ok(), Some(Clearance::NoHold));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_trial_that_is_answered_ends_the_hold_early() {
        let limits = RateLimits::new();
        limits.note(BUCKET, Clearance::NoHold, Some(&refused()));

        limits.note(BUCKET, Clearance::NoHold, None);
        limits.note(
            BUCKET,
            Clearance::Trial,
            Some(&Failure::transient(Error::timeout("slow"))),
        );
        assert!(limits.require_open(BUCKET).is_err());

        limits.note(BUCKET, Clearance::Trial, None);
        assert!(limits.require_open(BUCKET).is_ok());
    }
}
