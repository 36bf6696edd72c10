//! The one machine token that all of a client's callers share.
//!
//! Invariant: a token is handed out only before its last use, by either clock, and while our own
//! verifier has not turned against it. From its renewal time on, one caller
//! in each five seconds asks for a new one and the others go on with the old, so neither a slow
//! server nor an outage fails a call while the old token is good.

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
use crate::keeper::{Asked, Keeper};

/// How long the caller that starts a renewal waits for it. The others do not wait at all.
const RENEWAL_WAIT: Duration = Duration::from_secs(1);
/// How soon a renewal that has not succeeded is tried again.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);

/// How long verifying our own token may take, and how long it is left alone if that shows nothing.
const VERIFICATION_WAIT: Duration = Duration::from_millis(500);
const VERIFICATION_PAUSE: Duration = Duration::from_secs(30);

pub(crate) struct MachineTokenSource {
    authenticator: Option<Arc<dyn Authenticator>>,
    /// The token that last verified. One that never did is not replaced, since a new one would
    /// fare no better: the fault is then in our own settings.
    verified: Mutex<Option<Token>>,
    verify_from: Mutex<Instant>,
    backend: PermissionClient,
    /// Only a success is kept.
    tokens: Keeper<(), Result<Token>>,
    /// When the next caller should renew the kept token.
    renew_at: Mutex<Instant>,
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
            tokens: Keeper::new(1),
            renew_at: Instant::now().into(),
            is_closed: false.into(),
        }
    }

    pub(crate) async fn token(self: &Arc<Self>) -> Result<Token> {
        if self.is_closed.load(SeqCst) {
            return Err(Error::Closed);
        }

        if self.tokens.get(&()).is_some() && self.claim_renewal() {
            let renewal = self.tokens.renew((), self.clone().mint());
            let _ = timeout(RENEWAL_WAIT, renewal).await;
        }

        // After a renewal this is the new token, or if that failed the old one.
        let token = self.tokens.get_or_ask((), || self.clone().mint()).await?;
        if !self.is_dead(&token).await {
            return Ok(token);
        }

        self.forget(&token);
        self.tokens.get_or_ask((), || self.clone().mint()).await
    }

    pub(crate) fn forget(&self, token: &Token) {
        self.tokens
            .forget_if(&(), |kept| kept.as_ref().is_ok_and(|kept| kept == token));
    }

    pub(crate) fn forget_all(&self) {
        self.tokens.purge(|_, _| true);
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

    /// The time is put off under the lock, so that only one caller is told to renew.
    fn claim_renewal(&self) -> bool {
        let now = Instant::now();
        let mut renew_at = self.renew_at.lock();

        let is_due = now >= *renew_at;
        if is_due {
            *renew_at = now + RENEWAL_INTERVAL;
        }
        is_due
    }

    async fn mint(self: Arc<Self>) -> Asked<Result<Token>> {
        let asked_at = Instant::now();

        match self.backend.mint_machine_token().await {
            Ok(minted) => {
                // This comes before the token is kept, so that nobody renews the new one at once.
                *self.renew_at.lock() = renewal_time(asked_at, minted.expires_in);
                (
                    Ok(minted.token),
                    Some(last_use(asked_at, minted.expires_in)),
                )
            }
            Err(error) => {
                if self.tokens.get(&()).is_some() {
                    tracing::warn!(error = %format_args!("{error:#}"), "cannot renew the machine token; the old one is used while it lasts");
                }
                (Err(error), None)
            }
        }
    }
}
