//! Keeps junk on the public sign-in route from using up the server's limit on sign-ins.
//!
//! Invariant: a sign-in whose token we cannot verify counts as a refusal from before it is sent,
//! until it turns out not to be one. So neither many at once nor hanging up gets past the limit.

use std::time::Duration;

use parking_lot::Mutex;
use sentinel_core::{__private::WindowCounter, Error, Result};
use tokio::{sync::Semaphore, time::timeout};

/// The server allows 60 a minute. Its minute can overlap two of ours, which still leaves 20.
const REFUSALS_PER_MINUTE: u32 = 20;
const MINUTE: Duration = Duration::from_secs(60);

/// Fewer than the limit, so that good sign-ins which arrive together wait and are not refused.
const MAX_AT_ONCE: usize = 10;
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct SignInLimit {
    refusals: Mutex<WindowCounter<()>>,
    under_way: Semaphore,
}

impl SignInLimit {
    pub(crate) fn new() -> Self {
        Self {
            refusals: WindowCounter::new(MINUTE, 1).into(),
            under_way: Semaphore::new(MAX_AT_ONCE),
        }
    }

    pub(super) async fn run<T>(&self, sign_in: impl Future<Output = Result<T>>) -> Result<T> {
        let permit = timeout(LONGEST_WAIT, self.under_way.acquire()).await;
        let _permit = permit.map_err(|_| Error::overloaded("too many sign-ins are waiting"))?;

        let counted = self.refusals.lock().take((), REFUSALS_PER_MINUTE);
        counted.map_err(|wait| {
            Error::rate_limited(
                Some(wait),
                "too many sign-ins with unverified tokens were refused",
            )
        })?;

        let outcome = sign_in.await;
        if !outcome
            .as_ref()
            .is_err_and(|error| error.response_status() < 500)
        {
            self.refusals.lock().give_back(&());
        }
        outcome
    }
}
