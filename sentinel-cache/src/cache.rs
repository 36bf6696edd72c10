//! Looking answers up, and fetching and keeping those that are missing.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use sentinel_core::{Accessible, Error, Result, Token};
use tokio::time::Instant;

use crate::{
    CacheStats,
    flight::{Answers, Flights, Ticket},
    hot::HotDecisions,
    key::{DecisionKey, Key, ListKey},
    ledger::{Change, Ledger},
    stats::Counters,
    store::{Entry, Store},
};

pub(crate) struct Cache {
    ttl: Duration,
    store: Store,
    hot: HotDecisions,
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
            hot: HotDecisions::new(capacity),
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
    pub(crate) fn decision(&self, key: &DecisionKey) -> Option<bool> {
        self.counted(self.hot.get(key, self.ledger.now()).or_else(|| {
            let entry = self.valid_entry(key)?;
            self.hot.put(key, &entry);
            Some(entry.answer)
        }))
    }

    pub(crate) fn list(&self, key: &ListKey) -> Option<Accessible> {
        self.counted(self.valid_entry(key).map(|entry| entry.answer))
    }

    /// Voids what the cache knows of the resource, or the lists, that `key` asks about.
    pub(crate) fn distrust(&self, key: &impl Key) {
        self.ledger
            .forget(Some(&key.subjects(&self.ledger)[1..]), None);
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
            stamp: self
                .ledger
                .watch(keys.iter().flat_map(|key| key.subjects(&self.ledger))),
        };
        let (cache, token, asked) = (self.clone(), token.clone(), keys.clone());
        let read = async move {
            // On another thread, the same read may have landed since our caller looked.
            if let Some(answers) = asked
                .iter()
                .map(|key| Some(cache.valid_entry(key)?.answer))
                .collect()
            {
                return Ok(answers);
            }
            let answers = read
                .await
                .inspect_err(|error| cache.note_error(&token, error))?;
            for (key, answer) in asked.iter().zip(&answers) {
                if cache.is_current(key, ticket) {
                    let Ticket { stamp, expires } = ticket;
                    key.save(
                        &cache.store,
                        Entry {
                            answer: answer.clone(),
                            expires,
                            stamp,
                        },
                    );
                }
            }
            Ok(answers)
        };
        let is_current = |ticket| keys.iter().all(|key| self.is_current(key, ticket));
        K::flights(self)
            .join_or_start(&keys, is_current, ticket, read)
            .await
    }

    /// Stops serving a token that the server refused.
    pub(crate) fn note_error(&self, token: &Token, error: &Error) {
        if matches!(error, Error::TokenRefused { .. }) {
            self.ledger.apply(&Change::Token(token.fingerprint()), None);
        }
    }

    fn is_current(&self, key: &impl Key, ticket: Ticket) -> bool {
        Instant::now() < ticket.expires
            && self
                .ledger
                .unchanged_since(ticket.stamp, key.subjects(&self.ledger))
    }

    fn valid_entry<K: Key>(&self, key: &K) -> Option<Entry<K::Answer>> {
        let mut entry = key
            .load(&self.store)
            .filter(|entry| Instant::now() < entry.expires)?;
        let now = self.ledger.now();
        if entry.stamp != now {
            if !self
                .ledger
                .unchanged_since(entry.stamp, key.subjects(&self.ledger))
            {
                return None;
            }
            // Only something else changed. Note that, so the next hit need not look.
            entry.stamp = now;
            key.save(&self.store, entry.clone());
        }
        Some(entry)
    }

    #[inline]
    fn counted<T>(&self, answer: Option<T>) -> Option<T> {
        self.counters.count(answer.is_some());
        answer
    }
}

/// How long until the token's `exp`.
fn time_left(token: &Token) -> Duration {
    let Some(exp) = token.expires_at() else {
        return Duration::MAX;
    };
    // Zero, except in a test that has moved tokio's paused clock ahead of the real one.
    let ahead = Instant::now()
        .into_std()
        .saturating_duration_since(std::time::Instant::now());
    exp.duration_since(SystemTime::now() + ahead)
        .unwrap_or_default()
}
