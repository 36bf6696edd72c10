//! Whether a token has ended.

use std::time::SystemTime;

use tokio::time::Instant;

use crate::clock::wall_time;

/// `None` is a token that names no end.
pub fn has_expired(expires_at: Option<SystemTime>) -> bool {
    expires_at.is_some_and(|end| end <= wall_time(Instant::now()))
}
