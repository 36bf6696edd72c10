//! What is void, and since when.
//!
//! A change never searches the cache. It only notes its moment here, and an answer holds if its
//! read started after every note that bears on it. So a write costs the same whatever the cache
//! holds, and it voids reads in flight too.
//!
//! Invariant: the history is bounded, and losing a note is safe. When it loses which lists a write
//! could change, it voids all the older lists of that type, in the write's workspace if it has just
//! one. When it loses a note on one resource, it voids all the older decisions about resources. When
//! it loses any other, it voids all the older answers.

use std::{hash::BuildHasher, mem, sync::atomic::Ordering::SeqCst, time::Duration};

use foldhash::HashMap;
use sentinel_core::{Fingerprint, Token, Uuid, WorkspaceId};
use tokio::time::Instant;

use super::{
    change::{Change, Reader, Write, can_change},
    write_log::{PastWrite, WriteLog},
};
use crate::{
    kept::{KeptList, Moment, Stamp, UserHash},
    key::{Name, Topic},
};

/// The history grows with the cache's capacity, from these sizes on.
const MIN_GROUPS_IN_GENERATION: usize = 14_000;
const MIN_WRITES: usize = 4096;

/// A group of answers that are voided together.
#[derive(Clone, Copy, Hash)]
enum AnswerGroup {
    /// The decisions about one resource.
    Resource(Name, Uuid),
    /// The decisions about every resource of a type.
    Resources(Name),
    /// The lists of a type.
    Lists(Name),
    /// The lists of a type in one workspace.
    ListsIn(Name, WorkspaceId),
    /// All that is known about custom roles in a workspace.
    Actions(WorkspaceId),
    /// All that a token was told.
    Token(Fingerprint),
}

/// Whose answers are voided.
#[derive(Clone, Copy, Hash)]
enum Whose {
    Everyone,
    User(UserHash),
}

/// The hash of a group, and of whose it is. Two that collide are voided together, which is safe.
type GroupHash = u64;

pub(super) struct History {
    /// The moment zero.
    epoch: Instant,
    /// It is seeded at random, so nobody can choose ids that collide.
    hasher: foldhash::quality::RandomState,
    /// The last moment that was given out. It only rises.
    last_moment: Moment,
    /// The latest moment that anything is void before.
    latest: Moment,
    /// The notes on single resources. Any user can make these without end, so they are kept apart,
    /// where they push out nothing that a list depends on.
    on_resources: Notes,
    /// Every answer depends on one of these, so their floor holds for all.
    on_the_rest: Notes,
    writes: WriteLog,
}

/// For each group, the moment before which its answers are void. While a write may yet be applied,
/// that moment lies in the future.
#[derive(Default)]
struct Notes {
    /// It never has more than `generation` entries.
    recent: HashMap<GroupHash, Moment>,
    /// What `recent` held when it was last full.
    older: HashMap<GroupHash, Moment>,
    generation: usize,
    /// It counts as a note on every group, and covers those that were lost. It only rises.
    floor: Moment,
}

impl Notes {
    fn set(&mut self, group: GroupHash, before: Moment) {
        if self.recent.len() >= self.generation {
            let lost = self.older.drain().map(|(_, moment)| moment).max();
            self.floor = self.floor.max(lost.unwrap_or_default());
            mem::swap(&mut self.recent, &mut self.older);
        }

        let noted = self.recent.entry(group).or_default();
        *noted = before.max(*noted);
    }

    fn get(&self, group: GroupHash) -> Moment {
        let noted = self.recent.get(&group).max(self.older.get(&group));
        self.floor.max(noted.copied().unwrap_or_default())
    }
}

impl History {
    pub(super) fn new(cache_capacity: usize) -> Self {
        let notes = || Notes {
            generation: MIN_GROUPS_IN_GENERATION.max(cache_capacity / 16),
            ..Notes::default()
        };

        Self {
            epoch: Instant::now(),
            hasher: Default::default(),
            last_moment: 0,
            latest: 0,
            on_resources: notes(),
            on_the_rest: notes(),
            writes: WriteLog::new(MIN_WRITES.max(cache_capacity / 50)),
        }
    }

    pub(super) fn next_moment(&mut self) -> Moment {
        self.last_moment = self.moment_at(Instant::now()).max(self.last_moment + 1);
        self.last_moment
    }

    pub(super) fn latest(&self) -> Moment {
        self.latest
    }

    /// How much longer a hold keeps every decision about a resource out.
    pub(super) fn holds_all_for(&self) -> Duration {
        let floor = self.on_resources.floor.max(self.on_the_rest.floor);
        if floor <= self.last_moment {
            return Duration::ZERO;
        }
        Duration::from_nanos(floor.saturating_sub(self.moment_at(Instant::now())))
    }

    /// Voids the answers that `change` bears on, and keeps new ones out until `hold`.
    pub(super) fn void_for_everyone(&mut self, change: &Change, hold: Option<Instant>) {
        let now = self.next_moment();
        let until = hold.map_or(now, |hold| now.max(self.moment_at(hold)));
        let mut void = |group| self.void(Whose::Everyone, group, until);

        match change {
            Change::Resource {
                resource_type,
                id,
                write,
                lists_in,
            } => {
                let resource_type = resource_type.as_str().into();
                void(AnswerGroup::Resource(resource_type, *id));

                self.log(PastWrite {
                    at: now,
                    until,
                    resource_type,
                    id: *id,
                    write: *write,
                    lists_in: *lists_in,
                });
            }
            Change::Token(token) => void(AnswerGroup::Token(*token)),
            Change::Everything => self.on_the_rest.floor = self.on_the_rest.floor.max(until),
        }
        self.latest = self.latest.max(until);
    }

    /// Voids a user's answers on these topics, under all their tokens. A resource's topic includes
    /// the lists of its type, since each of them says something about it.
    pub(super) fn void_for_user(&mut self, user: UserHash, topics: &[Topic]) {
        let now = self.next_moment();
        let mut void = |group| self.void(Whose::User(user), group, now);

        for &topic in topics {
            match topic {
                Topic::Resource(name, id) if topics.len() == 1 => {
                    void(AnswerGroup::Resource(name, id));
                    void(AnswerGroup::Lists(name));
                }
                // A note for each item of a `check` would fill the history.
                Topic::Resource(name, _) | Topic::List(name, ..) => {
                    void(AnswerGroup::Resources(name));
                    void(AnswerGroup::Lists(name));
                }
                Topic::Actions(workspace) => void(AnswerGroup::Actions(workspace)),
            }
        }
        self.latest = self.latest.max(now);
    }

    /// Whether nothing that holds for everyone has voided this token's answer on `topic`. `list` is
    /// the answer, if it is a list that has arrived.
    pub(super) fn spares(
        &self,
        token: &Token,
        stamp: Stamp,
        topic: Topic,
        list: Option<&KeptList>,
    ) -> bool {
        let of_token = self.void_before(Whose::Everyone, AnswerGroup::Token(token.fingerprint()));
        if of_token.max(self.topic_void_before(Whose::Everyone, topic)) > stamp.moment {
            return false;
        }
        let Topic::List(name, workspace, action) = topic else {
            return true;
        };

        // The token's claims are read only if there has been a write that may bear on the list.
        let ids = list.map(|list| &list.ids);
        let is_change = |past: &PastWrite| {
            let reader = || Reader::new(token, workspace, action);
            past.resource_type == name
                && past.lists_in.is_none_or(|only| only == workspace)
                && can_change(past.write, reader(), ids.map(|ids| ids.contains(past.id)))
        };

        list.is_some_and(KeptList::is_bare_full_access)
            || !self
                .writes
                .any_since(stamp.moment, workspace, ids, is_change)
    }

    /// Likewise, whether no fresh answer of its own user has voided it.
    pub(super) fn user_spares(&self, stamp: Stamp, topic: Topic, list: Option<&KeptList>) -> bool {
        let confirmed = list.map_or(0, |list| list.confirmed.load(SeqCst));
        self.topic_void_before(Whose::User(stamp.user), topic) <= stamp.moment.max(confirmed)
    }

    fn topic_void_before(&self, whose: Whose, topic: Topic) -> Moment {
        let noted = |group| self.void_before(whose, group);

        match topic {
            Topic::Resource(name, id) => {
                noted(AnswerGroup::Resource(name, id)).max(noted(AnswerGroup::Resources(name)))
            }
            Topic::List(name, workspace, _) => {
                noted(AnswerGroup::Lists(name)).max(noted(AnswerGroup::ListsIn(name, workspace)))
            }
            Topic::Actions(workspace) => noted(AnswerGroup::Actions(workspace)),
        }
    }

    fn log(&mut self, past: PastWrite) {
        let undescribed = match past.write {
            Write::Unknown => Some(past),
            _ => self.writes.push(past),
        };

        if let Some(past) = undescribed {
            let lists = match past.lists_in {
                Some(workspace) => AnswerGroup::ListsIn(past.resource_type, workspace),
                None => AnswerGroup::Lists(past.resource_type),
            };
            self.void(Whose::Everyone, lists, past.until);
        }
    }

    fn void(&mut self, whose: Whose, group: AnswerGroup, before: Moment) {
        let id = self.id(whose, group);

        match group {
            AnswerGroup::Resource(..) => self.on_resources.set(id, before),
            _ => self.on_the_rest.set(id, before),
        }
    }

    fn void_before(&self, whose: Whose, group: AnswerGroup) -> Moment {
        let id = self.id(whose, group);

        match group {
            AnswerGroup::Resource(..) => self.on_resources.get(id),
            _ => self.on_the_rest.get(id),
        }
    }

    fn moment_at(&self, time: Instant) -> Moment {
        let nanos = (time - self.epoch).as_nanos();
        nanos.try_into().unwrap_or(Moment::MAX)
    }

    fn id(&self, whose: Whose, group: AnswerGroup) -> GroupHash {
        self.hasher.hash_one((whose, group))
    }
}

#[cfg(test)]
mod tests {
    use sentinel_core::Action;

    use super::*;
    use crate::options::YEAR;

    fn deregister(history: &mut History, id: u128, hold: Option<Instant>) {
        let change = Change::Resource {
            resource_type: "document".into(),
            id: Uuid::from_u128(id),
            write: Write::Deregistered,
            lists_in: None,
        };
        history.void_for_everyone(&change, hold);
    }

    fn stamp(history: &mut History) -> Stamp {
        Stamp {
            moment: history.next_moment(),
            expires: Instant::now(),
            token_exp: 0,
            user: 0,
        }
    }

    /// Whether the decisions about the first document hold, and whether its type's lists do.
    fn spared(history: &History, stamp: Stamp) -> [bool; 2] {
        let token = Token::new("opaque").unwrap();
        let first = Topic::Resource("document".into(), Uuid::nil());
        let list = Topic::List("document".into(), Uuid::nil().into(), Action::View);

        [first, list].map(|topic| history.spares(&token, stamp, topic, None))
    }

    #[test]
    fn a_write_whose_note_is_lost_still_voids_what_it_changed() {
        let mut history = History::new(1);
        let before = stamp(&mut history);
        deregister(&mut history, 0, None);

        for id in 1..40_000 {
            // These change no list of documents.
            let change = Change::Resource {
                resource_type: "folder".into(),
                id: Uuid::from_u128(id),
                write: Write::Deregistered,
                lists_in: None,
            };
            history.void_for_everyone(&change, None);

            if id % 1000 == 0 {
                assert_eq!(spared(&history, before), [false; 2], "{id}");
            }
        }

        let after = stamp(&mut history);
        assert_eq!(spared(&history, after), [true; 2]);
        let Notes { recent, older, .. } = &history.on_resources;
        assert!(recent.len() + older.len() <= 2 * MIN_GROUPS_IN_GENERATION);
        assert_eq!(history.writes.largest_part(), MIN_WRITES);
    }

    #[tokio::test(start_paused = true)]
    async fn lost_writes_of_one_workspace_void_its_own_lists_and_no_others() {
        for hold in [None, Some(Instant::now() + YEAR)] {
            for (workspace, are_lists_spared) in [(Uuid::nil(), false), (Uuid::max(), true)] {
                let mut history = History::new(1);
                let before = stamp(&mut history);

                for id in 0..40_000 {
                    // Only the first is about a document, and the log soon loses it.
                    let change = Change::Resource {
                        resource_type: if id == 0 { "document" } else { "folder" }.into(),
                        id: Uuid::from_u128(id),
                        write: Write::NotFound,
                        lists_in: Some(workspace.into()),
                    };
                    history.void_for_everyone(&change, hold);
                }

                assert_eq!(spared(&history, before), [false, are_lists_spared]);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_hold_whose_note_is_lost_still_lasts_to_its_end() {
        let mut history = History::new(1);
        deregister(&mut history, 0, Some(Instant::now() + YEAR));
        (1..40_000).for_each(|id| deregister(&mut history, id, None));

        let during = stamp(&mut history);
        assert_eq!(spared(&history, during), [false; 2]);
        assert_eq!(history.holds_all_for(), YEAR);

        tokio::time::advance(YEAR).await;
        let after = stamp(&mut history);
        assert_eq!(spared(&history, after), [true; 2]);
        assert!(history.holds_all_for().is_zero());
    }
}
