//! Looking answers up, and fetching and keeping those that are missing.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use sentinel_core::{Error, Result, Token};
use tokio::time::Instant;

use crate::{
    CacheStats,
    flight::{Answers, Flights, Ticket},
    key::{DecisionKey, Key, ListKey},
    ledger::{Change, Ledger},
    stats::Counters,
    store::{Entry, Store},
};

pub(crate) struct Cache {
    ttl: Duration,
    store: Store,
    counters: Counters,
    pub(crate) ledger: Ledger,
    pub(crate) decision_flights: Flights<DecisionKey>,
    pub(crate) list_flights: Flights<ListKey>,
}

impl Cache {
    pub(crate) fn new(ttl: Duration, capacity: usize) -> Result<Self> {
        Ok(Self {
            ttl,
            store: Store::new(capacity)?,
            counters: Counters::default(),
            ledger: Ledger::new(capacity)?,
            decision_flights: Flights::default(),
            list_flights: Flights::default(),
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

    #[inline]
    pub(crate) fn get<K: Key>(&self, key: &K) -> Option<K::Answer> {
        let answer = self.valid_answer(key);
        self.counters.count(answer.is_some());
        answer
    }

    /// Voids what the cache knows of the resource, or the lists, that `key` asks about.
    pub(crate) fn distrust(&self, key: &impl Key) {
        self.ledger.forget(Some(&key.subjects(&self.ledger)[1..]), None);
    }

    /// The answers to `keys`, from a read in flight or else from `read`, which must be lazy.
    pub(crate) async fn fetch<K: Key>(
        self: &Arc<Self>,
        token: &Token,
        keys: Arc<[K]>,
        read: impl Future<Output = Answers<K>> + Send + 'static,
    ) -> Answers<K> {
        let ticket = Ticket {
            expires: Instant::now() + self.ttl.min(time_left(token)),
            stamp: self.ledger.watch(keys.iter().flat_map(|key| key.subjects(&self.ledger))),
        };
        let (cache, token, asked) = (self.clone(), token.clone(), keys.clone());
        let read = async move {
            // On another thread, the same read may have landed since our caller looked.
            if let Some(answers) = asked.iter().map(|key| cache.valid_answer(key)).collect() {
                return Ok(answers);
            }
            let answers = read.await.inspect_err(|error| cache.note_error(&token, error))?;
            for (key, answer) in asked.iter().zip(&answers) {
                if cache.is_current(key, ticket) {
                    let Ticket { stamp, expires } = ticket;
                    key.save(&cache.store, Entry { answer: answer.clone(), expires, stamp });
                }
            }
            Ok(answers)
        };
        let is_current = |ticket| keys.iter().all(|key| self.is_current(key, ticket));
        K::flights(self).join_or_start(&keys, is_current, ticket, read).await
    }

    /// Stops serving a token that the server refused.
    pub(crate) fn note_error(&self, token: &Token, error: &Error) {
        if matches!(error, Error::TokenRefused { .. }) {
            self.ledger.apply(&Change::Token(token.fingerprint()), None);
        }
    }

    fn is_current(&self, key: &impl Key, ticket: Ticket) -> bool {
        Instant::now() < ticket.expires
            && self.ledger.unchanged_since(ticket.stamp, key.subjects(&self.ledger))
    }

    #[inline]
    fn valid_answer<K: Key>(&self, key: &K) -> Option<K::Answer> {
        let entry = key.load(&self.store).filter(|entry| Instant::now() < entry.expires)?;
        if entry.stamp == self.ledger.now() { Some(entry.answer) } else { self.recheck(key, entry) }
    }

    /// Something changed. If it was something else, note that, so the next hit need not look.
    #[cold]
    fn recheck<K: Key>(&self, key: &K, entry: Entry<K::Answer>) -> Option<K::Answer> {
        let stamp = self.ledger.now();
        self.ledger.unchanged_since(entry.stamp, key.subjects(&self.ledger)).then(|| {
            key.save(&self.store, Entry { stamp, ..entry.clone() });
            entry.answer
        })
    }
}

/// How long until the token's `exp`.
fn time_left(token: &Token) -> Duration {
    let Some(exp) = token.expires_at() else { return Duration::MAX };
    // Zero, except in a test that has moved tokio's paused clock ahead of the real one.
    let ahead = Instant::now().into_std().saturating_duration_since(std::time::Instant::now());
    exp.duration_since(SystemTime::now() + ahead).unwrap_or_default()
}
