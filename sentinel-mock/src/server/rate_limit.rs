//! So many requests a minute for each client address.

use std::{collections::HashMap, net::IpAddr, num::NonZeroU32, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{Error, Result};
use tokio::time::Instant;

const WINDOW: Duration = Duration::from_secs(60);

pub(super) struct RateLimit {
    per_window: NonZeroU32,
    windows: Mutex<HashMap<IpAddr, Window>>,
}

struct Window {
    end: Instant,
    used: u32,
}

impl RateLimit {
    pub(super) fn new(per_minute: NonZeroU32) -> Self {
        Self {
            per_window: per_minute,
            windows: Mutex::default(),
        }
    }

    /// Counts a request. A client's window starts with its first request.
    pub(super) fn admit(&self, client: IpAddr) -> Result<()> {
        let now = Instant::now();
        let mut windows = self.windows.lock();
        windows.retain(|_, window| now < window.end);

        let window = windows.entry(client).or_insert(Window {
            end: now + WINDOW,
            used: 0,
        });
        if window.used == self.per_window.get() {
            // The real server asks for the whole window, however little of it is left.
            return Err(Error::rate_limited(Some(WINDOW), "Too many requests"));
        }

        window.used += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_client_waits_for_the_end_of_its_own_minute() {
        let limit = RateLimit::new(NonZeroU32::new(2).unwrap());
        let client = [127, 0, 0, 1].into();
        let other = [127, 0, 0, 2].into();
        limit.admit(client).unwrap();
        limit.admit(client).unwrap();
        tokio::time::advance(Duration::from_millis(20_500)).await;
        let wait = limit.admit(client).unwrap_err().retry_after().unwrap();
        assert_eq!(wait, WINDOW);
        limit.admit(other).unwrap();
        tokio::time::advance(Duration::from_secs(40)).await;
        limit.admit(client).unwrap();
    }
}
