//! What operators see of the scheduler. Without the feature `metrics`, these do nothing.
#![cfg_attr(
    not(feature = "metrics"),
    expect(unused_variables, reason = "only metrics read these")
)]

use std::time::Duration;

use super::job::QueueId;

/// The gauge is moved and not set, so that several clients in one process add up.
pub(super) fn waiting(queue: QueueId, change: f64) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("sentinel_queue_waiting", "route" => name(queue)).increment(change);
}

pub(super) fn waited(queue: QueueId, wait: Duration) {
    #[cfg(feature = "metrics")]
    metrics::histogram!("sentinel_queue_wait_seconds", "route" => name(queue)).record(wait);
}

pub(super) fn bound(queue: QueueId, limit: usize) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("sentinel_queue_bound", "route" => name(queue)).set(limit as f64);
}

pub(super) fn refused(queue: QueueId, reason: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!("sentinel_queue_refused_total", "route" => name(queue), "reason" => reason)
        .increment(1);
}

#[cfg(feature = "metrics")]
fn name(queue: QueueId) -> &'static str {
    use crate::request::Route;

    match queue.route {
        Route::Check if queue.is_bulk => "bulk_check",
        route => route.name(),
    }
}
