//! What has changed since an answer was asked for.
//!
//! An answer depends on two *subjects*: its token, and its resource or its type's lists. A read
//! starts by putting them under watch, and its answer holds while they stay there. A write takes
//! its subjects off the watch list. So a write costs the same whatever the cache holds, leaves
//! nothing behind, and also voids reads in flight. A watch that is evicted only costs a miss.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash},
    num::NonZeroU64,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use cached::ShardedLruCache;
use compact_str::CompactString;
use parking_lot::Mutex;
use sentinel_core::{Fingerprint, Result, Uuid};
use tokio::time::Instant;

use crate::store::lru;

/// With more subjects than this on hold, as in an outage, everything is put on hold.
const MAX_HOLDS: usize = 4096;

/// A count of changes. It orders reads against writes.
pub(crate) type Stamp = u64;

/// The hash of a subject. Two that collide share their invalidations, which is safe.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Subject(NonZeroU64);

/// What an invalidation drops.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// A resource's decisions, and the lists of its type.
    Resource(CompactString, Uuid),
    Token(Fingerprint),
    Everything,
}

pub(crate) struct Ledger {
    hasher: foldhash::quality::RandomState,
    clock: AtomicU64,
    /// Nothing that was asked before this holds.
    floor: AtomicU64,
    /// Since when each subject has been watched without a change.
    watched: ShardedLruCache<Subject, Stamp>,
    /// Also the lock that orders all watching and forgetting. Validation takes no part in it.
    holds: Mutex<Holds>,
}

/// Until when subjects must not be watched, as a write to them may yet be applied.
#[derive(Default)]
struct Holds {
    each: HashMap<Subject, Instant>,
    all: Option<Instant>,
}

impl Ledger {
    /// A ledger for this many answers.
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        Ok(Self {
            hasher: Default::default(),
            clock: 0.into(),
            floor: 0.into(),
            // A resource for each answer, and some room for their tokens.
            watched: lru(capacity.saturating_add(capacity / 8 + 2))?,
            holds: Mutex::default(),
        })
    }

    pub(crate) fn resource(&self, kind: &str, id: Uuid) -> Subject {
        self.subject((0u8, kind, id))
    }

    pub(crate) fn lists(&self, kind: &str) -> Subject {
        self.subject((1u8, kind))
    }

    pub(crate) fn token(&self, token: Fingerprint) -> Subject {
        self.subject((2u8, token))
    }

    /// An answer that was valid at this stamp still is: nothing at all has changed.
    #[inline]
    pub(crate) fn now(&self) -> Stamp {
        self.clock.load(SeqCst)
    }

    /// Whether these subjects were watched, and have not changed, ever since `stamp`.
    pub(crate) fn unchanged_since(&self, stamp: Stamp, subjects: [Subject; 2]) -> bool {
        let is_watched = |subject| {
            self.watched
                .get(subject)
                .is_some_and(|since| since <= stamp)
        };
        self.floor.load(SeqCst) <= stamp && subjects.iter().all(is_watched)
    }

    /// Starts a read. Subjects on hold stay unwatched, so their answers are never kept.
    pub(crate) fn watch(&self, subjects: impl IntoIterator<Item = Subject>) -> Stamp {
        let holds = self.holds.lock();
        let (stamp, time) = (self.now(), Instant::now());
        for subject in subjects {
            if holds
                .all
                .max(holds.each.get(&subject).copied())
                .is_some_and(|until| time < until)
            {
                self.watched.delete(&subject);
                // A watch that starts when the hold ends must not vouch for this read.
                self.clock.store(stamp + 1, SeqCst);
            } else {
                self.watched.get_or_set_with(subject, || stamp);
            }
        }
        stamp
    }

    /// Voids the answers that `change` bears on, and keeps new ones out until `hold`.
    pub(crate) fn apply(&self, change: &Change, hold: Option<Instant>) {
        match change {
            Change::Resource(kind, id) => {
                self.forget(Some(&[self.resource(kind, *id), self.lists(kind)]), hold);
            }
            Change::Token(token) => self.forget(Some(&[self.token(*token)]), hold),
            Change::Everything => self.forget(None, hold),
        }
    }

    /// `None` stands for every subject.
    pub(crate) fn forget(&self, subjects: Option<&[Subject]>, hold: Option<Instant>) {
        let mut holds = self.holds.lock();
        let next = self.now() + 1;
        match subjects {
            Some(subjects) => subjects.iter().for_each(|subject| {
                self.watched.delete(subject);
                holds.add(*subject, hold);
            }),
            None => {
                self.floor.store(next, SeqCst);
                holds.all = holds.all.max(hold);
            }
        }
        // Last, so that whoever sees the new stamp also sees what it stands for.
        self.clock.store(next, SeqCst);
    }

    fn subject(&self, what: impl Hash) -> Subject {
        Subject(NonZeroU64::new(self.hasher.hash_one(what)).unwrap_or(NonZeroU64::MIN))
    }
}

impl Holds {
    fn add(&mut self, subject: Subject, hold: Option<Instant>) {
        let Some(until) = hold else { return };
        if self.each.len() >= MAX_HOLDS {
            let time = Instant::now();
            self.each.retain(|_, until| time < *until);
            // Clearing at half keeps the cost of the sweep above constant for each write.
            if self.each.len() > MAX_HOLDS / 2 {
                self.all = self
                    .all
                    .max(self.each.drain().map(|(_, until)| until).max());
            }
        }
        let held = self.each.entry(subject).or_insert(until);
        *held = until.max(*held);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn change(id: u128) -> Change {
        Change::Resource("document".into(), Uuid::from_u128(id))
    }

    #[tokio::test(start_paused = true)]
    async fn bookkeeping_does_not_grow_with_writes() {
        let ledger = Ledger::new(100).unwrap();
        (0..20_000).for_each(|id| ledger.apply(&change(id), None));
        assert_eq!(
            (ledger.watched.len(), ledger.holds.lock().each.len()),
            (0, 0)
        );

        let until = Instant::now() + Duration::from_secs(30);
        (0..20_000).for_each(|id| ledger.apply(&change(id), Some(until)));
        assert!(ledger.holds.lock().each.len() <= MAX_HOLDS);
        let first = [
            ledger.resource("document", Uuid::nil()),
            ledger.token([0; 16]),
        ];
        assert!(
            !ledger.unchanged_since(ledger.watch(first), first),
            "a hold was lost"
        );
    }

    #[test]
    fn a_hold_on_everything_covers_what_was_watched_before() {
        let ledger = Ledger::new(100).unwrap();
        let subjects = [
            ledger.resource("document", Uuid::nil()),
            ledger.token([0; 16]),
        ];
        ledger.watch(subjects);
        ledger.apply(
            &Change::Everything,
            Some(Instant::now() + Duration::from_secs(3600)),
        );
        assert!(!ledger.unchanged_since(ledger.watch(subjects), subjects));
    }

    #[test]
    fn an_evicted_watch_cannot_hide_a_write() {
        let ledger = Ledger::new(2).unwrap();
        let subjects = [
            ledger.resource("document", Uuid::nil()),
            ledger.token([0; 16]),
        ];
        let stamp = ledger.watch(subjects);
        ledger.watch((1..10).map(|other| ledger.token([other; 16])));
        ledger.apply(&change(0), None);
        ledger.watch(subjects);
        assert!(!ledger.unchanged_since(stamp, subjects));
    }
}
