//! Keeps callers from flooding the log.

use std::{collections::HashMap, hash::Hash, mem, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

const INTERVAL: Duration = Duration::from_secs(60);

/// Admits one line a minute on each topic. Topics are never forgotten, so there must be few.
#[derive(Debug, Default)]
pub struct LogLimit<K>(Mutex<HashMap<K, Lines>>);

#[derive(Debug)]
struct Lines {
    next_line: Instant,
    skipped: u64,
}

impl<K: Eq + Hash> LogLimit<K> {
    /// If a line on this topic may be logged now, how many were skipped since the last.
    pub fn admit(&self, topic: K) -> Option<u64> {
        let now = Instant::now();
        let mut topics = self.0.lock();
        let lines = topics.entry(topic).or_insert(Lines {
            next_line: now,
            skipped: 0,
        });

        if now < lines.next_line {
            lines.skipped += 1;
            return None;
        }
        lines.next_line = now + INTERVAL;
        Some(mem::take(&mut lines.skipped))
    }
}
