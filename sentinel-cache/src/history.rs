//! What has changed, and when.
//!
//! A change never searches the cache. It only notes its moment here, and an answer holds if its
//! read started after every change that bears on it. So a write costs the same whatever the cache
//! holds, and it voids reads in flight too.
//!
//! Invariant: the history is bounded, and what it forgets is merged into something that voids more.

use std::{
    collections::VecDeque,
    hash::BuildHasher,
    mem,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::RwLock;
use sentinel_core::{Fingerprint, Uuid, WorkspaceId};
use tokio::time::Instant;

use crate::change::{Change, Write};

/// Between this many subjects and twice as many are remembered one by one.
const SUBJECTS_IN_GENERATION: usize = 14_000;
/// This many writes are remembered well enough to spare lists.
const MAX_WRITES: usize = 4096;

/// Longer durations count as this, which keeps arithmetic on instants from overflowing.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Nanoseconds since the cache was made. No two events get the same one, so they have an order.
pub(crate) type Moment = u64;

/// A group of answers that are voided together.
#[derive(Clone, Copy, Hash)]
pub(crate) enum Subject<'a> {
    /// The decisions about one resource.
    Resource(&'a str, Uuid),
    /// The decisions about every resource of a type.
    Resources(&'a str),
    /// The lists of a type.
    Lists(&'a str),
    /// All that is known about custom roles in a workspace.
    Actions(WorkspaceId),
    /// Everything. It is used for one token at a time.
    All,
}

/// Whose answers are voided.
#[derive(Clone, Copy, Hash)]
pub(crate) enum Whose {
    Everyone,
    Token(Fingerprint),
}

/// The hash of a subject, and of whose it is. Two that collide are voided together, which is safe.
type SubjectId = u64;

pub(crate) struct ChangeHistory {
    epoch: Instant,
    hasher: foldhash::quality::RandomState,
    /// The latest moment that anything is void before. A newer answer needs no lock.
    latest: AtomicU64,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    last_moment: Moment,
    /// For each subject, the moment before which its answers are void. While a write may yet be
    /// applied, that moment lies in the future.
    recent: HashMap<SubjectId, Moment>,
    /// What `recent` held when it was last full.
    older: HashMap<SubjectId, Moment>,
    /// Every answer from before this is void.
    floor: Moment,
    /// Oldest first.
    writes: VecDeque<PastWrite>,
}

struct PastWrite {
    at: Moment,
    /// The lists of the resource's type.
    lists: SubjectId,
    resource: Uuid,
    write: Write,
}

impl ChangeHistory {
    pub(crate) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            hasher: Default::default(),
            latest: 0.into(),
            state: RwLock::default(),
        }
    }

    /// A new moment. It is taken under the lock, so every earlier change is already noted.
    pub(crate) fn now(&self) -> Moment {
        self.next_moment(&mut self.state.write())
    }

    /// Voids the answers that `change` bears on, and keeps new ones out until `hold`.
    pub(crate) fn record(&self, change: &Change, hold: Option<Instant>) {
        let mut state = self.state.write();
        let now = self.next_moment(&mut state);
        let until = hold.map_or(now, |hold| now.max(self.moment_at(hold)));
        self.latest.fetch_max(until, SeqCst);

        match change {
            Change::Resource {
                resource_type,
                id,
                write,
            } => {
                let resource = self.id(Whose::Everyone, Subject::Resource(resource_type, *id));
                let lists = self.id(Whose::Everyone, Subject::Lists(resource_type));
                state.void(resource, until);

                if *write == Write::Unknown || until > now {
                    return state.void(lists, until);
                }
                state.remember(PastWrite {
                    at: now,
                    lists,
                    resource: *id,
                    write: *write,
                });
            }
            Change::Token(token) => state.void(self.id(Whose::Token(*token), Subject::All), until),
            Change::Everything => state.floor = state.floor.max(until),
        }
    }

    /// Voids the answers about a subject whose reads started before `moment`.
    pub(crate) fn void_before(&self, moment: Moment, whose: Whose, subject: Subject<'_>) {
        let mut state = self.state.write();
        self.latest.fetch_max(moment, SeqCst);

        state.void(self.id(whose, subject), moment);
    }

    /// Whether nothing has voided this token's answers about these subjects since `start`.
    pub(crate) fn is_unchanged(
        &self,
        start: Moment,
        token: Fingerprint,
        subjects: &[Subject<'_>],
    ) -> bool {
        if self.latest.load(SeqCst) <= start {
            return true;
        }

        let state = self.state.read();
        let holds = |whose, subject| state.void_before(self.id(whose, subject)) <= start;
        let own = Whose::Token(token);

        holds(own, Subject::All)
            && subjects
                .iter()
                .all(|&subject| holds(Whose::Everyone, subject) && holds(own, subject))
    }

    /// Whether a list of this type still holds, given which writes can change it.
    pub(crate) fn is_list_unchanged(
        &self,
        start: Moment,
        token: Fingerprint,
        resource_type: &str,
        can_change: impl Fn(Write, Uuid) -> bool,
    ) -> bool {
        let lists = self.id(Whose::Everyone, Subject::Lists(resource_type));

        let state = self.state.read();
        let newest_first = state.writes.iter().rev();
        let is_changed = newest_first
            .take_while(|past| past.at > start)
            .any(|past| past.lists == lists && can_change(past.write, past.resource));
        drop(state);

        // This comes second, so that a write which leaves the log in between is seen here.
        !is_changed && self.is_unchanged(start, token, &[Subject::Lists(resource_type)])
    }

    fn next_moment(&self, state: &mut State) -> Moment {
        state.last_moment = self.moment_at(Instant::now()).max(state.last_moment + 1);
        state.last_moment
    }

    fn moment_at(&self, time: Instant) -> Moment {
        let nanos = (time - self.epoch).as_nanos();
        nanos.try_into().unwrap_or(Moment::MAX)
    }

    fn id(&self, whose: Whose, subject: Subject<'_>) -> SubjectId {
        self.hasher.hash_one((whose, subject))
    }
}

impl State {
    fn void_before(&self, subject: SubjectId) -> Moment {
        let noted = self.recent.get(&subject).max(self.older.get(&subject));
        self.floor.max(noted.copied().unwrap_or_default())
    }

    fn void(&mut self, subject: SubjectId, before: Moment) {
        if self.recent.len() >= SUBJECTS_IN_GENERATION {
            let forgotten = self.older.drain().map(|(_, moment)| moment).max();
            self.floor = self.floor.max(forgotten.unwrap_or_default());
            mem::swap(&mut self.recent, &mut self.older);
        }

        let noted = self.recent.entry(subject).or_default();
        *noted = before.max(*noted);
    }

    fn remember(&mut self, write: PastWrite) {
        if self.writes.len() == MAX_WRITES
            && let Some(forgotten) = self.writes.pop_front()
        {
            self.void(forgotten.lists, forgotten.at);
        }
        self.writes.push_back(write);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOKEN: Fingerprint = [1; 16];
    const FIRST: Subject<'_> = Subject::Resource("document", Uuid::nil());

    fn deregister(history: &ChangeHistory, id: u128, hold: Option<Instant>) {
        let change = Change::Resource {
            resource_type: "document".into(),
            id: Uuid::from_u128(id),
            write: Write::Deregistered,
        };
        history.record(&change, hold);
    }

    #[test]
    fn a_write_that_is_forgotten_still_voids_what_it_changed() {
        let history = ChangeHistory::new();
        let start = history.now();

        for id in 0..40_000 {
            deregister(&history, id, None);

            if id % 1000 == 0 {
                let is_the_first = |_, resource: Uuid| resource.is_nil();
                assert!(!history.is_unchanged(start, TOKEN, &[FIRST]), "{id}");
                assert!(!history.is_list_unchanged(start, TOKEN, "document", is_the_first));
            }
        }

        assert!(history.is_unchanged(history.now(), TOKEN, &[FIRST]));
        let state = history.state.read();
        assert!(state.recent.len() + state.older.len() <= 2 * SUBJECTS_IN_GENERATION);
        assert_eq!(state.writes.len(), MAX_WRITES);
    }

    #[tokio::test(start_paused = true)]
    async fn a_hold_that_is_forgotten_still_lasts_to_its_end() {
        let history = ChangeHistory::new();
        deregister(&history, 0, Some(Instant::now() + YEAR));

        (1..40_000).for_each(|id| deregister(&history, id, None));
        assert!(!history.is_unchanged(history.now(), TOKEN, &[FIRST]));

        tokio::time::advance(YEAR).await;
        assert!(history.is_unchanged(history.now(), TOKEN, &[FIRST]));
    }
}
