//! Answers that are kept for a while, and asked for once however many callers want them.
//!
//! Invariant: an answer is kept before its flight ends, and a flight starts by looking at what is
//! kept. So a caller finds the answer or the flight, and never causes a second request. A flight is
//! driven by a task, so callers who hang up can neither end it nor start it over.

use std::{
    hash::Hash,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use cached::Cached;
use parking_lot::Mutex;
use sentinel_core::__private::{Expiring, ExpiringMap, Flights};
use tokio::time::Instant;

pub(crate) struct Keeper<K, V> {
    kept: Arc<Mutex<ExpiringMap<K, V>>>,
    /// How often all answers of some kind were forgotten. It changes only under the lock of `kept`,
    /// and a flight that began before a change keeps nothing.
    purges: Arc<AtomicU64>,
    flights: Flights<K, V>,
}

/// An answer, and until when to keep it, if at all.
pub(crate) type Asked<V> = (V, Option<Instant>);

impl<K, V> Keeper<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Beyond `capacity`, the answer that was least recently used makes way.
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            kept: Arc::new(ExpiringMap::new(capacity).into()),
            purges: Arc::default(),
            flights: Flights::default(),
        }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        Some(self.kept.lock().cache_get(key)?.value.clone())
    }

    /// The kept answer, or else that of `ask`, which must be lazy.
    pub(crate) async fn get_or_ask(
        &self,
        key: K,
        ask: impl Future<Output = Asked<V>> + Send + 'static,
    ) -> V {
        if let Some(value) = self.get(&key) {
            return value;
        }

        let kept = self.kept.clone();
        let own_key = key.clone();
        let unless_kept = async move {
            // On another thread, a flight may have landed since we looked.
            let landed = kept.lock().cache_get(&own_key).cloned();
            match landed {
                Some(landed) => (landed.value, None),
                None => ask.await,
            }
        };
        self.renew(key, unless_kept).await
    }

    /// Asks whatever is kept, which stays until the answer replaces it. The flight goes on if the
    /// future is dropped.
    pub(crate) fn renew(
        &self,
        key: K,
        ask: impl Future<Output = Asked<V>> + Send + 'static,
    ) -> impl Future<Output = V> {
        let kept = self.kept.clone();
        let own_key = key.clone();

        let purges = self.purges.clone();

        let ask_and_keep = async move {
            let purges_before = purges.load(SeqCst);
            let (value, until) = ask.await;

            let mut kept = kept.lock();
            if let Some(until) = until.filter(|_| purges.load(SeqCst) == purges_before) {
                let value = value.clone();
                kept.cache_set(own_key, Expiring { value, until });
            }
            value
        };
        self.flights.share_in_task(key, (), ask_and_keep).1
    }

    /// Forgets one answer, unless another has already taken the place of the bad one.
    pub(crate) fn forget_if(&self, key: &K, is_bad: impl FnOnce(&V) -> bool) {
        let mut kept = self.kept.lock();

        if kept.cache_get(key).is_some_and(|kept| is_bad(&kept.value)) {
            let _ = kept.cache_remove(key);
        }
    }

    /// Forgets all such answers, and any that are on their way.
    pub(crate) fn purge(&self, mut is_meant: impl FnMut(&K, &V) -> bool) {
        let mut kept = self.kept.lock();

        self.purges.fetch_add(1, SeqCst);
        kept.retain(|key, kept| !is_meant(key, &kept.value));
    }
}
