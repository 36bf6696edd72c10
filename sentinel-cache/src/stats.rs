//! Counting hits and misses.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use crate::kept::Stamp;

/// A few early evictions do no harm. The log warns at this many, and at each tenfold of it.
const EARLY_EVICTIONS_TO_WARN_OF: u64 = 1000;

/// What a cache has done since it was made. A `check` counts each of its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStats {
    /// Answers that came from the cache.
    pub hits: u64,
    /// Answers that the cache did not have, whether they made a call or joined one.
    pub misses: u64,
    /// Entries that made way for others.
    pub evictions: u64,
    /// How much of the capacity is in use. Expired and invalidated entries count until replaced.
    pub size: usize,
    /// The evictions of entries that had not expired yet. While this keeps rising, a larger
    /// capacity would spare the server requests.
    #[serde(default)]
    pub early_evictions: u64,
}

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
        CacheStats {
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            evictions: evictions.all.load(Relaxed),
            early_evictions: evictions.early.load(Relaxed),
            size,
        }
    }
}
