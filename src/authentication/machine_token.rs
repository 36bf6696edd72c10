//! The one machine token that all of a client's callers share.
//!
//! Invariant: a token is handed out only before its last use, by either clock, and while our own
//! verifier has not turned against it. Neither a slow server nor an outage fails a call while the old
//! token is good.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use sentinel_core::{
    __private::has_expired, Authenticator, Error, PermissionClient, Result, Token,
};
use tokio::time::{Instant, timeout};

use super::lifetime::{last_use, renewal_time};
use crate::refresh::{FetchedValue, RefreshPolicy, Refreshing};

const POLICY: RefreshPolicy = RefreshPolicy {
    starter_wait: Duration::from_secs(1),
    pause_after_start: Duration::from_secs(5),
    pause_after_failure: Duration::from_secs(5),
    outage_memory: Duration::ZERO,
};

/// How long verifying our own token may take, and how long it is left alone if that shows nothing.
const VERIFICATION_WAIT: Duration = Duration::from_millis(500);
const VERIFICATION_PAUSE: Duration = Duration::from_secs(30);

pub(crate) struct MachineTokenSource {
    authenticator: Option<Arc<dyn Authenticator>>,
    /// The token that last verified. One that never did is not replaced, since a new one would
    /// fare no better: the fault is then in our own settings.
    verified: Mutex<Option<Token>>,
    /// The end of the pause after a verification that showed nothing.
    verify_from: Mutex<Instant>,
    backend: PermissionClient,
    token: Refreshing<Token>,
    is_closed: AtomicBool,
}

impl MachineTokenSource {
    pub(crate) fn new(
        backend: PermissionClient,
        authenticator: Option<Arc<dyn Authenticator>>,
    ) -> Self {
        Self {
            authenticator,
            verified: Mutex::default(),
            verify_from: Instant::now().into(),
            backend,
            token: Refreshing::new(POLICY, None),
            is_closed: false.into(),
        }
    }

    pub(crate) async fn token(self: &Arc<Self>) -> Result<Token> {
        if self.is_closed.load(SeqCst) {
            return Err(Error::Closed);
        }

        let token = self.token.wait_for_value(|| self.clone().mint()).await?;
        if !self.is_dead(&token).await {
            return Ok(token);
        }

        self.forget(&token);
        self.token.wait_for_value(|| self.clone().mint()).await
    }

    pub(crate) fn forget(&self, token: &Token) {
        self.token.forget_if(|kept| kept == token);
    }

    pub(crate) fn forget_all(&self) {
        self.token.clear();
    }

    /// The monotonic clock stands still while the machine is suspended, and the key that signed a
    /// token can be withdrawn.
    async fn is_dead(&self, token: &Token) -> bool {
        if has_expired(token.expires_at()) {
            return true;
        }
        let is_due = Instant::now() >= *self.verify_from.lock();
        let Some(authenticator) = self.authenticator.as_ref().filter(|_| is_due) else {
            return false;
        };

        match timeout(VERIFICATION_WAIT, authenticator.authenticate_service(token)).await {
            Ok(Ok(_)) => *self.verified.lock() = Some(token.clone()),
            Ok(Err(Error::TokenRefused { .. })) if self.verified.lock().as_ref() == Some(token) => {
                return true;
            }
            _ => *self.verify_from.lock() = Instant::now() + VERIFICATION_PAUSE,
        }
        false
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    async fn mint(self: Arc<Self>) -> Result<FetchedValue<Token>> {
        let asked_at = Instant::now();
        let minted = self.backend.mint_machine_token().await.inspect_err(|error| {
            if self.token.peek().is_some() {
                tracing::warn!(error = %format_args!("{error:#}"), "cannot renew the machine token; the old one is used while it lasts");
            }
        })?;

        let end = last_use(asked_at, minted.expires_in);
        Ok(FetchedValue {
            value: minted.token,
            refresh_at: renewal_time(asked_at, minted.expires_in),
            stale_at: end,
            expires_at: Some(end),
            pause: Duration::ZERO,
        })
    }
}
