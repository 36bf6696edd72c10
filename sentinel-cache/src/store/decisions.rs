//! The decisions, of which the least recently used make way.
//!
//! `cached` takes all of a map's memory when it is made, and never gives any back. So each shard is
//! a map that is replaced by a larger one as it fills, and by a smaller one when lists need the
//! memory.

use std::{
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use cached::{Cached, LruCache};
use parking_lot::Mutex;

use crate::{kept::Stamp, key::DecisionKey, stats::Evictions};

const FIRST_SHARD_SIZE: usize = 16;

/// The limit moves in steps of this part of the capacity, since moving it copies the shards.
const STEPS: usize = 32;

type KeptDecision = (bool, Stamp);
type Shard = LruCache<DecisionKey, KeptDecision>;

pub(super) struct Decisions {
    shards: Box<[Mutex<Shard>]>,
    hasher: foldhash::fast::RandomState,
    /// No shard has capacity for more than this. It is never zero, and falls before the shards do.
    shard_limit: AtomicUsize,
    step: usize,
    evictions: Arc<Evictions>,
}

impl Decisions {
    pub(super) fn new(capacity: usize, evictions: Arc<Evictions>) -> Self {
        // Shards fill unevenly, which wastes capacity unless each is large.
        let shards = (capacity / 1024).clamp(1, 64);
        let shard_limit = capacity / shards;
        let first = || new_shard(shard_limit.min(FIRST_SHARD_SIZE), &evictions).into();

        Self {
            shards: (0..shards).map(|_| first()).collect(),
            hasher: Default::default(),
            shard_limit: shard_limit.into(),
            step: (shard_limit / STEPS).max(1),
            evictions,
        }
    }

    #[inline]
    pub(super) fn get(&self, key: &DecisionKey) -> Option<KeptDecision> {
        self.shard_of(key).lock().cache_get(key).copied()
    }

    pub(super) fn set(&self, key: DecisionKey, decision: KeptDecision) {
        let mut shard = self.shard_of(&key).lock();

        let kept = shard.cache_get(&key);
        if kept.is_some_and(|kept| kept.1.is_newer_than(decision.1)) {
            return;
        }

        let larger = self.shard_limit.load(SeqCst).min(2 * shard.capacity());
        if shard.cache_size() == shard.capacity() && larger > shard.capacity() {
            self.resize(&mut shard, larger);
        }
        shard.cache_set(key, decision);
    }

    pub(super) fn len(&self) -> usize {
        self.shards
            .iter()
            .map(|shard| shard.lock().cache_size())
            .sum()
    }

    /// Keeps to at most this many from now on.
    pub(super) fn limit_to(&self, decisions: usize) {
        let allowed = decisions / self.shards.len();
        let before = self.shard_limit.load(SeqCst);

        // It rises only by two steps or more, so that it does not flap.
        if (before..before + 2 * self.step).contains(&allowed) {
            return;
        }
        let limit = (allowed - allowed % self.step).max(1);
        self.shard_limit.store(limit, SeqCst);

        for shard in &self.shards {
            let mut shard = shard.lock();
            if shard.capacity() > limit {
                shard.set_max_size(limit);
                self.resize(&mut shard, limit);
            }
        }
    }

    fn resize(&self, shard: &mut Shard, size: usize) {
        let mut resized = new_shard(size, &self.evictions);

        for (key, decision) in shard.iter_order().into_iter().rev() {
            resized.cache_set(key, *decision);
        }
        *shard = resized;
    }

    #[inline]
    fn shard_of(&self, key: &DecisionKey) -> &Mutex<Shard> {
        let hash = (self.hasher.hash_one(key) >> 32) as usize;
        &self.shards[hash % self.shards.len()]
    }
}

fn new_shard(size: usize, evictions: &Arc<Evictions>) -> Shard {
    let evictions = evictions.clone();
    let count = move |_: &DecisionKey, &(_, stamp): &KeptDecision| evictions.count(stamp);

    // `cached` inserts before it evicts. Without one spare place, a full map doubles its memory.
    let builder = LruCache::builder().max_size(size + 1).on_evict(count);
    let mut shard = builder.build().expect("the size is not zero");
    shard.set_max_size(size);
    shard
}
