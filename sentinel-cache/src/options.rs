//! The settings of a cache, which its builder hands down whole.

use std::time::Duration;

/// How many decisions a cache holds unless told otherwise.
pub const DEFAULT_CAPACITY: usize = 200_000;

/// How long a write with an unknown outcome keeps its resource out of the cache, unless told
/// otherwise. It is three times the HTTP client's default deadline.
pub const DEFAULT_SETTLE_TIME: Duration = Duration::from_secs(30);

/// Longer durations count as this, which keeps arithmetic on instants from overflowing.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// Zero for an instance that keeps nothing, and only announces.
    pub(crate) ttl: Duration,
    /// In decisions.
    pub(crate) capacity: usize,
    pub(crate) settle_time: Duration,
}
