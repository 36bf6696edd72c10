//! Until when the subscription is known to work.
//!
//! Invariant: reads compare the lease with the clock themselves, so it runs out even if the thread
//! that renews it is starved.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::time::Instant;

pub(super) struct Lease {
    epoch: Instant,
    /// The end, in milliseconds after `epoch`.
    end: AtomicU64,
}

impl Lease {
    /// A lease that has run out.
    pub(super) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            end: 0.into(),
        }
    }

    pub(super) fn is_live(&self) -> bool {
        self.millis_at(Instant::now()) < self.end.load(SeqCst)
    }

    pub(super) fn extend_to(&self, end: Instant) {
        self.end.store(self.millis_at(end), SeqCst);
    }

    pub(super) fn end(&self) {
        self.end.store(0, SeqCst);
    }

    fn millis_at(&self, time: Instant) -> u64 {
        let millis = (time - self.epoch).as_millis();
        millis.try_into().unwrap_or(u64::MAX)
    }
}
