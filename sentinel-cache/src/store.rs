//! Where answers are kept, within one capacity.
//!
//! Lists may take up to half of the capacity, and the oldest makes way. Decisions get the rest, and
//! the least recently used makes way.

use std::collections::{BTreeMap, HashMap};

use cached::ShardedLruCache;
use parking_lot::RwLock;
use sentinel_core::Result;

use crate::{
    key::{Answer, Key},
    lru::{lru, resize},
};

/// Keeps each answer with a `T`, which tells its reader how old it is.
pub(crate) struct Store<T> {
    capacity: usize,
    decisions: ShardedLruCache<Key, (bool, T)>,
    lists: RwLock<Lists<T>>,
}

/// `cached` counts entries and not their sizes, so lists are kept apart.
struct Lists<T> {
    by_key: HashMap<Key, List<T>>,
    /// By their numbers, which rise.
    oldest_first: BTreeMap<u64, Key>,
    last_number: u64,
    weight: usize,
    evictions: u64,
}

struct List<T> {
    answer: Answer,
    age: T,
    number: u64,
}

impl<T: Copy> Store<T> {
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        let lists = Lists {
            by_key: HashMap::new(),
            oldest_first: BTreeMap::new(),
            last_number: 0,
            weight: 0,
            evictions: 0,
        };

        Ok(Self {
            capacity,
            decisions: lru(capacity)?,
            lists: RwLock::new(lists),
        })
    }

    pub(crate) fn get(&self, key: &Key) -> Option<(Answer, T)> {
        if key.is_for_a_list() {
            let lists = self.lists.read();
            let list = lists.by_key.get(key)?;
            return Some((list.answer.clone(), list.age));
        }

        let (allowed, age) = self.decisions.get(key)?;
        Some((Answer::Decision(allowed), age))
    }

    pub(crate) fn save(&self, key: Key, answer: Answer, age: T) {
        if let Answer::Decision(allowed) = answer {
            self.decisions.set(key, (allowed, age));
            return;
        }

        let room = self.capacity / 2;
        if answer.weight() > room {
            return;
        }

        let mut lists = self.lists.write();
        lists.remove(&key);
        lists.evict_down_to(room - answer.weight());
        lists.insert(key, answer, age);

        resize(&self.decisions, self.capacity - lists.weight);
    }

    /// How much of the capacity is in use.
    pub(crate) fn size(&self) -> usize {
        self.decisions.len() + self.lists.read().weight
    }

    pub(crate) fn evictions(&self) -> u64 {
        let of_decisions = self.decisions.metrics().evictions.unwrap_or_default();
        of_decisions + self.lists.read().evictions
    }
}

impl<T> Lists<T> {
    fn insert(&mut self, key: Key, answer: Answer, age: T) {
        self.last_number += 1;
        self.weight += answer.weight();

        let number = self.last_number;
        self.oldest_first.insert(number, key.clone());
        self.by_key.insert(
            key,
            List {
                answer,
                age,
                number,
            },
        );
    }

    fn remove(&mut self, key: &Key) {
        if let Some(list) = self.by_key.remove(key) {
            self.oldest_first.remove(&list.number);
            self.weight -= list.answer.weight();
        }
    }

    fn evict_down_to(&mut self, weight: usize) {
        while self.weight > weight
            && let Some((_, oldest)) = self.oldest_first.pop_first()
        {
            self.remove(&oldest);
            self.evictions += 1;
        }
    }
}
