//! How long a token is used. The life of one that we were given counts from when it was asked for.

use std::time::Duration;

use tokio::time::Instant;

/// The lifetime comes from the server, and adding any at all to an instant could overflow.
const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);

/// After 80 % of its life, it is time for a new one.
pub(crate) fn renewal_time(asked_at: Instant, lifetime: Duration) -> Instant {
    asked_at + lifetime.min(LONGEST) / 5 * 4
}

/// After 98 % of its life, it might expire on its way to whoever verifies it.
pub(crate) fn last_use(asked_at: Instant, lifetime: Duration) -> Instant {
    asked_at + lifetime.min(LONGEST) / 50 * 49
}
