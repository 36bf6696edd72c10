//! Looking answers up, and fetching and keeping those that are missing.
//!
//! Invariant: an answer is served, saved or shared with another caller only while its read is
//! *current*: within the TTL and its token's life, with no change since the read started.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use sentinel_core::{Error, Result, Token};
use tokio::{
    runtime::{self, Handle},
    time::Instant,
};

use crate::{
    flights::Flights,
    key::{Answer, Key},
    ledger::{Change, Ledger, Stamp},
    stats::{CacheStats, Counters},
    store::Store,
};

pub(crate) struct ReadThrough {
    ttl: Duration,
    pub(crate) ledger: Arc<Ledger>,
    store: Store<ReadStart>,
    flights: Flights<Read, ReadStart, Result<Vec<Answer>>>,
    counters: Counters,
}

/// When a read started, which decides how long its answers hold.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ReadStart {
    stamp: Stamp,
    expires: Instant,
}

/// What a read asks, and where. A read on another runtime would hang if that runtime went idle.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Read {
    keys: Arc<[Key]>,
    runtime: Option<runtime::Id>,
}

impl ReadThrough {
    pub(crate) fn new(ttl: Duration, capacity: usize) -> Result<Self> {
        Ok(Self {
            ttl,
            store: Store::new(capacity)?,
            ledger: Arc::new(Ledger::new(capacity)?),
            flights: Flights::new(),
            counters: Counters::default(),
        })
    }

    pub(crate) fn stats(&self) -> CacheStats {
        CacheStats {
            hits: self.counters.hits(),
            misses: self.counters.misses(),
            evictions: self.store.evictions(),
            size: self.store.size(),
        }
    }

    /// The cached answer, counted as a hit or a miss.
    pub(crate) fn look_up(&self, key: &Key) -> Option<Answer> {
        let answer = self.current_answer(key);
        self.counters.count(answer.is_some());
        answer
    }

    /// The answers to `keys`, from a read in flight or else from `ask`, which must be lazy.
    pub(crate) async fn fetch(
        self: &Arc<Self>,
        token: &Token,
        keys: Arc<[Key]>,
        ask: impl Future<Output = Result<Vec<Answer>>> + Send + 'static,
    ) -> Result<Vec<Answer>> {
        let start = ReadStart {
            expires: Instant::now() + self.ttl.min(time_left(token)),
            stamp: self.ledger.watch(&keys),
        };
        let read = Read {
            keys: keys.clone(),
            runtime: Handle::try_current().ok().map(|runtime| runtime.id()),
        };

        let is_current = |start| keys.iter().all(|key| self.is_current(key, start));
        let ask_and_save = self
            .clone()
            .ask_and_save(token.clone(), keys.clone(), start, ask);
        self.flights
            .join_or_start(read, start, is_current, ask_and_save)
            .await
    }

    /// Stops serving a token that the server refused.
    pub(crate) fn note_error(&self, token: &Token, error: &Error) {
        if matches!(error, Error::TokenRefused { .. }) {
            self.ledger.apply(&Change::Token(token.fingerprint()), None);
        }
    }

    async fn ask_and_save(
        self: Arc<Self>,
        token: Token,
        keys: Arc<[Key]>,
        start: ReadStart,
        ask: impl Future<Output = Result<Vec<Answer>>>,
    ) -> Result<Vec<Answer>> {
        // On another thread, the same read may have landed since our caller looked.
        let landed = keys.iter().map(|key| self.current_answer(key));
        if let Some(answers) = landed.collect() {
            return Ok(answers);
        }

        let outcome = ask.await;
        let answers = outcome.inspect_err(|error| self.note_error(&token, error))?;

        for (key, answer) in keys.iter().zip(&answers) {
            if self.is_current(key, start) {
                self.store.save(key.clone(), answer.clone(), start);
            }
        }
        Ok(answers)
    }

    fn current_answer(&self, key: &Key) -> Option<Answer> {
        let (answer, start) = self.store.get(key)?;
        self.is_current(key, start).then_some(answer)
    }

    fn is_current(&self, key: &Key, start: ReadStart) -> bool {
        Instant::now() < start.expires && self.ledger.is_unchanged(key, start.stamp)
    }
}

/// How long until the token's `exp`.
fn time_left(token: &Token) -> Duration {
    let Some(exp) = token.expires_at() else {
        return Duration::MAX;
    };

    // Zero, except in a test that has moved tokio's paused clock ahead of the real one.
    let tokio_now = Instant::now().into_std();
    let ahead = tokio_now.saturating_duration_since(std::time::Instant::now());

    exp.duration_since(SystemTime::now() + ahead)
        .unwrap_or_default()
}
