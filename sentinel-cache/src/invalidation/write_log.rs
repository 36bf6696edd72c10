//! The latest writes, in enough detail to tell which lists they can change.
//!
//! A write can change a list only by taking out an id that it has, or by bringing in an id of its
//! workspace. So writes are chained by resource and by workspace, and a list follows only the chains
//! that are its own. Writes in other workspaces cost it nothing.

use std::{collections::VecDeque, hash::Hash, iter::successors};

use foldhash::HashMap;
use sentinel_core::{Uuid, WorkspaceId};

use super::change::{AddsTo, Write};
use crate::{
    ids::{Base, Ids},
    kept::Moment,
    key::Name,
};

/// Writes are numbered as they come, from zero.
type Number = u64;

pub(super) struct WriteLog {
    /// Oldest first, so `at` rises. There are never more than `capacity`.
    writes: VecDeque<Entry>,
    capacity: usize,
    /// The number of the oldest.
    first: Number,
    /// The newest write to each resource, for exactly those that have one in `writes`.
    newest_to: HashMap<Uuid, Number>,
    /// Likewise the newest that can add to the lists of one workspace, or of any.
    newest_adding: HashMap<AddsTo, Number>,
    /// No write's `until` is further than this past its `at`.
    longest_hold: Moment,
}

pub(super) struct PastWrite {
    pub(super) at: Moment,
    /// It bears on the reads that started before this. While it may yet be applied, that lies in
    /// the future.
    pub(super) until: Moment,
    pub(super) resource_type: Name,
    pub(super) id: Uuid,
    pub(super) write: Write,
    /// The only workspace whose lists it can change, if that is known.
    pub(super) lists_in: Option<WorkspaceId>,
}

/// A write, and the one before it in each of its chains. That one may have been forgotten.
struct Entry {
    past: PastWrite,
    earlier_to: Option<Number>,
    earlier_adding: Option<Number>,
}

impl PastWrite {
    fn adds_to(&self) -> Option<AddsTo> {
        let adds_to = self.write.adds_to()?;
        Some(self.lists_in.map_or(adds_to, AddsTo::Workspace))
    }
}

impl WriteLog {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            writes: VecDeque::new(),
            capacity,
            first: 0,
            newest_to: HashMap::default(),
            newest_adding: HashMap::default(),
            longest_hold: 0,
        }
    }

    /// Gives the write that had to be forgotten for it, if any.
    pub(super) fn push(&mut self, past: PastWrite) -> Option<PastWrite> {
        let forgotten = (self.writes.len() == self.capacity)
            .then(|| self.pop())
            .flatten();
        let number = self.end();

        self.longest_hold = self.longest_hold.max(past.until.saturating_sub(past.at));
        let adds_to = past.adds_to();
        self.writes.push_back(Entry {
            earlier_to: self.newest_to.insert(past.id, number),
            earlier_adding: adds_to.and_then(|adds_to| self.newest_adding.insert(adds_to, number)),
            past,
        });
        forgotten
    }

    /// Whether `is_change` holds for any write that bears on a list whose read began at `start`.
    ///
    /// `ids` is `None` while the list is still on its way, and then any write may bear on it.
    pub(super) fn any_since(
        &self,
        start: Moment,
        workspace: WorkspaceId,
        ids: Option<&Ids>,
        is_change: impl Fn(&PastWrite) -> bool,
    ) -> bool {
        let is_change = |past: &PastWrite| past.until > start && is_change(past);
        let from = self.first_that_may_bear_on(start);

        let Some(ids) = ids else {
            return self.since(from).any(is_change);
        };
        let adding = |adds_to| {
            self.chain(self.newest_adding.get(&adds_to), from, |entry| {
                entry.earlier_adding
            })
        };
        let any_to_base = |base: &Base| self.any_to_base(base, start, from, is_change);

        adding(AddsTo::Workspace(workspace))
            .chain(adding(AddsTo::AnyWorkspace))
            .any(is_change)
            || self.any_to(&ids.own, from, is_change)
            || ids.base.as_deref().is_some_and(any_to_base)
    }

    /// Like `any_to`, by the base's own notes, which it first brings up to date.
    fn any_to_base(
        &self,
        base: &Base,
        start: Moment,
        from: Number,
        test: impl Fn(&PastWrite) -> bool,
    ) -> bool {
        let mut notes = base.writes.lock();

        self.any_to(&base.ids, notes.unseen, |past| {
            notes.note(past.until, past.id);
            false
        });
        notes.unseen = self.end();

        if notes.others_until > start {
            drop(notes);
            return self.any_to(&base.ids, from, test);
        }
        let mut bearing = notes.latest.iter().filter(|(until, _)| *until > start);
        bearing.any(|&(_, id)| self.any_to(&[id], from, &test))
    }

    /// Tries the writes to these sorted ids, from the number `from` on. It goes through the writes
    /// or through the ids, whichever is less work.
    fn any_to(&self, ids: &[Uuid], from: Number, test: impl FnMut(&PastWrite) -> bool) -> bool {
        let writes = self.since(from);
        if writes.len() < ids.len() / 8 {
            return writes
                .filter(|past| ids.binary_search(&past.id).is_ok())
                .any(test);
        }

        let newest = ids.iter().filter_map(|id| self.newest_to.get(id));
        let chain = |newest| self.chain(Some(newest), from, |entry| entry.earlier_to);
        newest.flat_map(chain).any(test)
    }

    fn chain(
        &self,
        newest: Option<&Number>,
        from: Number,
        earlier: fn(&Entry) -> Option<Number>,
    ) -> impl Iterator<Item = &PastWrite> {
        let entry = move |number: Option<Number>| {
            let number = number.filter(|&number| number >= from.max(self.first))?;
            self.writes.get(self.place(number))
        };
        successors(entry(newest.copied()), move |later| entry(earlier(later)))
            .map(|entry| &entry.past)
    }

    fn since(&self, from: Number) -> impl ExactSizeIterator<Item = &PastWrite> {
        self.writes
            .range(self.place(from)..)
            .map(|entry| &entry.past)
    }

    fn first_that_may_bear_on(&self, start: Moment) -> Number {
        let is_over = |entry: &Entry| entry.past.at + self.longest_hold <= start;
        self.first + self.writes.partition_point(is_over) as Number
    }

    fn place(&self, number: Number) -> usize {
        usize::try_from(number.saturating_sub(self.first)).expect("the log fits in memory")
    }

    fn end(&self) -> Number {
        self.first + self.writes.len() as Number
    }

    fn pop(&mut self) -> Option<PastWrite> {
        let past = self.writes.pop_front()?.past;

        forget_if_newest(&mut self.newest_to, past.id, self.first);
        if let Some(adds_to) = past.adds_to() {
            forget_if_newest(&mut self.newest_adding, adds_to, self.first);
        }
        self.first += 1;
        Some(past)
    }

    #[cfg(test)]
    pub(super) fn largest_part(&self) -> usize {
        self.writes
            .len()
            .max(self.newest_to.len())
            .max(self.newest_adding.len())
    }
}

fn forget_if_newest<K: Eq + Hash>(newest: &mut HashMap<K, Number>, key: K, number: Number) {
    if newest.get(&key) == Some(&number) {
        newest.remove(&key);
    }
}
