//! Whose request is next, among the flows that wait for one route.
//!
//! This is start-time fair queuing. A flow's tag counts the work that it has been given, and the
//! lowest tag goes first. A flow that arrives starts at the tag that is being served. So flows get
//! equal work however their requests differ, and a backlog only delays its own flow.
//!
//! Among flows with one tag, and among one flow's requests, the oldest goes first. Once the queue
//! has not been empty for 100 ms, the newest goes first (adaptive LIFO). Not everyone can be served
//! then, and those who are should not have waited until their own callers gave up.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use tokio::time::Instant;

use super::job::JobId;
use crate::request::Flow;

const NEWEST_FIRST_AFTER: Duration = Duration::from_millis(100);

/// New flows that never stop arriving would keep every other flow waiting at a higher tag. So when
/// one tag has been served for this long, all flows start level again.
const LONGEST_ROUND: Duration = Duration::from_secs(5);

/// A backfill's requests count this many times their cost.
const BACKFILL_PENALTY: u64 = 4;

pub(super) struct Turns {
    /// Every flow that has a request waiting or out. One that has neither stays for as long as
    /// others wait, so that asking again at once does not make it a newcomer.
    flows: HashMap<Flow, FlowState>,
    /// The flows that have a request waiting, less those whose window was found full.
    line: BTreeMap<Place, Flow>,
    /// How many requests wait, in all flows.
    waiting: usize,
    /// Since when `waiting` has not been zero.
    waiting_since: Instant,
    /// The tag that was served last. No flow in line has a lower one.
    round: u64,
    round_started: Instant,
}

/// A flow's tag, and its newest request.
type Place = (u64, JobId);

#[derive(Default)]
struct FlowState {
    /// The cost of each request that waits, oldest first.
    waiting: BTreeMap<JobId, usize>,
    /// How many requests fill its window.
    running: usize,
    tag: u64,
    /// Its key in `line`, exactly while it is there.
    place: Option<Place>,
}

impl Turns {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            flows: HashMap::new(),
            line: BTreeMap::new(),
            waiting: 0,
            waiting_since: now,
            round: 0,
            round_started: now,
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(super) fn waiting_of(&self, flow: Flow) -> usize {
        self.flows.get(&flow).map_or(0, |state| state.waiting.len())
    }

    pub(super) fn running_of(&self, flow: Flow) -> usize {
        self.flows.get(&flow).map_or(0, |state| state.running)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        let is_idle = |state: &FlowState| state.waiting.is_empty() && state.running == 0;
        self.waiting == 0 && self.line.is_empty() && self.flows.values().all(is_idle)
    }

    pub(super) fn push(&mut self, flow: Flow, job: JobId, cost: usize, now: Instant) {
        if self.waiting == 0 {
            self.waiting_since = now;
        }
        self.waiting += 1;

        let state = self.flows.entry(flow).or_default();
        state.waiting.insert(job, cost);
        self.settle(flow);
    }

    /// The request whose turn it is, and its cost. A flow may have `window` requests running.
    pub(super) fn next(&mut self, window: usize, now: Instant) -> Option<(JobId, usize)> {
        if now - self.round_started >= LONGEST_ROUND {
            self.level(now);
        }
        let is_newest_first = now - self.waiting_since >= NEWEST_FIRST_AFTER;

        loop {
            let (&(lowest_tag, _), _) = self.line.first_key_value()?;
            let equals = self.line.range(..=(lowest_tag, JobId::MAX));
            let (&place, flow) = pick(equals, is_newest_first)?;
            let state = self.flows.get_mut(flow)?;

            if state.running < window {
                let (&job, &cost) = pick(state.waiting.iter(), is_newest_first)?;
                return Some((job, cost));
            }

            // It gets back in line when one of its running requests ends.
            state.place = None;
            self.line.remove(&place);
        }
    }

    /// Charges a flow for a request that `next` gave.
    pub(super) fn start(&mut self, flow: Flow, job: JobId, cost: usize, now: Instant) {
        let state = self.flows.entry(flow).or_default();
        let weight = if flow == Flow::Backfill {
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

        self.remove_waiting(flow, job);
    }

    pub(super) fn remove_waiting(&mut self, flow: Flow, job: JobId) {
        if let Some(state) = self.flows.get_mut(&flow) {
            state.waiting.remove(&job);
            self.waiting -= 1;
        }
        self.settle(flow);
    }

    pub(super) fn end_running(&mut self, flow: Flow) {
        if let Some(state) = self.flows.get_mut(&flow) {
            state.running -= 1;
        }
        self.settle(flow);
        self.forget_idle_flows_if_many();
    }

    /// Puts a flow in its place in line, takes it out, or forgets it.
    fn settle(&mut self, flow: Flow) {
        let Some(state) = self.flows.get_mut(&flow) else {
            return;
        };
        if let Some(place) = state.place.take() {
            self.line.remove(&place);
        }

        if let Some((&newest, _)) = state.waiting.last_key_value() {
            state.tag = state.tag.max(self.round);
            state.place = Some((state.tag, newest));
            self.line.insert((state.tag, newest), flow);
        } else if state.running == 0 && (self.waiting == 0 || state.tag <= self.round) {
            self.flows.remove(&flow);
        }
    }

    /// Forgets what every flow has been given.
    fn level(&mut self, now: Instant) {
        self.round_started = now;

        for flow in Vec::from_iter(self.flows.keys().copied()) {
            self.flows.entry(flow).and_modify(|state| state.tag = 0);
            self.settle(flow);
        }
    }

    /// Rounds that always end in time are never levelled, so idle flows need this way out too. It
    /// runs only when the map would have to grow, which spreads its cost over the insertions.
    fn forget_idle_flows_if_many(&mut self) {
        if self.flows.len() < self.flows.capacity() {
            return;
        }

        let round = self.round;
        self.flows
            .retain(|_, state| state.running > 0 || !state.waiting.is_empty() || state.tag > round);
        self.flows.reserve(self.flows.len());
    }
}

fn pick<I: DoubleEndedIterator>(mut oldest_first: I, is_newest_first: bool) -> Option<I::Item> {
    if is_newest_first {
        oldest_first.next_back()
    } else {
        oldest_first.next()
    }
}
