//! Bounded maps whose entries end by tokio's clock. `cached`'s own TTL stores read the system's,
//! which a test cannot pause.

use std::{hash::Hash, time::Duration};

use cached::{Cached, Expires, ExpiringLruCache};
use tokio::time::Instant;

/// A map that never gives an entry after its end, and drops the least recently used when full.
pub type ExpiringMap<K, V> = ExpiringLruCache<K, Expiring<V>>;

/// A value and its end.
#[derive(Clone, Debug)]
pub struct Expiring<V> {
    /// What is kept.
    pub value: V,
    /// The first instant at which it is no longer given.
    pub until: Instant,
}

impl<V> Expiring<V> {
    /// A value that lasts this long from now.
    pub fn new(value: V, lifetime: Duration) -> Self {
        let until = Instant::now() + lifetime;
        Self { value, until }
    }
}

impl<V> Expires for Expiring<V> {
    fn is_expired(&self) -> bool {
        self.until <= Instant::now()
    }
}

/// Counts for each key within a fixed window, which starts with that key's first count.
#[derive(Debug)]
pub struct WindowCounter<K> {
    counts: ExpiringMap<K, u32>,
    window: Duration,
}

impl<K: Clone + Eq + Hash> WindowCounter<K> {
    /// Beyond `max_keys`, the key that was least recently counted starts anew.
    pub fn new(window: Duration, max_keys: usize) -> Self {
        let counts = ExpiringMap::new(max_keys);
        Self { counts, window }
    }

    /// Counts one. If `limit` is reached, it fails with the time that is left of the window.
    pub fn take(&mut self, key: K, limit: u32) -> Result<(), Duration> {
        let first = || Expiring::new(0, self.window);
        let count = self.counts.cache_get_or_set_with_mut(key, first);

        if count.value >= limit {
            return Err(count.until - Instant::now());
        }
        count.value += 1;
        Ok(())
    }

    /// Undoes one `take`.
    pub fn give_back(&mut self, key: &K) {
        if let Some(count) = self.counts.cache_get_mut(key) {
            count.value = count.value.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_key_waits_for_the_end_of_its_own_window() {
        let seconds = Duration::from_secs;
        let mut counter = WindowCounter::new(seconds(60), 10);
        counter.take("one", 2).unwrap();
        counter.take("one", 2).unwrap();

        advance(seconds(20)).await;
        assert_eq!(counter.take("one", 2), Err(seconds(40)));
        counter.take("other", 2).unwrap();

        advance(seconds(40)).await;
        counter.take("one", 2).unwrap();
    }
}
