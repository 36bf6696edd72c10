//! Which job starts when. This is plain code with no I/O and no clock: every method is told the
//! time.
//!
//! Invariant: work that was sent holds its capacity until the server answers, whatever became of
//! its caller, since the server goes on with it. No stage that holds capacity lasts for ever, so a
//! request that vanished, or a task whose runtime has gone idle, cannot keep it.
//!
//! ```text
//!                its turn          its task asks        the timeout
//!  ──► Waiting ───────────► Offered ───────────► Sent ─────────────► Overdue
//!       │  ▲                   │ 100 ms           │                    │ a reply, 30 s, or a quick
//!       │  └───── Missed ◄─────┘                  │ a reply            │ answer to another request
//!       │ its task asks                           ▼                    │
//!       └───────────────────────────────────────► Out ◄────────────────┘
//!         too late to be answered in time
//! ```
//!
//! A job that waits is also Missed if its task has stopped asking.
//!
//! Offered, Sent and Overdue hold capacity. A job whose task ends is forgotten, in any stage.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    time::Duration,
};

use indexmap::IndexMap;
use tokio::time::Instant;

use super::{
    job::{Job, JobId, QueueId, TimeLimits},
    metrics,
    queue::{Observation, Queue},
};

/// The most jobs that may wait for one route. One requester may have half of the places that the others
/// leave free.
const MAX_WAITING: usize = 10_000;

/// A task that does not take its turn within this is probably on a runtime that has gone idle.
const OFFER_TIME: Duration = Duration::from_millis(100);

/// The server itself gives up on a request that gets no database connection for this long.
pub(crate) const LONGEST_HOLD: Duration = Duration::from_secs(30);

pub(super) struct Dispatcher {
    /// The cap on the sum of all queues' `on_time`.
    max_in_flight: usize,
    limits: TimeLimits,
    /// A queue is made for its first job, and stays.
    queues: IndexMap<QueueId, Queue>,
    /// Every job whose task is alive.
    jobs: HashMap<JobId, (Job, Stage)>,
    /// One entry for each job that holds capacity: the `until` of its stage.
    stage_ends: BTreeSet<(Instant, JobId)>,
    /// How many offers were ever made.
    starts: u64,
    last_id: JobId,
    /// The jobs that have stopped waiting, and whose tasks have not been woken yet.
    to_wake: Vec<JobId>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// Its task has said that it will ask again at `next_look`.
    Waiting {
        since: Instant,
        next_look: Instant,
    },
    Offered {
        until: Instant,
        number: u64,
    },
    Missed,
    Sent {
        until: Instant,
        sent: Sent,
    },
    Overdue {
        until: Instant,
        sent: Sent,
    },
    Out,
}

#[derive(Clone, Copy)]
struct Sent {
    at: Instant,
    /// The route's `held`, with this job.
    load: usize,
    number: u64,
}

/// How a job ended.
#[derive(Clone, Copy, Default)]
pub(super) struct JobResult {
    /// Whether the server did the work. `None` if it was not sent, or its task was dropped.
    pub(super) is_answer: Option<bool>,
    /// How long its caller waited in vain, if the call was lost.
    pub(super) lost_after: Option<Duration>,
}

/// What a job that asks for its turn is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NextStep {
    Go,
    /// It must ask again then, unless it is woken first. Those who wait are the ones who notice
    /// that a stage has ended.
    WaitUntil(Instant),
    /// It could not be answered by its deadline.
    TooLate,
}

impl Dispatcher {
    pub(super) fn new(max_in_flight: usize, limits: TimeLimits) -> Self {
        Self {
            max_in_flight,
            limits,
            queues: IndexMap::new(),
            jobs: HashMap::new(),
            stage_ends: BTreeSet::new(),
            starts: 0,
            last_id: 0,
            to_wake: Vec::new(),
        }
    }

    /// Takes a job, or gives `None` if too much is waiting.
    pub(super) fn arrive(&mut self, mut job: Job, now: Instant) -> Option<JobId> {
        let new_queue = || Queue::new(job.queue, self.limits, now);
        let turns = &self.queues.entry(job.queue).or_insert_with(new_queue).turns;

        let free_places = MAX_WAITING.saturating_sub(turns.waiting());
        if turns.waiting_of(job.requester) >= free_places {
            self.queues[&job.queue].count(job, true);
            return None;
        }

        // A job that did not fit even alone would wait for ever.
        job.cost = job.cost.min(self.max_in_flight);

        self.last_id += 1;
        self.jobs.insert(self.last_id, (job, Stage::Out));
        self.move_to(self.last_id, Stage::waiting(now), now);
        self.dispatch(now);
        Some(self.last_id)
    }

    /// Tells a job that has not been sent whether it may go now.
    pub(super) fn ask(&mut self, id: JobId, now: Instant) -> NextStep {
        let (job, stage) = self.jobs[&id];

        match stage {
            Stage::Waiting { .. } | Stage::Missed if now >= self.last_chance(job) => {
                self.move_to(id, Stage::Out, now);
            }
            Stage::Missed => {
                self.move_to(id, Stage::waiting(now), now);
                self.dispatch(now);
            }
            Stage::Waiting { .. } => {
                self.expect_at(id, now);
                self.dispatch(now);
            }
            _ => {}
        }

        match self.jobs[&id].1 {
            Stage::Waiting { .. } => {
                let next_look = self.next_look(job, now);
                self.expect_at(id, next_look);
                NextStep::WaitUntil(next_look)
            }
            Stage::Offered { number, .. } if now < job.deadline => {
                let until = now + self.limits.overdue_after().min(LONGEST_HOLD);
                let load = self.queues[&job.queue].held;
                let sent = Sent {
                    at: now,
                    load,
                    number,
                };
                self.move_to(id, Stage::Sent { until, sent }, now);
                NextStep::Go
            }
            _ => NextStep::TooLate,
        }
    }

    /// Forgets a job.
    pub(super) fn leave(&mut self, id: JobId, result: JobResult, now: Instant) {
        let (job, _) = self.jobs[&id];
        self.queues[&job.queue].count(job, result.lost_after.is_some());
        self.learn(id, result, now);

        self.move_to(id, Stage::Out, now);
        self.jobs.remove(&id);
        self.dispatch(now);
    }

    pub(super) fn take_woken(&mut self) -> Vec<JobId> {
        mem::take(&mut self.to_wake)
    }

    /// Lets a job's queue learn from how it ended.
    fn learn(&mut self, id: JobId, result: JobResult, now: Instant) {
        let Some(is_answer) = result.is_answer else {
            return;
        };
        let (job, Stage::Sent { sent, .. } | Stage::Overdue { sent, .. }) = self.jobs[&id] else {
            return;
        };
        let observed = Observation {
            job,
            load_at_start: sent.load,
            number: sent.number,
            latency: now - sent.at,
            lost_after: result.lost_after,
            is_answer,
        };

        let queue = &mut self.queues[&job.queue];
        queue.learn(&observed, now);
        metrics::bound(job.queue, queue.capacity());

        // A server that still worked on an overdue request could not have been this much quicker.
        for gone in queue.overdue.clone() {
            if let (_, Stage::Overdue { sent, .. }) = self.jobs[&gone]
                && is_answer
                && now - sent.at > 10 * observed.latency
            {
                self.move_to(gone, Stage::Out, now);
            }
        }
    }

    /// Offers capacity to as many jobs as fit.
    fn dispatch(&mut self, now: Instant) {
        self.end_stages(now);

        while let Some(id) = self.choose(now) {
            let (job, Stage::Waiting { since, next_look }) = self.jobs[&id] else {
                unreachable!("only a job that waits is chosen");
            };

            // A job that finds capacity at once always goes, or we could not learn that the server
            // is well again.
            if since < now && now >= self.last_chance(job) {
                self.move_to(id, Stage::Out, now);
            } else if now > next_look + OFFER_TIME {
                self.move_to(id, Stage::Missed, now);
            } else {
                self.offer(id, job, now);
            }
            self.to_wake.push(id);
        }
    }

    /// The next job of the route that has gone longest without a start, if the cap lets it.
    ///
    /// A route stops at about half of what the others leave, so one that stalls does not hold the
    /// whole cap.
    fn choose(&mut self, now: Instant) -> Option<JobId> {
        let in_flight: usize = self.queues.values().map(|queue| queue.on_time).sum();
        let free = self.max_in_flight - in_flight;

        let candidates = self.queues.values_mut().filter_map(|queue| {
            let (id, cost) = queue.next(now)?;
            let fits = queue.on_time.max(cost) <= free;

            // Nobody passes a job that needs most of the cap, or it would never get that.
            let must_not_be_passed = queue.on_time == 0 && cost > self.max_in_flight / 2;
            (fits || must_not_be_passed).then_some((queue.last_start, id, fits))
        });

        let (_, id, fits) = candidates.min()?;
        fits.then_some(id)
    }

    fn offer(&mut self, id: JobId, job: Job, now: Instant) {
        self.starts += 1;

        let queue = &mut self.queues[&job.queue];
        queue.last_start = self.starts;

        let until = now + OFFER_TIME;
        self.move_to(
            id,
            Stage::Offered {
                until,
                number: self.starts,
            },
            now,
        );
    }

    /// A task that does not ask when it said has stopped, and an offer to it would be wasted.
    fn expect_at(&mut self, id: JobId, time: Instant) {
        if let Some((_, Stage::Waiting { next_look, .. })) = self.jobs.get_mut(&id) {
            *next_look = time;
        }
    }

    /// Moves on the jobs whose stage has had its time.
    fn end_stages(&mut self, now: Instant) {
        while let Some(&(until, id)) = self.stage_ends.first()
            && until <= now
        {
            let next = match self.jobs[&id].1 {
                Stage::Offered { .. } => Stage::Missed,
                Stage::Sent { sent, .. } => Stage::Overdue {
                    until: sent.at + LONGEST_HOLD,
                    sent,
                },
                _ => {
                    let result = JobResult {
                        is_answer: Some(false),
                        lost_after: None,
                    };
                    self.learn(id, result, now);
                    Stage::Out
                }
            };
            self.move_to(id, next, now);
        }
    }

    /// The one place where a job changes its stage, so that all counts follow.
    fn move_to(&mut self, id: JobId, next: Stage, now: Instant) {
        let (job, stage) = self.jobs.get_mut(&id).expect("its task is alive");
        let previous = mem::replace(stage, next);
        let job = *job;
        let queue = &mut self.queues[&job.queue];

        match (previous, next) {
            (_, Stage::Waiting { .. }) => {
                queue.add_waiting(id, job);
                metrics::waiting(job.queue, 1.0);
            }
            (Stage::Waiting { since, .. }, Stage::Offered { .. }) => {
                queue.start(id, job, now);
                metrics::waiting(job.queue, -1.0);
                metrics::waited(job.queue, now - since);
            }
            (Stage::Waiting { .. }, _) => {
                queue.remove_waiting(id, job);
                metrics::waiting(job.queue, -1.0);
            }
            (Stage::Offered { .. }, Stage::Sent { .. }) => {}
            (Stage::Sent { .. }, Stage::Overdue { .. }) => queue.mark_overdue(id, job),
            (Stage::Offered { .. } | Stage::Sent { .. } | Stage::Overdue { .. }, _) => {
                queue.release(id, job);
            }
            (Stage::Missed | Stage::Out, _) => {}
        }

        if let Some(until) = previous.until() {
            self.stage_ends.remove(&(until, id));
        }
        if let Some(until) = next.until() {
            self.stage_ends.insert((until, id));
        }
    }

    /// From then on, a job that waits could not be answered by its deadline.
    fn last_chance(&self, job: Job) -> Instant {
        let needed = self.queues[&job.queue].time_needed();
        let needed = needed.min(self.limits.overdue_after());

        job.deadline.checked_sub(needed).unwrap_or(job.deadline)
    }

    /// When a job that waits must ask again. Stages that begin later are not known yet, so it never
    /// sleeps long.
    fn next_look(&self, job: Job, now: Instant) -> Instant {
        let soon = now + self.limits.overdue_after() / 4;
        let next_end = self.stage_ends.first().map_or(soon, |&(until, _)| until);

        self.last_chance(job).min(next_end).min(soon)
    }

    /// Whether no capacity is held, and nothing is remembered about any job.
    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        let is_empty = |queue: &Queue| queue.held + queue.on_time == 0 && queue.turns.is_empty();

        self.jobs.is_empty() && self.stage_ends.is_empty() && self.queues.values().all(is_empty)
    }
}

impl Stage {
    fn waiting(now: Instant) -> Self {
        Self::Waiting {
            since: now,
            next_look: now,
        }
    }

    fn until(self) -> Option<Instant> {
        match self {
            Self::Offered { until, .. }
            | Self::Sent { until, .. }
            | Self::Overdue { until, .. } => Some(until),
            Self::Waiting { .. } | Self::Missed | Self::Out => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter::from_fn;

    use super::*;
    use crate::request::{Requester, Route, cost::Cost};

    const LIMITS: TimeLimits = TimeLimits {
        timeout: Duration::from_secs(5),
        deadline: Duration::from_secs(10),
    };

    fn arrive(dispatcher: &mut Dispatcher, user: u64, now: Instant) -> Option<JobId> {
        let deadline = now + LIMITS.deadline;
        let job = Job::new(
            Route::Check,
            Cost::of_check(1),
            Requester::Other(user),
            deadline,
        );
        dispatcher.arrive(job, now)
    }

    #[test]
    fn no_call_fails_because_other_tasks_have_stopped() {
        let mut dispatcher = Dispatcher::new(10, LIMITS);
        let mut now = Instant::now();

        // Two of these were sent, and none of them is ever heard of again.
        for user in 0..5000 {
            let id = arrive(&mut dispatcher, user, now).unwrap();
            dispatcher.ask(id, now);
        }

        let live = Vec::from_iter((0..100).map(|user| arrive(&mut dispatcher, user, now).unwrap()));
        for &id in live.iter().rev() {
            let turn = loop {
                match dispatcher.ask(id, now) {
                    NextStep::WaitUntil(later) => now = later,
                    turn => break turn,
                }
            };
            assert_eq!(turn, NextStep::Go);
            let answered = JobResult {
                is_answer: Some(true),
                lost_after: None,
            };
            dispatcher.leave(id, answered, now);
        }
    }

    #[test]
    fn past_the_limit_on_waiting_work_a_call_is_refused_at_once_and_others_still_get_in() {
        let mut dispatcher = Dispatcher::new(5, LIMITS);
        let now = Instant::now();
        let mut fill = |user| from_fn(|| arrive(&mut dispatcher, user, now)).count();

        assert_eq!(fill(1), 1 + MAX_WAITING / 2);
        assert_eq!(fill(2), MAX_WAITING / 4);
        assert_eq!((3..100).map(&mut fill).sum::<usize>(), MAX_WAITING / 4);
        assert_eq!(fill(0), 0);
    }
}
