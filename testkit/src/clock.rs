//! Tokio's clock in tests with sockets. A clock that is only paused jumps to the next timer
//! whenever a test waits for a socket, so every request would time out.

use std::{sync::mpsc, time::Duration};

use tokio::{task::spawn_blocking, time};

/// For times such as `5 * SECOND`.
pub const SECOND: Duration = Duration::from_secs(1);

/// Moves a running clock on at once.
pub async fn skip(duration: Duration) {
    time::pause();
    time::advance(duration).await;
    time::resume();
}

/// Lets only `advance` move a paused clock, for as long as the result is kept.
///
/// The hold ends after a real minute, so that a test that is stuck runs into its timeouts.
#[must_use]
pub fn hold_clock() -> impl Sized {
    let (hold, released) = mpsc::channel::<()>();

    // Tokio does not move the clock by itself while a blocking task runs.
    spawn_blocking(move || released.recv_timeout(60 * SECOND));
    hold
}
