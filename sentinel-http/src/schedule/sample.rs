//! What one request showed.

use std::time::Duration;

/// Its size and its load are in the unit of whatever reads it.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) latency: Duration,
    /// The request's own part of the load.
    pub(super) size: usize,
    /// The load that it was part of.
    pub(super) load: usize,
    /// Requests are numbered as they start.
    pub(super) number: u64,
    /// The number of the route's latest request.
    pub(super) latest_number: u64,
}
