//! Answers that are kept for a while, and asked for once however many callers want them.
//!
//! Invariant: an answer is kept before its flight ends, and a flight starts by looking at what is
//! kept. So a caller finds the answer or the flight, and never causes a second request. A flight is
//! driven by a task, so callers who hang up can neither end it nor start it over.

use std::{
    hash::Hash,
    sync::{Arc, Weak},
};

use cached::Cached;
use futures_util::FutureExt;
use parking_lot::Mutex;
use sentinel_core::__private::{Expiring, ExpiringMap, Flights};
use tokio::time::Instant;

pub(crate) struct Keeper<K, V> {
    state: Arc<Mutex<State<K, V>>>,
    /// Each ends in its answer, and the number of the first purge that meant that.
    flights: Flights<K, (V, Option<u64>)>,
}

struct State<K, V> {
    kept: ExpiringMap<K, V>,
    /// For each flight, the purges since it began. They are locked only under this state's lock, so
    /// an answer is either kept before a purge or tested by it.
    flights: Vec<Weak<Purges<K, V>>>,
    /// The number of the last purge.
    last_purge: u64,
}

/// Each has its number, and says which answers it means.
type Purges<K, V> = Mutex<Vec<(u64, Arc<dyn Fn(&K, &V) -> bool + Send + Sync>)>>;

/// An answer, and until when to keep it, if at all.
pub(crate) type Asked<V> = (V, Option<Instant>);

impl<K, V> Keeper<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Beyond `capacity`, the answer that was least recently used makes way.
    pub(crate) fn new(capacity: usize) -> Self {
        let state = State {
            kept: ExpiringMap::new(capacity),
            flights: Vec::new(),
            last_purge: 0,
        };

        Self {
            state: Arc::new(state.into()),
            flights: Flights::default(),
        }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        Some(self.state.lock().kept.cache_get(key)?.value.clone())
    }

    /// The kept answer, or else that of `ask`, whose future must be lazy. It is never one that was
    /// purged before this call.
    pub(crate) async fn get_or_ask<F>(&self, key: K, ask: impl Fn() -> F) -> V
    where
        F: Future<Output = Asked<V>> + Send + 'static,
    {
        if let Some(value) = self.get(&key) {
            return value;
        }
        let last_purge = self.state.lock().last_purge;

        loop {
            let state = self.state.clone();
            let own_key = key.clone();
            let ask = ask();

            let unless_kept = async move {
                // On another thread, a flight may have landed since we looked.
                let landed = state.lock().kept.cache_get(&own_key).cloned();
                match landed {
                    Some(landed) => (landed.value, None),
                    None => ask.await,
                }
            };

            let (value, purged_by) = self.fly(key.clone(), unless_kept).await;
            if purged_by.is_none_or(|purge| purge > last_purge) {
                return value;
            }
        }
    }

    /// Asks whatever is kept, which stays until the answer replaces it. The flight goes on if the
    /// future is dropped.
    pub(crate) fn renew(
        &self,
        key: K,
        ask: impl Future<Output = Asked<V>> + Send + 'static,
    ) -> impl Future<Output = V> {
        self.fly(key, ask).map(|(value, _)| value)
    }

    fn fly(
        &self,
        key: K,
        ask: impl Future<Output = Asked<V>> + Send + 'static,
    ) -> impl Future<Output = (V, Option<u64>)> {
        let state = self.state.clone();
        let own_key = key.clone();

        let ask_and_keep = async move {
            let purges = state.lock().start_flight();
            let (value, until) = ask.await;

            let mut state = state.lock();
            let purges = purges.lock();
            let purge = purges
                .iter()
                .find(|(_, is_meant)| is_meant(&own_key, &value));

            if let Some(until) = until.filter(|_| purge.is_none()) {
                let value = value.clone();
                state.kept.cache_set(own_key, Expiring { value, until });
            }
            (value, purge.map(|(number, _)| *number))
        };
        self.flights.share_in_task(key, (), ask_and_keep).1
    }

    /// Forgets one answer, unless another has already taken the place of the bad one.
    pub(crate) fn forget_if(&self, key: &K, is_bad: impl FnOnce(&V) -> bool) {
        let kept = &mut self.state.lock().kept;

        if kept.cache_get(key).is_some_and(|kept| is_bad(&kept.value)) {
            let _ = kept.cache_remove(key);
        }
    }

    /// Forgets all such answers, and any that are on their way. Gives those that were kept.
    pub(crate) fn purge(
        &self,
        is_meant: impl Fn(&K, &V) -> bool + Send + Sync + 'static,
    ) -> Vec<V> {
        let is_meant = Arc::new(is_meant);
        let mut state = self.state.lock();

        state.last_purge += 1;
        for purges in state.flights.iter().filter_map(Weak::upgrade) {
            purges.lock().push((state.last_purge, is_meant.clone()));
        }

        let mut purged = Vec::new();
        state.kept.retain(|key, kept| {
            let is_meant = is_meant(key, &kept.value);
            purged.extend(is_meant.then(|| kept.value.clone()));
            !is_meant
        });
        purged
    }
}

impl<K, V> State<K, V> {
    fn start_flight(&mut self) -> Arc<Purges<K, V>> {
        let purges = Arc::default();

        self.flights.retain(|flight| flight.strong_count() > 0);
        self.flights.push(Arc::downgrade(&purges));
        purges
    }
}
