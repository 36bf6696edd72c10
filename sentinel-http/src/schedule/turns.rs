//! Whose request is next, among the requesters that wait for one route.
//!
//! This is start-time fair queuing. A requester's tag counts the work that it has been given, and
//! the lowest tag goes first. One that arrives starts at the tag that is being served. So all get
//! equal work however their requests differ, and a backlog delays only the one whose it is.
//!
//! Among requesters with one tag, and among the requests of each, the oldest goes first, or in an
//! overload the newest.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use tokio::time::Instant;

use super::job::JobId;
use crate::request::Requester;

/// Newcomers that never stop arriving would keep the others waiting at a higher tag. So when one
/// tag has been served for this long, all start level again.
const LONGEST_ROUND: Duration = Duration::from_secs(5);

/// A backfill's requests count this many times their cost.
const BACKFILL_PENALTY: u64 = 4;

pub(super) struct Turns {
    /// Every requester that has a request waiting or out. One that has neither stays for as long as
    /// others wait, so that asking again at once does not make it a newcomer.
    requesters: HashMap<Requester, Account>,
    /// The requesters that have a request waiting, less those whose window was found full.
    line: BTreeMap<Rank, Requester>,
    /// How many requests wait in all.
    waiting: usize,
    /// The tag that was served last. A requester that gets in line starts at no lower one.
    round: u64,
    round_started: Instant,
}

/// A requester's tag, and its newest request.
type Rank = (u64, JobId);

#[derive(Default)]
struct Account {
    /// The cost of each request that waits, oldest first.
    waiting: BTreeMap<JobId, usize>,
    /// How many requests fill its window.
    running: usize,
    tag: u64,
    /// Its key in `line`, exactly while it is there.
    rank: Option<Rank>,
}

impl Turns {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            requesters: HashMap::new(),
            line: BTreeMap::new(),
            waiting: 0,
            round: 0,
            round_started: now,
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(super) fn waiting_of(&self, requester: Requester) -> usize {
        self.requesters
            .get(&requester)
            .map_or(0, |state| state.waiting.len())
    }

    /// Whether a requester has a request that waits for its window.
    pub(super) fn is_held_back(&self, requester: Requester, window: usize) -> bool {
        let state = self.requesters.get(&requester);
        state.is_some_and(|state| !state.waiting.is_empty() && state.running >= window)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        let is_idle = |state: &Account| state.waiting.is_empty() && state.running == 0;
        self.waiting == 0 && self.line.is_empty() && self.requesters.values().all(is_idle)
    }

    pub(super) fn push(&mut self, requester: Requester, job: JobId, cost: usize) {
        self.waiting += 1;

        let state = self.requesters.entry(requester).or_default();
        state.waiting.insert(job, cost);
        self.settle(requester);
    }

    /// The request whose turn it is, and its cost. A requester may have its window's worth running.
    pub(super) fn next(
        &mut self,
        window_of: impl Fn(Requester) -> usize,
        is_newest_first: bool,
        now: Instant,
    ) -> Option<(JobId, usize)> {
        if now - self.round_started >= LONGEST_ROUND {
            self.level(now);
        }

        loop {
            let (&(lowest_tag, _), _) = self.line.first_key_value()?;
            let equals = self.line.range(..=(lowest_tag, JobId::MAX));
            let (&rank, requester) = pick(equals, is_newest_first)?;
            let state = self.requesters.get_mut(requester)?;

            if state.running < window_of(*requester) {
                let (&job, &cost) = pick(state.waiting.iter(), is_newest_first)?;
                return Some((job, cost));
            }

            // It gets back in line when one of its running requests ends.
            state.rank = None;
            self.line.remove(&rank);
        }
    }

    /// Charges a requester for a request that starts. It must then be removed from those that wait.
    pub(super) fn charge(&mut self, requester: Requester, cost: usize, now: Instant) {
        let state = self.requesters.entry(requester).or_default();
        let weight = if requester == Requester::Backfill {
            BACKFILL_PENALTY
        } else {
            1
        };

        if state.tag > self.round {
            self.round = state.tag;
            self.round_started = now;
        }
        state.tag = self.round + weight * cost as u64;
        state.running += 1;
    }

    pub(super) fn remove_waiting(&mut self, requester: Requester, job: JobId) {
        if let Some(state) = self.requesters.get_mut(&requester) {
            state.waiting.remove(&job);
            self.waiting -= 1;
        }
        self.settle(requester);
    }

    pub(super) fn end_running(&mut self, requester: Requester) {
        if let Some(state) = self.requesters.get_mut(&requester) {
            state.running -= 1;
        }
        self.settle(requester);
        self.forget_idle_requesters_if_many();
    }

    /// Puts a requester in line at its rank, takes it out, or forgets it.
    fn settle(&mut self, requester: Requester) {
        let Some(state) = self.requesters.get_mut(&requester) else {
            return;
        };
        if let Some(rank) = state.rank.take() {
            self.line.remove(&rank);
        }

        if let Some((&newest, _)) = state.waiting.last_key_value() {
            state.tag = state.tag.max(self.round);
            state.rank = Some((state.tag, newest));
            self.line.insert((state.tag, newest), requester);
        } else if state.running == 0 && (self.waiting == 0 || state.tag <= self.round) {
            self.requesters.remove(&requester);
        }
    }

    /// Forgets what every requester has been given.
    fn level(&mut self, now: Instant) {
        self.round_started = now;

        for requester in Vec::from_iter(self.requesters.keys().copied()) {
            self.requesters
                .entry(requester)
                .and_modify(|state| state.tag = 0);
            self.settle(requester);
        }
    }

    /// Rounds that always end in time are never levelled, so idle requesters need this way out too. It
    /// runs only when the map would have to grow, which spreads its cost over the insertions.
    fn forget_idle_requesters_if_many(&mut self) {
        if self.requesters.len() < self.requesters.capacity() {
            return;
        }

        let round = self.round;
        self.requesters
            .retain(|_, state| state.running > 0 || !state.waiting.is_empty() || state.tag > round);
        self.requesters.reserve(self.requesters.len());
    }
}

fn pick<I: DoubleEndedIterator>(mut oldest_first: I, is_newest_first: bool) -> Option<I::Item> {
    if is_newest_first {
        oldest_first.next_back()
    } else {
        oldest_first.next()
    }
}
