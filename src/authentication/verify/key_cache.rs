//! An issuer's public keys, fetched as seldom as rotation allows.
//!
//! Invariant: the last well-formed set is the truth, even if it is empty. Keys past their age vouch
//! for a token only when a fetch has just failed or is slow, and never past [`MAX_AGE`].

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use sentinel_core::{__private::in_operation, Error, Result};
use sentinel_http::__private::KeySetSource;
use serde::de::IgnoredAny;
use tokio::time::Instant;

use super::key_set::{KeySet, SignedToken};
use crate::refresh::{FetchedValue, MAX_WAIT, RefreshPolicy, Refreshing};

const REFRESH_AGE: Duration = Duration::from_secs(4 * 60);
/// From this age on, a request waits for the refresh, so that a retired key stops working.
const STALE_AGE: Duration = Duration::from_secs(5 * 60);
/// How old keys may get while the JWKS is out of reach.
const MAX_AGE: Duration = Duration::from_secs(60 * 60);

/// No fetch follows this soon on one that did not help its token, whatever tokens callers forge.
const PAUSE_AFTER_MISS: Duration = Duration::from_secs(10);

const POLICY: RefreshPolicy = RefreshPolicy {
    starter_wait: Duration::ZERO,
    pause_after_start: Duration::ZERO,
    pause_after_failure: Duration::from_secs(2),
    outage_memory: Duration::from_secs(10),
};

pub(super) struct KeyCache {
    source: KeySetSource,
    /// What to say if the JWKS is not where the settings put it.
    hint: &'static str,
    keys: Refreshing<Arc<KeySet>>,
    /// Rises whenever the set changes, under the lock of `keys`. So whoever reads this before the
    /// keys never takes old keys for new.
    generation: Arc<AtomicU64>,
}

impl KeyCache {
    pub(super) fn new(source: KeySetSource, hint: &'static str) -> Self {
        let generation = Arc::new(AtomicU64::new(0));

        let changes = generation.clone();
        let count_change = move |old: &Arc<KeySet>, new: &Arc<KeySet>| {
            if !old.has_the_keys_of(new) {
                changes.fetch_add(1, SeqCst);
            }
        };

        Self {
            source,
            hint,
            keys: Refreshing::new(POLICY, None).on_replace(count_change),
            generation,
        }
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// The keys that may vouch for a token now, refreshed if they are due.
    pub(super) async fn current(self: &Arc<Self>) -> Option<Arc<KeySet>> {
        self.keys
            .wait_briefly_if_due(|| self.clone().fetch(None))
            .await
    }

    /// Fetches the keys for a token that the current ones did not sign, unless it is too soon.
    pub(super) async fn load_for(self: &Arc<Self>, token: &SignedToken) -> Result<Arc<KeySet>> {
        let fetch = || self.clone().fetch(Some(token.clone()));

        if let Some(waiter) = self.keys.start_refresh(fetch) {
            _ = waiter.result().await;
        }
        self.latest()
    }

    /// Fetches the keys, and warns of what is wrong. A wrong URL is an error if they `are_needed`.
    pub(super) async fn load_at_start_up(self: &Arc<Self>, are_needed: bool) -> Result<()> {
        let Err(error) = self.ready().await else {
            return Ok(());
        };

        let failure = self.keys.failure();
        if are_needed && failure.as_ref().is_some_and(shows_a_wrong_url) {
            return Err(error);
        }
        tracing::warn!(error = %format_args!("{error:#}"), "no caller can be verified until a JWKS gives a key");
        Ok(())
    }

    /// Fails unless there is a key to verify a caller with.
    pub(super) async fn ready(self: &Arc<Self>) -> Result<()> {
        if self.current().await.is_some_and(|keys| !keys.is_empty()) {
            return Ok(());
        }

        if let Some(waiter) = self.keys.start_refresh(|| self.clone().fetch(None)) {
            waiter.wait_at_most(MAX_WAIT).await;
        }

        let hint = self.hint;
        match self.latest() {
            Ok(keys) if keys.is_empty() => {
                Err(Error::config(format!("{hint}: it has no usable key")))
            }
            Ok(_) => Ok(()),
            Err(error) if shows_a_wrong_url(&error) => Err(error.blame_setting(hint)),
            Err(error) => Err(keys_out_of_reach(error)),
        }
    }

    /// The keys, unless the last fetch failed.
    fn latest(&self) -> Result<Arc<KeySet>> {
        if let Some(error) = self.keys.failure() {
            return Err(error);
        }

        let too_slow = || Error::timeout(format!("no reply within {MAX_WAIT:?}"));
        self.keys.peek().ok_or_else(too_slow)
    }

    async fn fetch(
        self: Arc<Self>,
        for_token: Option<SignedToken>,
    ) -> Result<FetchedValue<Arc<KeySet>>> {
        // Ages count from here, so the keys are never older than they seem.
        let started = Instant::now();
        let jwks = self.source.fetch().await.inspect_err(|error| {
            tracing::warn!(error = %format_args!("{error:#}"), "cannot fetch signing keys; known keys work until they are an hour old");
        })?;

        let keys = KeySet::new(jwks, started + REFRESH_AGE);
        let pause = match for_token {
            Some(token) if keys.decode::<IgnoredAny>(&token).is_none() => PAUSE_AFTER_MISS,
            _ => Duration::ZERO,
        };

        Ok(FetchedValue {
            refresh_at: keys.fresh_until,
            stale_at: started + STALE_AGE,
            expires_at: Some(started + MAX_AGE),
            pause,
            value: Arc::new(keys),
        })
    }
}

/// The error for a caller whose token cannot be verified, since fetching the keys failed with `cause`.
pub(super) fn keys_out_of_reach(cause: Error) -> Error {
    let detail = format!("cannot fetch signing keys: {cause:#}");
    in_operation(Error::transport(detail, cause), "fetch_keys")
}

fn shows_a_wrong_url(error: &Error) -> bool {
    match error.status_code() {
        Some(408 | 429 | 500..) => false,
        Some(_) => true,
        None => matches!(error, Error::MalformedReply { .. }),
    }
}
