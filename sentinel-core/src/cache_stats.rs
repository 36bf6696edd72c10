//! What a cache reports of its work.

use serde::{Deserialize, Serialize};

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
