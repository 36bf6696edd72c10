//! Whether this service is still in the realm that it started in.
//!
//! A realm's tokens are verified here and never by the server, so nothing else would notice.
//!
//! Invariant: only the server's own word changes the verdict, so an outage or a 429 does not. While
//! the server answers, no verdict that is used is older than five minutes.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{__private::Flights, Error, PermissionBackend, Result};
use sentinel_http::{__private::current_scope, HttpBackend};
use tokio::time::{Instant, timeout_at};

/// From this age on, a request asks the server and does not wait.
const REFRESH_AGE: Duration = Duration::from_secs(4 * 60);
/// This much later it waits, but not for long.
const GRACE: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

pub(super) struct Membership {
    http: HttpBackend,
    state: Mutex<State>,
    /// The question that is under way on each runtime, with its start.
    questions: Flights<(), (), Instant>,
}

#[derive(Clone, Copy)]
struct State {
    /// Whether the server's last answer named another scope than ours.
    has_left: bool,
    ask_at: Instant,
}

impl Membership {
    pub(super) fn new(http: HttpBackend) -> Self {
        let state = State {
            has_left: false,
            ask_at: Instant::now() + REFRESH_AGE,
        };

        Self {
            http,
            state: state.into(),
            questions: Flights::default(),
        }
    }

    pub(super) async fn require(self: &Arc<Self>) -> Result<()> {
        let now = Instant::now();
        let ask_at = self.state.lock().ask_at;

        if now >= ask_at {
            let (started, answer) = self.questions.share_in_task((), now, self.clone().ask());
            if now >= ask_at + GRACE {
                let _ = timeout_at(started + MAX_WAIT, answer).await;
            }
        }

        if self.state.lock().has_left {
            return Err(Error::forbidden(
                "This service is no longer in the token's realm",
            ));
        }
        Ok(())
    }

    async fn ask(self: Arc<Self>) {
        let started = Instant::now();
        let Ok(scope) = current_scope(&self.http).await else {
            self.state.lock().ask_at = Instant::now() + PAUSE_AFTER_FAILURE;
            return;
        };

        let ours = self.http.scope().unwrap_or_default();
        let has_left = scope != ours;
        if has_left {
            tracing::error!(
                scope = ours,
                "the server no longer has this service in its realm, so that realm's tokens are \
                 refused; put it back, or restart it with `connect()`"
            );
        }

        *self.state.lock() = State {
            has_left,
            ask_at: started + REFRESH_AGE,
        };
    }
}
