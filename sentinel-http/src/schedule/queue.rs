//! The work for one route: what waits, what is out, and how much may be.
//!
//! Three numbers apply. The bound keeps the server from jamming. The route's limit sends no more than
//! helps. The window does the same for each requester, so that one requester's backlog waits here and
//! not in the server, where everyone else would wait behind it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    bound::Bound,
    job::{Job, JobId, QueueId, Sample, TimeLimits},
    limit::{Limit, RestAt},
    losses::Losses,
    turns::Turns,
};
use crate::request::{Requester, cost::LARGEST_CHECK};

/// A route starts with 16 lone checks. Many instances can start at once without a jam, and a far
/// server still gets its load within a few round trips.
const FIRST_LIMIT: usize = 80;
const FIRST_BULK_LIMIT: usize = 2 * LARGEST_CHECK;

/// A handler often makes a few calls at once.
const FIRST_WINDOW: usize = 4;
/// One request is on its way while the server works on the other.
const LOWEST_WINDOW: usize = 2;

pub(super) struct Queue {
    /// The longest that one attempt can take.
    timeout: Duration,
    pub(super) turns: Turns,
    /// The same jobs by their deadlines. A backfill's are left out, since it waits
    /// and asks again.
    by_deadline: BTreeMap<(Instant, JobId), Job>,
    /// The sum of their costs.
    waiting_cost: usize,
    /// The cost of the jobs that hold capacity, whether they are offered, sent or overdue.
    pub(super) held: usize,
    /// The part of `held` that is not overdue.
    pub(super) on_time: usize,
    /// The jobs that make up the difference.
    pub(super) overdue: BTreeSet<JobId>,
    /// When this queue last started a request, counted in the starts of all queues.
    pub(super) last_start: u64,
    /// `held` stays under both of these, give or take one request.
    bound: Bound,
    limit: Limit,
    /// The most requests of one requester that may be out and not overdue. All requesters share what it learns.
    window: Limit,
    backfill_window: Limit,
    /// A moving average of how long answers took. `None` until the first.
    average: Option<Duration>,
    /// The same, for each unit of the load that they were part of.
    average_by_load: Duration,
    losses: Losses,
}

/// A request that was sent and has ended.
pub(super) struct Observation {
    pub(super) job: Job,
    /// The route's `held` once it had started.
    pub(super) load_at_start: usize,
    /// Requests are numbered as they start.
    pub(super) number: u64,
    pub(super) latency: Duration,
    pub(super) is_answer: bool,
    pub(super) lost_after: Option<Duration>,
}

impl Queue {
    pub(super) fn new(id: QueueId, limits: TimeLimits, now: Instant) -> Self {
        let first = if id.is_bulk {
            FIRST_BULK_LIMIT
        } else {
            FIRST_LIMIT
        };
        let window = |rest_at| Limit::new(FIRST_WINDOW, LOWEST_WINDOW, rest_at, now);

        Self {
            timeout: limits.attempt(),
            turns: Turns::new(now),
            by_deadline: BTreeMap::new(),
            waiting_cost: 0,
            held: 0,
            on_time: 0,
            overdue: BTreeSet::new(),
            last_start: 0,
            bound: Bound::new(first),
            limit: Limit::new(first, first, RestAt::Upper, now),
            window: window(RestAt::Upper),
            backfill_window: window(RestAt::Lower),
            average: None,
            average_by_load: Duration::ZERO,
            losses: Losses::default(),
        }
    }

    /// The most cost that may be held just now.
    pub(super) fn capacity(&self) -> usize {
        self.bound.get().min(self.limit.get())
    }

    /// The request whose turn it is and its cost, if the route has capacity.
    pub(super) fn next(&mut self, now: Instant) -> Option<(JobId, usize)> {
        // While all that is out is overdue, one request tries whether the server is still at it.
        let has_capacity = self.held < self.capacity() || self.on_time == 0;

        if !has_capacity || self.turns.waiting() == 0 {
            return None;
        }
        if let Some(urgent) = self.urgent(now) {
            return Some(urgent);
        }

        // In an overload not everyone can be served, and those who are should not have waited until
        // their own callers gave up.
        let is_newest_first = self.losses.is_overloaded();
        let window_of = |requester| match requester {
            Requester::Backfill => self.backfill_window.get(),
            _ => self.window.get(),
        };
        self.turns.next(window_of, is_newest_first, now)
    }

    /// A job that goes out of turn. Equal shares would lose the calls of a requester who has most of
    /// the work, though the server could have done all of it at once within the timeout.
    fn urgent(&self, now: Instant) -> Option<(JobId, usize)> {
        let (&(deadline, id), job) = self.by_deadline.first_key_value()?;
        let time_for_all = self
            .average_by_load
            .mul_f64((self.held + self.waiting_cost) as f64);

        let is_urgent = deadline < now + time_for_all + self.time_needed();
        let can_all_be_served = time_for_all < self.timeout && !self.losses.is_overloaded();

        // Past its window it only takes the last place, which another would have taken.
        let may_go = !self.turns.is_held_back(job.requester, self.window.get())
            || self.held + job.cost >= self.capacity();

        (is_urgent && can_all_be_served && may_go).then_some((id, job.cost))
    }

    pub(super) fn add_waiting(&mut self, id: JobId, job: Job) {
        // An idle route is not overloaded, whatever became of its last calls.
        if self.held == 0 && self.turns.waiting() == 0 {
            self.losses = Losses::default();
        }
        self.turns.push(job.requester, id, job.cost);

        if job.requester != Requester::Backfill {
            self.by_deadline.insert((job.deadline, id), job);
            self.waiting_cost += job.cost;
        }
    }

    pub(super) fn remove_waiting(&mut self, id: JobId, job: Job) {
        self.turns.remove_waiting(job.requester, id);

        if self.by_deadline.remove(&(job.deadline, id)).is_some() {
            self.waiting_cost -= job.cost;
        }
    }

    /// Gives capacity to the job that `next` chose.
    pub(super) fn start(&mut self, id: JobId, job: Job, now: Instant) {
        self.turns.charge(job.requester, job.cost, now);
        self.remove_waiting(id, job);

        self.held += job.cost;
        self.on_time += job.cost;
    }

    /// How long replies should take at most.
    ///
    /// A server that is slower than this by itself is sent ever less, so it is close to the timeout.
    /// It is below the timeout so that many instances stop before they jam the server together.
    fn target(&self, now: Instant) -> Duration {
        self.losses.target(now).min(self.timeout * 9 / 10)
    }

    /// An overdue job still counts against the route's bound. It leaves its requester's window, or one
    /// request that vanished could stop all of that user's calls.
    pub(super) fn mark_overdue(&mut self, id: JobId, job: Job) {
        self.turns.end_running(job.requester);
        self.on_time -= job.cost;
        self.overdue.insert(id);
    }

    pub(super) fn release(&mut self, id: JobId, job: Job) {
        self.held -= job.cost;

        if !self.overdue.remove(&id) {
            self.turns.end_running(job.requester);
            self.on_time -= job.cost;
        }
    }

    /// How long a request that left now is likely to take, with a margin for noise.
    pub(super) fn time_needed(&self) -> Duration {
        self.average.unwrap_or_default() * 5 / 4
    }

    /// Counts a call that has ended. A backfill loses nothing, since it waits and asks again.
    pub(super) fn count(&mut self, job: Job, is_lost: bool) {
        if job.requester != Requester::Backfill {
            self.losses.note_call(is_lost);
        }
    }

    /// Learns from a request that still holds its capacity.
    pub(super) fn learn(&mut self, observed: &Observation, now: Instant) {
        let Job {
            requester, cost, ..
        } = observed.job;
        let sample = Sample {
            latency: observed.latency.min(self.timeout),
            size: cost,
            load: self.held.max(observed.load_at_start),
            number: observed.number,
            latest_number: self.last_start,
        };

        self.losses.note_reply(
            observed.latency,
            sample.load == cost,
            observed.lost_after,
            now,
        );
        self.bound
            .adapt(sample, self.target(now), observed.is_answer);
        if !observed.is_answer {
            return;
        }

        let by_load = sample.latency.div_f64(sample.load as f64);
        self.average = Some((7 * self.average.unwrap_or(sample.latency) + sample.latency) / 8);
        self.average_by_load = (31 * self.average_by_load + by_load) / 32;

        let is_anyone_waiting = self.turns.waiting() > 0;
        let is_at_limit = sample.load >= self.limit.get();
        let limit_before = self.limit.get();
        self.limit
            .note(sample, is_anyone_waiting && is_at_limit, now);

        // A window above the route's limit holds nothing back, so it could never learn to come down.
        if is_anyone_waiting && is_at_limit && self.limit.get() < limit_before {
            self.window.lower_to(self.limit.get() / cost / 2);
            self.backfill_window.lower_to(self.limit.get() / cost / 2);
        }

        // While others wait, a requester with room in its window shows nothing of theirs.
        let window = match requester {
            Requester::Backfill => &mut self.backfill_window,
            _ => &mut self.window,
        };
        let is_held_back = self.turns.is_held_back(requester, window.get());
        if is_held_back || !is_anyone_waiting {
            let in_requests = Sample {
                size: 1,
                load: sample.load / cost,
                ..sample
            };
            window.note(in_requests, is_held_back, now);
        }
    }
}
