//! A map whose entries differ in size, and which knows the one that was least recently used.
//!
//! `cached` counts entries and not their sizes, which is why this exists.

use std::{
    collections::BTreeMap,
    hash::Hash,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::HashMap;

/// What an entry takes beside its value: its place in both maps, each of which may be half empty.
pub(super) const ENTRY_BYTES: usize = 288;

pub(super) struct WeightedLru<K, V> {
    entries: HashMap<K, Entry<V>>,
    /// Each key, under the use that it was last filed at. A hit does not refile it, so that hits
    /// need only a shared lock. Eviction does that, when it meets an entry that was used since.
    by_use: BTreeMap<u64, K>,
    /// Numbers the uses.
    uses: AtomicU64,
    /// The sum over all entries.
    bytes: usize,
}

struct Entry<V> {
    value: V,
    bytes: usize,
    filed_at: u64,
    used_at: AtomicU64,
}

impl<K: Copy + Eq + Hash, V> WeightedLru<K, V> {
    pub(super) fn new() -> Self {
        Self {
            entries: HashMap::default(),
            by_use: BTreeMap::new(),
            uses: 0.into(),
            bytes: 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn get(&self, key: &K) -> Option<&V> {
        let entry = self.entries.get(key)?;
        entry.used_at.fetch_max(self.next_use(), Relaxed);

        Some(&entry.value)
    }

    pub(super) fn insert(&mut self, key: K, value: V, bytes: usize) {
        self.remove(&key);

        let now = self.next_use();
        let entry = Entry {
            value,
            bytes,
            filed_at: now,
            used_at: now.into(),
        };
        self.bytes += bytes;
        self.by_use.insert(now, key);
        self.entries.insert(key, entry);
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let entry = self.entries.remove(key)?;
        self.by_use.remove(&entry.filed_at);
        self.bytes -= entry.bytes;

        // A few large entries may take the place of many small ones.
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to_fit();
        }
        Some(entry.value)
    }

    pub(super) fn pop_least_used(&mut self) -> Option<V> {
        loop {
            let (filed_at, key) = self.by_use.pop_first()?;
            let entry = self.entries.get_mut(&key)?;

            let used_at = *entry.used_at.get_mut();
            if used_at == filed_at {
                return self.remove(&key);
            }
            entry.filed_at = used_at;
            self.by_use.insert(used_at, key);
        }
    }

    fn next_use(&self) -> u64 {
        self.uses.fetch_add(1, Relaxed)
    }
}
