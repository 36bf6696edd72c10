//! One worker that takes as long as the real server's does.
//!
//! Invariant: the worker shares its time equally among the jobs that it has. A job stays until it
//! is done, whether or not its client still waits.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Measured on Sentinel 1.1.0, with Postgres and Redis on the same two cores.
const PER_REQUEST: Duration = Duration::from_millis(13);
const PER_ITEM_CHECKED: Duration = Duration::from_micros(3700);
const PER_ID_LISTED: Duration = Duration::from_micros(12);

/// What a request did beyond being a request. A route puts it in its reply's extensions.
#[derive(Clone, Copy, Default)]
pub(super) struct Work(Duration);

pub(super) struct Worker(Mutex<Jobs>);

struct Jobs {
    /// The time that each job still needs, as of `updated`.
    remaining: HashMap<u64, Duration>,
    updated: Instant,
    next_id: u64,
}

impl Work {
    pub(super) fn checking(items: usize) -> Self {
        Self(PER_ITEM_CHECKED.mul_f64(items as f64))
    }

    pub(super) fn listing(ids: usize) -> Self {
        Self(PER_ID_LISTED.mul_f64(ids as f64))
    }
}

impl Worker {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Jobs {
            remaining: HashMap::new(),
            updated: Instant::now(),
            next_id: 0,
        }))
    }

    /// Returns when the worker has done a request with this work.
    pub(super) async fn perform(&self, work: Work) {
        let job = self.0.lock().add(PER_REQUEST + work.0);

        // A job that arrives later can only put the end off, so waking early and asking again is
        // exact.
        loop {
            let end = self.0.lock().end_of(job);
            match end {
                Some(end) => sleep_until(end).await,
                None => return,
            }
        }
    }
}

impl Jobs {
    fn add(&mut self, time: Duration) -> u64 {
        self.catch_up();

        self.next_id += 1;
        self.remaining.insert(self.next_id, time);
        self.next_id
    }

    /// When the job will be done if no other arrives, or `None` if it is done.
    fn end_of(&mut self, job: u64) -> Option<Instant> {
        self.catch_up();

        // Until this job ends, every other gets as much time as it does, or ends first.
        let own = *self.remaining.get(&job)?;
        let total: Duration = self.remaining.values().map(|&other| other.min(own)).sum();
        Some(self.updated + total)
    }

    /// Shares out the time since the last update.
    fn catch_up(&mut self) {
        let now = Instant::now();
        let mut unspent = now - self.updated;
        self.updated = now;

        while let Some(&shortest) = self.remaining.values().min() {
            let jobs = u32::try_from(self.remaining.len()).unwrap_or(u32::MAX);
            let share = shortest.min(unspent / jobs);
            if share.is_zero() {
                return;
            }

            unspent -= share * jobs;
            self.remaining.retain(|_, time| {
                *time -= share;
                !time.is_zero()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::join};

    use super::*;

    async fn millis(worker: &Worker, work: Work) -> u128 {
        let start = Instant::now();
        worker.perform(work).await;
        start.elapsed().as_millis()
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_alone_takes_what_the_model_says() {
        let worker = Worker::new();

        assert_eq!(millis(&worker, Work::default()).await, 13);
        assert_eq!(millis(&worker, Work::checking(100)).await, 383);
        assert_eq!(millis(&worker, Work::listing(1000)).await, 25);
    }

    #[tokio::test(start_paused = true)]
    async fn requests_share_the_worker() {
        let worker = Worker::new();

        let page = millis(&worker, Work::checking(100));
        let short = millis(&worker, Work::default());

        assert_eq!(join(page, short).await, (396, 26));
    }

    #[tokio::test(start_paused = true)]
    async fn an_abandoned_request_is_finished() {
        let worker = Worker::new();

        assert_eq!(worker.perform(Work::checking(100)).now_or_never(), None);

        assert_eq!(millis(&worker, Work::checking(100)).await, 2 * 383);
    }
}
