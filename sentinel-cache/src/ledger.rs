//! What has changed since an answer was asked for.
//!
//! An answer depends on two *subjects*: its token, and its target, which is a resource, a type's
//! lists or a workspace's actions. A read starts by putting both under watch. A write takes its
//! subjects off the watch list.
//!
//! Invariant: an answer holds only while both its subjects have been watched without a break since
//! its read started. So a write costs the same whatever the cache holds, leaves nothing behind, and
//! also voids reads in flight. A watch that is evicted only costs a miss.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash},
    num::NonZeroU64,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use cached::ShardedLruCache;
use compact_str::CompactString;
use parking_lot::Mutex;
use sentinel_core::{Fingerprint, Result, Uuid, WorkspaceId};
use tokio::time::Instant;

use crate::{
    key::{Key, Question},
    lru::lru,
};

/// With more subjects than this on hold, as in an outage, everything is put on hold.
const MAX_HOLDS: usize = 4096;

/// Longer durations count as this, which keeps arithmetic on instants from overflowing.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// A count of changes. It orders reads against writes.
pub(crate) type Stamp = u64;

/// What an invalidation drops.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// A resource's decisions, and the lists of its type.
    Resource(CompactString, Uuid),
    Token(Fingerprint),
    Everything,
}

#[derive(Hash)]
enum Subject<'a> {
    Token(Fingerprint),
    Resource(&'a str, Uuid),
    Lists(&'a str),
    Actions(WorkspaceId),
}

/// The hash of a subject. Two that collide share their invalidations, which is safe.
type SubjectId = NonZeroU64;

struct Subjects {
    token: SubjectId,
    target: SubjectId,
}

pub(crate) struct Ledger {
    hasher: foldhash::quality::RandomState,
    /// Since when each subject has been watched.
    watched: ShardedLruCache<SubjectId, Stamp>,
    /// Nothing that was asked before this holds.
    floor: AtomicU64,
    /// This lock orders all watching and forgetting. A hit does not take it.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    now: Stamp,
    /// Until when each subject must not be watched, as a write to it may yet be applied.
    holds: HashMap<SubjectId, Instant>,
    hold_on_everything: Option<Instant>,
}

impl Ledger {
    /// A ledger for this many answers.
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        // A target for each answer, and some room for their tokens.
        let watches = capacity.saturating_add(capacity / 8 + 2);

        Ok(Self {
            hasher: Default::default(),
            watched: lru(watches)?,
            floor: 0.into(),
            state: Mutex::default(),
        })
    }

    /// Starts a read. Subjects on hold stay unwatched, so their answers are never kept.
    pub(crate) fn watch(&self, keys: &[Key]) -> Stamp {
        let mut state = self.state.lock();
        let stamp = state.now;
        let time = Instant::now();

        for key in keys {
            let Subjects { token, target } = self.subjects(key);

            for subject in [token, target] {
                if state.is_on_hold(subject, time) {
                    self.watched.delete(&subject);
                    // A watch that starts when the hold ends must not vouch for this read.
                    state.now = stamp + 1;
                } else {
                    self.watched.get_or_set_with(subject, || stamp);
                }
            }
        }
        stamp
    }

    /// Whether nothing that `key` depends on has changed since its read got this stamp.
    pub(crate) fn is_unchanged(&self, key: &Key, stamp: Stamp) -> bool {
        let Subjects { token, target } = self.subjects(key);
        let was_watched = |subject| {
            self.watched
                .get(&subject)
                .is_some_and(|since| since <= stamp)
        };

        self.floor.load(SeqCst) <= stamp && was_watched(token) && was_watched(target)
    }

    /// Voids the answers that `change` bears on, and keeps new ones out until `hold`.
    pub(crate) fn apply(&self, change: &Change, hold: Option<Instant>) {
        match change {
            Change::Resource(kind, id) => {
                let resource = self.id(Subject::Resource(kind, *id));
                let lists = self.id(Subject::Lists(kind));
                self.forget(&[resource, lists], hold);
            }
            Change::Token(token) => self.forget(&[self.id(Subject::Token(*token))], hold),
            Change::Everything => self.forget_everything(hold),
        }
    }

    /// Voids every token's answers about what `key` asks about.
    pub(crate) fn forget_target(&self, key: &Key) {
        self.forget(&[self.subjects(key).target], None);
    }

    fn forget(&self, subjects: &[SubjectId], hold: Option<Instant>) {
        let mut state = self.state.lock();
        state.now += 1;

        for subject in subjects {
            self.watched.delete(subject);
            if let Some(until) = hold {
                state.hold(*subject, until);
            }
        }
    }

    fn forget_everything(&self, hold: Option<Instant>) {
        let mut state = self.state.lock();
        state.now += 1;
        state.hold_on_everything = state.hold_on_everything.max(hold);

        self.floor.store(state.now, SeqCst);
    }

    fn subjects(&self, key: &Key) -> Subjects {
        let target = match &key.question {
            Question::Can { kind, id, .. } => Subject::Resource(kind, *id),
            Question::Accessible { kind, .. } => Subject::Lists(kind),
            Question::CheckAction { workspace, .. } | Question::UserActions { workspace } => {
                Subject::Actions(*workspace)
            }
        };

        Subjects {
            token: self.id(Subject::Token(key.token)),
            target: self.id(target),
        }
    }

    fn id(&self, subject: Subject<'_>) -> SubjectId {
        NonZeroU64::new(self.hasher.hash_one(subject)).unwrap_or(NonZeroU64::MIN)
    }
}

impl State {
    fn is_on_hold(&self, subject: SubjectId, time: Instant) -> bool {
        let own_hold = self.holds.get(&subject).copied();
        let longest = own_hold.max(self.hold_on_everything);

        longest.is_some_and(|until| time < until)
    }

    fn hold(&mut self, subject: SubjectId, until: Instant) {
        if self.holds.len() >= MAX_HOLDS {
            self.make_room();
        }

        let held = self.holds.entry(subject).or_insert(until);
        *held = until.max(*held);
    }

    /// Frees at least half of the room, so that this sweep stays rare.
    fn make_room(&mut self) {
        let time = Instant::now();
        self.holds.retain(|_, until| time < *until);

        if self.holds.len() > MAX_HOLDS / 2 {
            let longest = self.holds.drain().map(|(_, until)| until).max();
            self.hold_on_everything = self.hold_on_everything.max(longest);
        }
    }
}

#[cfg(test)]
mod tests {
    use sentinel_core::Action;

    use super::*;

    fn change(id: u128) -> Change {
        Change::Resource("document".into(), Uuid::from_u128(id))
    }

    /// About the resource of `change(0)`.
    fn key(token: u8) -> Key {
        let question = Question::Can {
            service: None,
            kind: "document".into(),
            id: Uuid::nil(),
            action: Action::View,
        };
        Key {
            token: [token; 16],
            question,
        }
    }

    fn may_be_kept(ledger: &Ledger) -> bool {
        let stamp = ledger.watch(&[key(0)]);
        ledger.is_unchanged(&key(0), stamp)
    }

    #[tokio::test(start_paused = true)]
    async fn bookkeeping_does_not_grow_with_writes() {
        let ledger = Ledger::new(100).unwrap();

        (0..20_000).for_each(|id| ledger.apply(&change(id), None));
        assert!(ledger.watched.is_empty() && ledger.state.lock().holds.is_empty());

        let until = Instant::now() + Duration::from_secs(30);
        (0..20_000).for_each(|id| ledger.apply(&change(id), Some(until)));
        assert!(ledger.state.lock().holds.len() <= MAX_HOLDS);
        assert!(!may_be_kept(&ledger), "a hold was lost");
    }

    #[test]
    fn a_hold_on_everything_covers_what_was_watched_before() {
        let ledger = Ledger::new(100).unwrap();
        assert!(may_be_kept(&ledger));

        ledger.apply(&Change::Everything, Some(Instant::now() + YEAR));

        assert!(!may_be_kept(&ledger));
    }

    #[test]
    fn an_evicted_watch_cannot_hide_a_write() {
        let ledger = Ledger::new(2).unwrap();
        let stamp = ledger.watch(&[key(0)]);

        ledger.watch(&Vec::from_iter((1..10).map(key)));
        ledger.apply(&change(0), None);
        ledger.watch(&[key(0)]);

        assert!(!ledger.is_unchanged(&key(0), stamp));
    }
}
