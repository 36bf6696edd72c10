//! Where answers are kept, within one capacity.
//!
//! A decision counts 1, and a list its length plus 1. Lists may take up to half of the capacity,
//! and the oldest makes way. Decisions get the rest, and the least recently used makes way.

use std::{
    collections::BTreeMap,
    hash::Hash,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use cached::{ShardedLruCache, ShardedUnboundCache};
use parking_lot::Mutex;
use sentinel_core::{Accessible, Error, Result};
use tokio::time::Instant;

use crate::{
    key::{DecisionKey, ListKey},
    ledger::Stamp,
};

#[derive(Clone)]
pub(crate) struct Entry<T> {
    pub(crate) answer: T,
    pub(crate) expires: Instant,
    /// When the answer was last known to be unaffected by any change.
    pub(crate) stamp: Stamp,
}

pub(crate) struct Store {
    capacity: usize,
    decisions: ShardedLruCache<DecisionKey, Entry<bool>>,
    /// Each list with its number in the queue. The queue bounds it.
    lists: ShardedUnboundCache<Arc<ListKey>, Arc<(u64, Entry<Accessible>)>>,
    queue: Mutex<ListQueue>,
    list_evictions: AtomicU64,
}

/// `cached` counts entries and not their sizes, so the lists' order and weight are kept here.
#[derive(Default)]
struct ListQueue {
    oldest_first: BTreeMap<u64, Arc<ListKey>>,
    next: u64,
    weight: usize,
}

/// A store of at most `capacity` entries.
pub(crate) fn lru<K: Hash + Eq + Clone, V>(capacity: usize) -> Result<ShardedLruCache<K, V>> {
    // Shards fill unevenly, which wastes room unless each is large.
    let shards = 1 << (capacity / 1024).clamp(1, 64).ilog2();
    // `cached` inserts before it evicts. Without one spare place, a full shard doubles its memory.
    let store = ShardedLruCache::builder()
        .shards(shards)
        .per_shard_max_size(capacity / shards + 1);
    let store = (store.build())
        .map_err(|error| Error::config(format!("cache_capacity is unusable: {error}")))?;
    store.set_max_size(capacity - capacity % shards);
    Ok(store)
}

fn weight(list: &Entry<Accessible>) -> usize {
    list.answer.resource_ids().len() + 1
}

impl Store {
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        Ok(Self {
            capacity,
            decisions: lru(capacity)?,
            lists: ShardedUnboundCache::new(),
            queue: Mutex::default(),
            list_evictions: 0.into(),
        })
    }

    pub(crate) fn decision(&self, key: &DecisionKey) -> Option<Entry<bool>> {
        self.decisions.get(key)
    }

    pub(crate) fn save_decision(&self, key: DecisionKey, entry: Entry<bool>) {
        self.decisions.set(key, entry);
    }

    pub(crate) fn list(&self, key: &ListKey) -> Option<Entry<Accessible>> {
        Some(self.lists.get(key)?.1.clone())
    }

    pub(crate) fn save_list(&self, key: ListKey, entry: Entry<Accessible>) {
        let (key, room) = (Arc::new(key), self.capacity / 2);
        if weight(&entry) > room {
            return;
        }
        let mut queue = self.queue.lock();
        let (number, weight_before) = (queue.next, queue.weight);
        queue.next += 1;
        queue.weight += weight(&entry);
        queue.oldest_first.insert(number, key.clone());
        if let Some(replaced) = self.lists.set(key, Arc::new((number, entry))) {
            queue.oldest_first.remove(&replaced.0);
            queue.weight -= weight(&replaced.1);
        }
        while queue.weight > room
            && let Some((_, oldest)) = queue.oldest_first.pop_first()
        {
            queue.weight -= self
                .lists
                .remove(&*oldest)
                .map_or(0, |list| weight(&list.1));
            self.list_evictions.fetch_add(1, Relaxed);
        }
        if queue.weight != weight_before {
            let (rest, shards) = (self.capacity - queue.weight, self.decisions.shards());
            self.decisions.set_max_size(rest - rest % shards);
        }
    }

    /// How much of the capacity is in use.
    pub(crate) fn size(&self) -> usize {
        self.decisions.len() + self.queue.lock().weight
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.decisions.metrics().evictions.unwrap_or_default() + self.list_evictions.load(Relaxed)
    }
}
