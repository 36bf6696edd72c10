//! The time that tokens expire by.

use std::time::{Instant, SystemTime};

use sentinel_core::Timestamp;

/// The wall clock, plus however far a test has moved tokio's paused clock ahead of it.
pub(super) fn now() -> Timestamp {
    let tokio_now = tokio::time::Instant::now().into_std();
    let ahead = tokio_now.saturating_duration_since(Instant::now());

    Timestamp::try_from(SystemTime::now() + ahead).unwrap_or(Timestamp::MAX)
}
