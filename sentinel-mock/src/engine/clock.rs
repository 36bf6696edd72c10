//! The time that tokens expire by.

use sentinel_core::{
    __private::{self, wall_time},
    Timestamp, Token,
};
use tokio::time::Instant;

pub(super) fn now() -> Timestamp {
    Timestamp::try_from(wall_time(Instant::now())).unwrap_or(Timestamp::MAX)
}

/// By its own `exp`, since a token that has expired may no longer be in its issuer's table.
pub(crate) fn has_expired(token: &Token) -> bool {
    __private::has_expired(token.expires_at())
}
