//! The time that tokens expire by.

use std::time::SystemTime;

use tokio::time::Instant;

/// The wall clock, given the runtime's own "now".
///
/// The two agree, except in a test that has moved tokio's paused clock ahead. Tokens then expire
/// by that clock, in the mock, the cache and a `Caller` alike.
pub fn wall_time(runtime_now: Instant) -> SystemTime {
    let ahead = runtime_now.saturating_duration_since(std::time::Instant::now().into());
    SystemTime::now() + ahead
}

/// `None` is a token that names no end.
pub fn has_expired(expires_at: Option<SystemTime>) -> bool {
    expires_at.is_some_and(|end| end <= wall_time(Instant::now()))
}
