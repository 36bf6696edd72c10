//! The work for one route: what waits, what is out, and how much may be.
//!
//! Two bounds apply. The route's bound is loose, and only keeps the server from jamming. The window
//! for each requester is tight, so that one requester's backlog waits here and not in the server, where
//! everyone else would wait behind it.

use std::{collections::BTreeSet, time::Duration};

use tokio::time::Instant;

use super::{
    bound::{Bound, Sample, Target},
    job::{Job, JobId, QueueId, TimeLimits},
    turns::Turns,
};
use crate::request::{Requester, cost::LARGEST_CHECK};

/// A new route's bound is 16 lone checks. Many instances can start at once without a jam, and a far
/// server still gets its load within a few round trips.
const FIRST_BOUND: usize = 80;
const FIRST_BULK_BOUND: usize = 2 * LARGEST_CHECK;

/// A handler often makes a few calls at once.
const FIRST_WINDOW: usize = 4;

pub(super) struct Queue {
    pub(super) turns: Turns,
    /// The cost of the jobs that hold capacity, whether they are offered, sent or overdue.
    pub(super) held: usize,
    /// The part of `held` that is not overdue.
    pub(super) on_time: usize,
    /// The jobs that make up the difference.
    pub(super) overdue: BTreeSet<JobId>,
    /// When this queue last started a request, counted in the starts of all queues.
    pub(super) last_start: u64,
    /// The most cost that may be held, give or take one request.
    pub(super) bound: Bound,
    /// The most requests of one requester that may be out and not overdue.
    window: Bound,
    /// A moving average of how long answers took. `None` until the first.
    average: Option<Duration>,
}

/// The load that a request was part of: the route's in cost, and its requester's in requests.
#[derive(Clone, Copy)]
pub(super) struct Load {
    of_route: usize,
    of_requester: usize,
}

/// A request that was sent and has ended.
pub(super) struct Ended {
    pub(super) job: Job,
    pub(super) load_at_start: Load,
    pub(super) latency: Duration,
    pub(super) is_answer: bool,
}

impl Load {
    /// The load once this job has joined it.
    pub(super) fn with(self, job: Job) -> Self {
        Self {
            of_route: self.of_route + job.cost,
            of_requester: self.of_requester + 1,
        }
    }
}

impl Queue {
    pub(super) fn new(id: QueueId, limits: TimeLimits, now: Instant) -> Self {
        let first_bound = if id.is_bulk {
            FIRST_BULK_BOUND
        } else {
            FIRST_BOUND
        };

        Self {
            turns: Turns::new(now),
            held: 0,
            on_time: 0,
            overdue: BTreeSet::new(),
            last_start: 0,
            bound: Bound::new(Target::WellWithin(limits.attempt()), first_bound),
            window: Bound::new(Target::NoQueue, FIRST_WINDOW),
            average: None,
        }
    }

    /// The request whose turn it is and its cost, if the route has capacity.
    pub(super) fn next(&mut self, now: Instant) -> Option<(JobId, usize)> {
        // While all that is out is overdue, one request tries whether the server is still at it.
        let has_capacity = self.held < self.bound.limit() || self.on_time == 0;

        if !has_capacity || self.turns.waiting() == 0 {
            return None;
        }
        self.turns.next(self.window.limit(), now)
    }

    /// Gives capacity to the job that `next` chose.
    pub(super) fn start(&mut self, id: JobId, job: Job, now: Instant) {
        self.turns.start(job.requester, id, job.cost, now);
        self.held += job.cost;
        self.on_time += job.cost;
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

    pub(super) fn load(&self, requester: Requester) -> Load {
        Load {
            of_route: self.held,
            of_requester: self.turns.running_of(requester),
        }
    }

    /// How long a request that left now is likely to take, with a margin for noise.
    pub(super) fn time_needed(&self) -> Duration {
        self.average.unwrap_or_default() * 5 / 4
    }

    /// Adapts both bounds to a request that still holds its capacity.
    pub(super) fn learn(&mut self, ended: &Ended) {
        let requester = ended.job.requester;
        let load_at_end = self.load(requester);

        let of_route = Sample {
            latency: ended.latency,
            size: ended.job.cost,
            load: load_at_end.of_route.max(ended.load_at_start.of_route),
            is_answer: ended.is_answer,
        };
        let of_requester = Sample {
            size: 1,
            load: load_at_end
                .of_requester
                .max(ended.load_at_start.of_requester),
            ..of_route
        };

        // Only a requester with a backlog shows what the window does to the server. The lone request of
        // another requester would take that backlog's delay for the usual time.
        let has_backlog = self.turns.waiting_of(requester) > 0;
        let is_alone = of_route.load == of_route.size;

        if ended.is_answer {
            self.bound.measure(of_route);
            if has_backlog || is_alone {
                self.window.measure(of_requester);
            }
            self.update_average(ended.latency);
        }

        self.bound.adapt(of_route);
        if has_backlog && ended.is_answer {
            self.window.adapt(of_requester);
        }
    }

    fn update_average(&mut self, latency: Duration) {
        let average = (7 * self.average.unwrap_or(latency) + latency) / 8;

        self.average = Some(average);
        self.bound.note_average(average);
        self.window.note_average(average);
    }
}
