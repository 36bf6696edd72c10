//! Counting hits and misses.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use sentinel_core::CacheStats;

use crate::kept::Stamp;

/// A few early evictions do no harm. The log warns at this many, and at each tenfold of it.
const EARLY_EVICTIONS_TO_WARN_OF: u64 = 1000;

#[derive(Default)]
pub(crate) struct Evictions {
    all: AtomicU64,
    early: AtomicU64,
}

impl Evictions {
    pub(crate) fn count(&self, evicted: Stamp) {
        self.all.fetch_add(1, Relaxed);
        if evicted.has_expired() {
            return;
        }

        #[cfg(feature = "metrics")]
        metrics::counter!("sentinel_cache_early_evictions_total").increment(1);

        let early = self.early.fetch_add(1, Relaxed) + 1;
        if early >= EARLY_EVICTIONS_TO_WARN_OF && 10_u64.pow(early.ilog10()) == early {
            tracing::warn!(
                early,
                "the cache drops answers before their time; raise cache_capacity"
            );
        }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Counters {
    #[inline]
    pub(crate) fn count(&self, is_hit: bool) {
        if is_hit {
            self.hits.fetch_add(1, Relaxed);
            #[cfg(feature = "metrics")]
            metrics::counter!("sentinel_cache_hits_total").increment(1);
        } else {
            self.misses.fetch_add(1, Relaxed);
            #[cfg(feature = "metrics")]
            metrics::counter!("sentinel_cache_misses_total").increment(1);
        }
    }

    pub(crate) fn stats(&self, evictions: &Evictions, size: usize) -> CacheStats {
        let mut stats = CacheStats::default();
        stats.hits = self.hits.load(Relaxed);
        stats.misses = self.misses.load(Relaxed);
        stats.evictions = evictions.all.load(Relaxed);
        stats.early_evictions = evictions.early.load(Relaxed);
        stats.size = size;
        stats
    }
}
