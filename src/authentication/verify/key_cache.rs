//! An issuer's public keys, fetched as seldom as rotation allows.
//!
//! Invariant: the last well-formed set is the truth, even if it is empty. Keys past their age vouch
//! for a token only when a fetch has just failed or is slow, and never past [`MAX_STALE_AGE`].
//!
//! A fetch is a task of its own, so that callers who hang up can neither end it nor start it over.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use sentinel_core::{
    __private::{Flights, in_operation},
    Error, Result,
};
use sentinel_http::KeySetSource;
use serde::de::IgnoredAny;
use tokio::time::{Instant, timeout_at};

use super::key_set::{Jwks, KeySet, SignedToken};

/// From this age on, a request starts a refresh and does not wait for it.
const REFRESH_AGE: Duration = Duration::from_secs(4 * 60);
/// From this age on, a request waits for the refresh, so that a retired key stops working.
const MAX_AGE: Duration = Duration::from_secs(5 * 60);
/// How old keys may get while the JWKS is out of reach.
const MAX_STALE_AGE: Duration = Duration::from_secs(60 * 60);
/// How long requests wait for a refresh, when there are old keys to go on with.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// For this long after a failure, they do not wait at all.
const OUTAGE_MEMORY: Duration = Duration::from_secs(10);
/// No fetch follows this soon on one that did not help its token, whatever tokens callers forge.
const PAUSE_AFTER_MISS: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

pub(super) struct KeyCache(Arc<Shared>);

struct Shared {
    source: KeySetSource,
    /// Rises whenever the set changes, after the new one is in `state`. So whoever reads this
    /// before the keys never takes old keys for new.
    generation: AtomicU64,
    state: Mutex<State>,
    /// The fetch under way on each runtime, with its start. It ends after `state` has its outcome.
    fetches: Flights<(), (), Instant>,
}

#[derive(Default)]
struct State {
    /// From the successful fetch that started last. `None` until there has been one.
    keys: Option<Keys>,
    /// Set while the last fetch to end is one that failed.
    failure: Option<Failure>,
    /// No fetch starts before this. It never moves back.
    paused_until: Option<Instant>,
}

#[derive(Clone)]
pub(super) struct Keys {
    pub(super) set: Arc<KeySet>,
    /// When the fetch started, so the keys are never older than they seem.
    fetched: Instant,
}

struct Failure {
    error: Error,
    at: Instant,
}

impl KeyCache {
    pub(super) fn new(source: KeySetSource) -> Self {
        Self(Arc::new(Shared {
            source,
            generation: 0.into(),
            state: Mutex::default(),
            fetches: Flights::default(),
        }))
    }

    pub(super) fn generation(&self) -> u64 {
        self.0.generation.load(SeqCst)
    }

    /// The keys that may vouch for a token now, refreshed if they are due.
    pub(super) async fn current(&self) -> Option<Keys> {
        let keys = self.0.state.lock().usable_keys()?;
        let age = keys.fetched.elapsed();
        if age < REFRESH_AGE {
            return Some(keys);
        }

        let fetch = self.fetch(None);
        let should_wait = age >= MAX_AGE && !self.0.state.lock().has_just_failed();
        if should_wait && let Some((started, end)) = fetch {
            let _ = timeout_at(started + MAX_WAIT, end).await;
        }
        self.0.state.lock().usable_keys()
    }

    /// The keys after a fetch for a token that the current ones did not sign, unless it is too
    /// soon.
    pub(super) async fn after_fetch_for(&self, token: &SignedToken) -> Option<Keys> {
        if let Some((_, end)) = self.fetch(Some(token.clone())) {
            end.await;
        }
        self.0.state.lock().usable_keys()
    }

    /// Fetches the keys at start-up, and does not wait long.
    pub(super) async fn load(&self) -> Result<Keys> {
        if let Some((started, end)) = self.fetch(None) {
            let _ = timeout_at(started + MAX_WAIT, end).await;
        }

        if let Some(error) = self.failure() {
            return Err(error);
        }
        let keys = self.0.state.lock().usable_keys();
        keys.ok_or_else(|| Error::timeout(format!("no reply within {MAX_WAIT:?}")))
    }

    /// Why the last fetch failed, if it did.
    pub(super) fn failure(&self) -> Option<Error> {
        let state = self.0.state.lock();
        Some(state.failure.as_ref()?.error.clone())
    }

    /// The start and the end of the fetch under way, or of a new one. `None` if it is too soon.
    fn fetch(&self, for_token: Option<SignedToken>) -> Option<(Instant, impl Future<Output = ()>)> {
        let started = Instant::now();
        if self.0.state.lock().is_paused() {
            return None;
        }

        let shared = self.0.clone();
        let fetching = async move {
            // On another thread, a fetch may have ended and set a pause since we looked.
            if shared.state.lock().is_paused() {
                return;
            }

            match shared.source.fetch().await {
                Ok(jwks) => shared.adopt(jwks, started, for_token),
                Err(error) => shared.note_failure(error),
            }
        };
        Some(self.0.fetches.share_in_task((), started, fetching))
    }
}

impl Shared {
    fn adopt(&self, jwks: Jwks, fetched: Instant, for_token: Option<SignedToken>) {
        let set = Arc::new(KeySet::new(jwks));
        let is_miss = for_token.is_some_and(|token| set.decode::<IgnoredAny>(&token).is_none());

        let mut state = self.state.lock();
        state.failure = None;
        if is_miss {
            state.pause(PAUSE_AFTER_MISS);
        }

        let has_changed = match &state.keys {
            // A fetch on another runtime has overtaken this one.
            Some(known) if known.fetched > fetched => return,
            Some(known) => !known.set.has_the_keys_of(&set),
            None => false,
        };
        state.keys = Some(Keys { set, fetched });

        if has_changed {
            self.generation.fetch_add(1, SeqCst);
        }
    }

    fn note_failure(&self, error: Error) {
        tracing::warn!(error = %format_args!("{error:#}"), "cannot fetch signing keys; known keys work until they are an hour old");

        let mut state = self.state.lock();
        state.pause(PAUSE_AFTER_FAILURE);
        state.failure = Some(Failure {
            error,
            at: Instant::now(),
        });
    }
}

impl State {
    fn usable_keys(&self) -> Option<Keys> {
        let keys = self.keys.as_ref()?;
        (keys.fetched.elapsed() < MAX_STALE_AGE).then(|| keys.clone())
    }

    fn has_just_failed(&self) -> bool {
        let failure = self.failure.as_ref();
        failure.is_some_and(|failure| failure.at.elapsed() < OUTAGE_MEMORY)
    }

    fn is_paused(&self) -> bool {
        self.paused_until
            .is_some_and(|until| Instant::now() < until)
    }

    fn pause(&mut self, time: Duration) {
        self.paused_until = self.paused_until.max(Some(Instant::now() + time));
    }
}

impl Keys {
    /// Until when these keys vouch without a thought of refreshing them.
    pub(super) fn fresh_until(&self) -> Instant {
        self.fetched + REFRESH_AGE
    }

    /// Whether a fetch has replaced `earlier` with these.
    pub(super) fn is_newer_than(&self, earlier: &Self) -> bool {
        !Arc::ptr_eq(&self.set, &earlier.set)
    }
}

/// The error for a caller whose token cannot be verified, since fetching the keys failed with `cause`.
pub(super) fn keys_out_of_reach(cause: Error) -> Error {
    let detail = format!("cannot fetch signing keys: {cause:#}");
    in_operation(Error::transport(detail, cause), "fetch_keys")
}
