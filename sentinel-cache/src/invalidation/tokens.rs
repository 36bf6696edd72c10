//! Which tokens have had an answer kept lately.
//!
//! Only the refusal of such a token is news to other instances. Anyone can make up others.

use std::mem;

use foldhash::HashSet;
use parking_lot::Mutex;
use sentinel_core::Fingerprint;

pub(super) struct KnownTokens {
    /// The recent ones, and those that were recent when that set was last full. Each is the first
    /// half of a fingerprint.
    generations: Mutex<[HashSet<u64>; 2]>,
    generation_size: usize,
}

impl KnownTokens {
    pub(super) fn new(cache_capacity: usize) -> Self {
        Self {
            generations: Mutex::default(),
            generation_size: (cache_capacity / 8).max(1000),
        }
    }

    pub(super) fn add(&self, token: Fingerprint) {
        let [recent, older] = &mut *self.generations.lock();

        if recent.len() >= self.generation_size {
            mem::swap(recent, older);
            recent.clear();
        }
        recent.insert(half_of(token));
    }

    /// Whether it was known. From now on it is not, so each refusal is news only once.
    pub(super) fn remove(&self, token: Fingerprint) -> bool {
        let [recent, older] = &mut *self.generations.lock();
        recent.remove(&half_of(token)) | older.remove(&half_of(token))
    }
}

fn half_of(token: Fingerprint) -> u64 {
    (u128::from_be_bytes(token) >> 64) as u64
}
