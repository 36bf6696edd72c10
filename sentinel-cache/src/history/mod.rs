//! What has changed, and when.
//!
//! A change never searches the cache. It only notes its moment here, and an answer holds if its
//! read started after every change that bears on it. So a write costs the same whatever the cache
//! holds, and it voids reads in flight too.
//!
//! Invariant: the history is bounded, and forgetting is safe. When it forgets which lists a write
//! could change, it voids all the older lists of that type. When it forgets a subject, it voids all
//! the older answers.

mod writes;

use std::{
    hash::BuildHasher,
    mem,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use foldhash::HashMap;
use parking_lot::RwLock;
use sentinel_core::{Fingerprint, Token, Uuid, WorkspaceId, clock::wall_time};
use tokio::time::Instant;

use crate::{
    change::{Change, Write},
    ids::Ids,
    name::Name,
};
use writes::{PastWrite, WriteLog};

/// The history grows with the cache's capacity, from these sizes on.
const MIN_SUBJECTS_IN_GENERATION: usize = 14_000;
const MIN_WRITES: usize = 4096;

/// Longer durations count as this, which keeps arithmetic on instants from overflowing.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Nanoseconds since the cache was made. No two events get the same one, so they have an order.
pub(crate) type Moment = u64;

/// When a read started and for whom, which decides how long its answers hold.
#[derive(Clone, Copy)]
pub(crate) struct ReadStart {
    pub(crate) moment: Moment,
    /// The end of the TTL or of the token, whichever is first.
    pub(crate) expires: Instant,
    /// The token's `exp` in seconds. `expires` stands still while the machine is suspended.
    token_exp: u32,
    /// The token's user, so that a hit need not read the token's claims.
    pub(crate) user: UserHash,
}

/// Two users who collide have their answers voided together, which is safe.
pub(crate) type UserHash = u32;

/// A group of answers that are voided together.
#[derive(Clone, Copy, Hash)]
pub(crate) enum Subject {
    /// The decisions about one resource.
    Resource(Name, Uuid),
    /// The decisions about every resource of a type.
    Resources(Name),
    /// The lists of a type.
    Lists(Name),
    /// Those of them that have not been kept yet.
    ListsInFlight(Name),
    /// All that is known about custom roles in a workspace.
    Actions(WorkspaceId),
    /// Everything. It is used for one token at a time.
    All,
}

/// Whose answers are voided.
#[derive(Clone, Copy, Hash)]
pub(crate) enum Whose {
    Everyone,
    User(UserHash),
    Token(Fingerprint),
}

/// The hash of a subject, and of whose it is. Two that collide are voided together, which is safe.
type SubjectId = u64;

pub(crate) struct ChangeHistory {
    /// The moment zero.
    epoch: Instant,
    /// It is seeded at random, so nobody can choose ids that collide.
    hasher: foldhash::quality::RandomState,
    /// The latest moment that anything is void before. A newer answer needs no lock. It is raised
    /// before the change is noted, and under the same lock.
    latest: AtomicU64,
    state: RwLock<State>,
}

struct State {
    /// The last moment that was given out. It only rises.
    last_moment: Moment,
    /// For each subject, the moment before which its answers are void. While a write may yet be
    /// applied, that moment lies in the future. It never has more than `generation` entries.
    recent: HashMap<SubjectId, Moment>,
    /// What `recent` held when it was last full.
    older: HashMap<SubjectId, Moment>,
    generation: usize,
    /// Every answer from before this is void. It only rises.
    floor: Moment,
    writes: WriteLog,
}

impl ReadStart {
    #[inline]
    pub(crate) fn has_expired(self) -> bool {
        let token_end = UNIX_EPOCH + Duration::from_secs(self.token_exp.into());
        self.expires <= Instant::now() || token_end <= SystemTime::now()
    }
}

impl ChangeHistory {
    pub(crate) fn new(cache_capacity: usize) -> Self {
        let state = State {
            last_moment: 0,
            recent: HashMap::default(),
            older: HashMap::default(),
            generation: MIN_SUBJECTS_IN_GENERATION.max(cache_capacity / 16),
            floor: 0,
            writes: WriteLog::new(MIN_WRITES.max(cache_capacity / 50)),
        };

        Self {
            epoch: Instant::now(),
            hasher: Default::default(),
            latest: 0.into(),
            state: state.into(),
        }
    }

    /// A new moment. It is taken under the lock, so every earlier change is already noted.
    pub(crate) fn now(&self) -> Moment {
        self.next_moment(&mut self.state.write())
    }

    /// The start of a read with this token, whose answers last for at most `ttl`.
    pub(crate) fn start(&self, token: &Token, ttl: Duration) -> ReadStart {
        let now = Instant::now();
        let until_exp = |from| Some(token.expires_at()?.duration_since(from).unwrap_or_default());

        let time_left = until_exp(wall_time(now)).unwrap_or(Duration::MAX);
        let token_exp = until_exp(UNIX_EPOCH).and_then(|exp| u32::try_from(exp.as_secs()).ok());
        let user = match token.unverified_user() {
            Some(user) => self.hasher.hash_one(user),
            None => self.hasher.hash_one(token.fingerprint()),
        };

        ReadStart {
            moment: self.now(),
            expires: now + ttl.min(time_left),
            token_exp: token_exp.unwrap_or(u32::MAX),
            user: (user >> 32) as UserHash,
        }
    }

    /// Voids the answers that `change` bears on, and keeps new ones out until `hold`.
    pub(crate) fn record(&self, change: &Change, hold: Option<Instant>) {
        let mut state = self.state.write();
        let now = self.next_moment(&mut state);
        let until = hold.map_or(now, |hold| now.max(self.moment_at(hold)));
        let was_holding_all = state.floor > now;

        self.latest.fetch_max(until, SeqCst);
        match change {
            Change::Resource {
                resource_type,
                id,
                write,
            } => {
                let resource_type = resource_type.as_str().into();
                state.void(
                    self.id(Whose::Everyone, Subject::Resource(resource_type, *id)),
                    until,
                );
                self.note_for_lists(&mut state, until, resource_type, *id, *write);
            }
            Change::Token(token) => state.void(self.id(Whose::Token(*token), Subject::All), until),
            Change::Everything => state.floor = state.floor.max(until),
        }

        let held_for = Duration::from_nanos(state.floor.saturating_sub(now));
        drop(state);
        if !was_holding_all && !held_for.is_zero() {
            tracing::warn!(
                ?held_for,
                "the cache is off for a while: writes whose outcome is unknown, here or on \
                 another instance, could have changed anything"
            );
        }
    }

    /// Voids the answers about a subject whose reads started before `moment`.
    pub(crate) fn void_before(&self, moment: Moment, whose: Whose, subject: Subject) {
        let mut state = self.state.write();
        self.latest.fetch_max(moment, SeqCst);

        state.void(self.id(whose, subject), moment);
    }

    /// Voids the lists that such a write can change, if their reads started before `moment`.
    pub(crate) fn void_lists_before(
        &self,
        moment: Moment,
        resource_type: Name,
        id: Uuid,
        write: Write,
    ) {
        let mut state = self.state.write();
        self.latest.fetch_max(moment, SeqCst);

        self.note_for_lists(&mut state, moment, resource_type, id, write);
    }

    /// Whether a hold keeps every answer out just now.
    pub(crate) fn is_holding_all(&self) -> bool {
        let state = self.state.read();
        state.floor > state.last_moment.max(self.moment_at(Instant::now()))
    }

    /// Whether nothing has voided this token's answers about these subjects since `start`.
    pub(crate) fn is_unchanged(
        &self,
        start: ReadStart,
        token: Fingerprint,
        subjects: &[Subject],
    ) -> bool {
        if self.latest.load(SeqCst) <= start.moment {
            return true;
        }

        let state = self.state.read();
        let holds = |whose, subject| state.void_before(self.id(whose, subject)) <= start.moment;
        let own = Whose::Token(token);
        let holds_for_all = |&subject| {
            holds(Whose::Everyone, subject)
                && holds(Whose::User(start.user), subject)
                && holds(own, subject)
        };

        holds(own, Subject::All) && subjects.iter().all(holds_for_all)
    }

    /// Whether any write that is still remembered can have changed a list since `start`.
    ///
    /// Ask about `Subject::Lists` **afterwards**, which then covers a write that was just forgotten.
    pub(crate) fn has_list_changed(
        &self,
        start: Moment,
        resource_type: Name,
        workspace: WorkspaceId,
        ids: Option<&Ids>,
        can_change: impl Fn(Write, Uuid) -> bool,
    ) -> bool {
        if self.latest.load(SeqCst) <= start {
            return false;
        }

        let is_change = |past: &PastWrite| {
            past.resource_type == resource_type && can_change(past.write, past.id)
        };
        self.state
            .read()
            .writes
            .any_since(start, workspace, ids, is_change)
    }

    fn note_for_lists(
        &self,
        state: &mut State,
        until: Moment,
        resource_type: Name,
        id: Uuid,
        write: Write,
    ) {
        let past = PastWrite {
            at: state.last_moment,
            until,
            resource_type,
            id,
            write,
        };

        let undescribed = match write {
            Write::Unknown => Some(past),
            _ => state.writes.push(past),
        };
        if let Some(past) = undescribed {
            state.void(
                self.id(Whose::Everyone, Subject::Lists(past.resource_type)),
                past.until,
            );
        }
    }

    fn next_moment(&self, state: &mut State) -> Moment {
        state.last_moment = self.moment_at(Instant::now()).max(state.last_moment + 1);
        state.last_moment
    }

    fn moment_at(&self, time: Instant) -> Moment {
        let nanos = (time - self.epoch).as_nanos();
        nanos.try_into().unwrap_or(Moment::MAX)
    }

    fn id(&self, whose: Whose, subject: Subject) -> SubjectId {
        self.hasher.hash_one((whose, subject))
    }
}

impl State {
    fn void_before(&self, subject: SubjectId) -> Moment {
        let noted = self.recent.get(&subject).max(self.older.get(&subject));
        self.floor.max(noted.copied().unwrap_or_default())
    }

    fn void(&mut self, subject: SubjectId, before: Moment) {
        if self.recent.len() >= self.generation {
            let forgotten = self.older.drain().map(|(_, moment)| moment).max();
            self.floor = self.floor.max(forgotten.unwrap_or_default());
            mem::swap(&mut self.recent, &mut self.older);
        }

        let noted = self.recent.entry(subject).or_default();
        *noted = before.max(*noted);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOKEN: Fingerprint = [1; 16];

    fn deregister(history: &ChangeHistory, id: u128, hold: Option<Instant>) {
        let change = Change::Resource {
            resource_type: "document".into(),
            id: Uuid::from_u128(id),
            write: Write::Deregistered,
        };
        history.record(&change, hold);
    }

    fn start(history: &ChangeHistory) -> ReadStart {
        history.start(&Token::new("opaque").unwrap(), YEAR)
    }

    fn first_is_unchanged(history: &ChangeHistory, start: ReadStart) -> bool {
        history.is_unchanged(
            start,
            TOKEN,
            &[Subject::Resource("document".into(), Uuid::nil())],
        )
    }

    #[test]
    fn a_write_that_is_forgotten_still_voids_what_it_changed() {
        let history = ChangeHistory::new(1);
        let before = start(&history);
        let documents = "document".into();

        for id in 0..40_000 {
            deregister(&history, id, None);

            if id % 1000 == 0 {
                let is_the_first = |_, resource: Uuid| resource.is_nil();
                assert!(!first_is_unchanged(&history, before), "{id}");
                assert!(
                    history.has_list_changed(
                        before.moment,
                        documents,
                        Uuid::nil().into(),
                        None,
                        is_the_first
                    ) || !history.is_unchanged(before, TOKEN, &[Subject::Lists(documents)])
                );
            }
        }

        assert!(first_is_unchanged(&history, start(&history)));
        let state = history.state.read();
        assert!(state.recent.len() + state.older.len() <= 2 * MIN_SUBJECTS_IN_GENERATION);
        assert_eq!(state.writes.largest_part(), MIN_WRITES);
    }

    #[tokio::test(start_paused = true)]
    async fn a_hold_that_is_forgotten_still_lasts_to_its_end() {
        let history = ChangeHistory::new(1);
        deregister(&history, 0, Some(Instant::now() + YEAR));

        (1..40_000).for_each(|id| deregister(&history, id, None));
        assert!(!first_is_unchanged(&history, start(&history)) && history.is_holding_all());

        tokio::time::advance(YEAR).await;
        assert!(first_is_unchanged(&history, start(&history)) && !history.is_holding_all());
    }

    #[test]
    fn an_answer_ends_with_its_token_though_the_monotonic_clock_stood_still() {
        let before_suspension = start(&ChangeHistory::new(1));
        assert!(!before_suspension.has_expired());

        assert!(
            ReadStart {
                token_exp: 1_000_000,
                ..before_suspension
            }
            .has_expired()
        );
    }
}
