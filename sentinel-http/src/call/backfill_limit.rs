//! How many requests a client's backfills may send in a minute.
//!
//! Invariant: a request counts from before it waits for its turn until a minute after it has ended.
//! It is sent somewhere in between, so no minute holds more than the limit, however the requests
//! bunch up on their way.

use std::{collections::VecDeque, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{Error, Result};
use tokio::time::Instant;

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct BackfillLimit(Mutex<Counted>);

#[derive(Default)]
struct Counted {
    /// How many permits are held.
    under_way: usize,
    /// When each request that has ended stops counting, soonest first.
    until: VecDeque<Instant>,
}

/// Held for as long as a request is under way.
pub(super) struct Permit<'a>(&'a BackfillLimit);

impl BackfillLimit {
    /// Fails with the time until a request may be sent again.
    pub(super) fn take(&self, per_minute: usize) -> Result<Permit<'_>> {
        let mut counted = self.0.lock();
        let now = Instant::now();

        let expired = counted.until.partition_point(|&until| until <= now);
        counted.until.drain(..expired);

        if counted.under_way + counted.until.len() >= per_minute {
            let wait = counted.until.front().map_or(MINUTE, |&until| until - now);
            let detail = "the request was not sent, since backfill_per_minute is reached";
            return Err(Error::rate_limited(Some(wait), detail));
        }
        counted.under_way += 1;
        Ok(Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut counted = self.0.0.lock();

        counted.under_way -= 1;
        counted.until.push_back(Instant::now() + MINUTE);
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_request_counts_until_a_minute_after_its_end() {
        let limit = BackfillLimit::default();
        let wait = || limit.take(2).err().and_then(|error| error.retry_after());
        let slow = limit.take(2).unwrap();
        drop(limit.take(2).unwrap());

        advance(MINUTE / 2).await;
        drop(slow);
        assert_eq!(wait(), Some(MINUTE / 2));

        advance(MINUTE / 2).await;
        assert_eq!(wait(), None);
        assert_eq!(wait(), Some(MINUTE / 2));
    }
}
