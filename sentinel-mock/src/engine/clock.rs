//! The time that tokens expire by.

use sentinel_core::{Timestamp, Token, clock::wall_time};
use tokio::time::Instant;

pub(super) fn now() -> Timestamp {
    Timestamp::try_from(wall_time(Instant::now())).unwrap_or(Timestamp::MAX)
}

/// By its own `exp`, since a token that has expired may no longer be in its issuer's table.
pub(crate) fn has_expired(token: &Token) -> bool {
    let end = token.expires_at();
    end.is_some_and(|end| end <= wall_time(Instant::now()))
}
