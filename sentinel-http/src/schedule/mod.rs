//! One fair queue for a client's requests.
//!
//! The server shares its time among the requests that it has, and finishes those whose client has
//! hung up. So work that it has no capacity for waits here, where users can take turns and giving
//! up is free.
//!
//! Invariant: where a client that sent every call at once would lose none, we lose none.
//!
//! - Each route has a queue and bounds of its own, so one that stalls leaves the others alone
//!   (`queue`). It sends more while more helps (`limit`), and never enough to jam the server
//!   (`bound`).
//! - Users take turns, by cost (`turns`). The oldest calls go first, until calls are being lost
//!   (`losses`).
//! - A request holds its capacity for as long as the server works on it (`dispatcher`).
//!
//! This file only connects those decisions to tokio. Each request runs as a task, so that it ends
//! and frees its capacity whether or not its caller is polled, or is still there.

mod bound;
mod dispatcher;
mod job;
mod limit;
mod losses;
mod metrics;
mod queue;
#[cfg(test)]
mod simulation;
mod task;
mod turns;

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use sentinel_core::Error;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, timeout_at},
};

use crate::wire::{Failure, is_answer};
pub(crate) use dispatcher::LONGEST_HOLD;
use dispatcher::{Dispatcher, JobResult, NextStep};
use job::JobId;
pub(crate) use job::{Job, TimeLimits};
pub(crate) use task::in_task;

/// A caller who hangs up has only changed its mind, unless it has waited this long in all, or that long
/// in our queue.
const LONG_WAIT: Duration = Duration::from_secs(1);
const LONG_WAIT_IN_QUEUE: Duration = Duration::from_millis(200);

pub(crate) struct Scheduler {
    limits: TimeLimits,
    state: Mutex<State>,
}

struct State {
    dispatcher: Dispatcher,
    /// One for each of the dispatcher's jobs.
    wakers: HashMap<JobId, Arc<Notify>>,
}

/// A job, in the hands of its task. It leaves the scheduler when it is dropped, so also when the
/// task's runtime shuts down.
struct QueuedJob {
    scheduler: Arc<Scheduler>,
    id: JobId,
    job: Job,
    waker: Arc<Notify>,
    arrived: Instant,
    /// What is known so far of how it ends.
    result: JobResult,
}

/// Where a task sends its outcome. It closes when the caller hangs up.
type ToCaller<T> = oneshot::Sender<Result<T, Failure>>;

impl Scheduler {
    pub(crate) fn new(max_in_flight: usize, limits: TimeLimits) -> Self {
        let state = State {
            dispatcher: Dispatcher::new(max_in_flight, limits),
            wakers: HashMap::new(),
        };

        Self {
            limits,
            state: state.into(),
        }
    }

    /// Runs `work` when it is the job's turn, and waits for it within the time limits. Fails with
    /// [`Error::Overloaded`] if its turn does not come in time.
    ///
    /// `work` is told when that wait ends. If this future is dropped, a job that waits is never sent.
    pub(crate) async fn schedule<T: Send + 'static, F>(
        self: &Arc<Self>,
        job: Job,
        work: impl FnOnce(Instant) -> F + Send + 'static,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        if job.skips_queue {
            let cutoff = self.limits.cutoff(job.deadline);
            // Boxed, so that a caller whose job waits has only a small future.
            let reply = Box::pin(work(cutoff));
            return self.limits.await_reply(cutoff, job.deadline, reply).await?;
        }

        let queued = self.enqueue(job)?;
        in_task(|to_caller| queued.run_in_turn(work, to_caller)).await?
    }

    fn enqueue(self: &Arc<Self>, job: Job) -> Result<QueuedJob, Error> {
        let waker = Arc::new(Notify::new());

        let id = self.update(|state, now| {
            let id = state.dispatcher.arrive(job, now)?;
            state.wakers.insert(id, waker.clone());
            Some(id)
        });
        let Some(id) = id else {
            metrics::refused(job.queue, "queue_full");
            return Err(not_sent("too many are waiting"));
        };

        Ok(QueuedJob {
            scheduler: self.clone(),
            id,
            job,
            waker,
            arrived: Instant::now(),
            result: JobResult::default(),
        })
    }

    fn update<T>(&self, change: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.state.lock();
        // The time is read under the lock, so that the dispatcher never sees it run backwards.
        let outcome = change(&mut state, Instant::now());

        let woken = state.dispatcher.take_woken();
        let wakers = Vec::from_iter(woken.iter().filter_map(|id| state.wakers.get(id).cloned()));

        // Waking can drop a task whose runtime is gone, and dropping it takes the lock.
        drop(state);
        for waker in wakers {
            waker.notify_one();
        }
        outcome
    }

    #[cfg(test)]
    fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.dispatcher.is_empty() && state.wakers.is_empty()
    }
}

impl QueuedJob {
    async fn run_in_turn<T, F: Future<Output = Result<T, Failure>>>(
        mut self,
        work: impl FnOnce(Instant) -> F,
        mut to_caller: ToCaller<T>,
    ) {
        if let Err(error) = self.wait_for_turn(&mut to_caller).await {
            let _ = to_caller.send(Err(error.into()));
            return;
        }

        let sent = Instant::now();
        let limits = self.scheduler.limits;
        let cutoff = limits.cutoff(self.job.deadline);
        let mut work = pin!(work(cutoff));

        let reply = {
            let reply = pin!(limits.await_reply(cutoff, self.job.deadline, &mut work));
            match select(reply, pin!(to_caller.closed())).await {
                Either::Left((reply, _)) => Some(reply),
                Either::Right(_) => None,
            }
        };

        match reply {
            Some(Ok(outcome)) => {
                // The capacity is freed first, so that the caller's next call finds it.
                self.result.is_answer = Some(is_answer(&outcome));
                drop(self);
                let _ = to_caller.send(outcome);
                return;
            }
            Some(Err(timeout)) => {
                self.note_loss();
                let _ = to_caller.send(Err(timeout));
            }
            None => self.note_hang_up(sent),
        }

        // The server is still at it, and only its reply shows when it is done.
        let late = timeout_at(sent + LONGEST_HOLD, work).await;
        self.result.is_answer = Some(late.is_ok_and(|outcome| is_answer(&outcome)));
    }

    /// The call may have begun before this request did.
    fn waited(&self) -> Duration {
        self.scheduler.limits.time_since_start(self.job.deadline)
    }

    fn note_loss(&mut self) {
        self.result.lost_after = Some(self.waited());
    }

    fn note_hang_up(&mut self, left_queue: Instant) {
        if self.waited() >= LONG_WAIT || left_queue - self.arrived >= LONG_WAIT_IN_QUEUE {
            self.note_loss();
        }
    }

    async fn wait_for_turn<T>(&mut self, to_caller: &mut ToCaller<T>) -> Result<(), Error> {
        while !to_caller.is_closed() {
            let ask = |state: &mut State, now| state.dispatcher.ask(self.id, now);

            let ask_again = match self.scheduler.update(ask) {
                NextStep::Go => return Ok(()),
                NextStep::WaitUntil(time) => time,
                NextStep::TooLate => {
                    metrics::refused(self.job.queue, "deadline");
                    self.note_loss();
                    return Err(not_sent("it could not be answered within its deadline"));
                }
            };

            // `Notify` keeps a wake-up that came since we asked.
            let woken = pin!(self.waker.notified());
            let hung_up = pin!(to_caller.closed());
            let _ = timeout_at(ask_again, select(woken, hung_up)).await;
        }

        self.note_hang_up(Instant::now());
        Err(not_sent("its caller has gone"))
    }
}

impl Drop for QueuedJob {
    fn drop(&mut self) {
        self.scheduler.update(|state, now| {
            state.wakers.remove(&self.id);
            state.dispatcher.leave(self.id, self.result, now);
        });
    }
}

fn not_sent(reason: &str) -> Error {
    Error::overloaded(format!("the request was not sent, as {reason}"))
}
