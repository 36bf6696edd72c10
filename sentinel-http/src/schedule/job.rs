//! A request as the scheduler sees it, what it showed, and its time limits.

use std::time::Duration;

use sentinel_core::Error;
use tokio::time::Instant;

use crate::{
    request::{
        Requester, Route,
        cost::{Cost, LARGEST_CHECK},
    },
    wire::Failure,
};

/// Ids rise with time, so they also say which job is newer.
pub(super) type JobId = u64;

#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub(super) queue: QueueId,
    pub(super) requester: Requester,
    /// In checked items. Never zero.
    pub(super) cost: usize,
    /// When its call ends, with or without an answer.
    pub(super) deadline: Instant,
    /// Whether it is sent at once, and counts against no bound.
    pub(crate) skips_queue: bool,
}

/// Bulk checks wait apart from lone ones, though they take the same route.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct QueueId {
    pub(super) route: Route,
    pub(super) is_bulk: bool,
}

/// What one request showed. Its size and its load are in the unit of whatever reads it.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) latency: Duration,
    /// The request's own part of the load.
    pub(super) size: usize,
    /// The load that it was part of.
    pub(super) load: usize,
    /// Requests are numbered as they start.
    pub(super) number: u64,
    /// The number of the route's latest request.
    pub(super) latest_number: u64,
}

/// The settings `timeout` and `deadline`.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimits {
    pub(crate) timeout: Duration,
    pub(crate) deadline: Duration,
}

impl Job {
    pub(crate) fn new(route: Route, cost: Cost, requester: Requester, deadline: Instant) -> Self {
        let is_bulk = cost.is_bulk;

        Self {
            queue: QueueId { route, is_bulk },
            requester,
            // The length of a list is a guess, which must not swamp its user's share.
            cost: cost.items.min(LARGEST_CHECK),
            deadline,
            skips_queue: false,
        }
    }
}

impl TimeLimits {
    /// The longest that one attempt can take.
    pub(crate) fn attempt(self) -> Duration {
        self.timeout.min(self.deadline)
    }

    /// When a request counts as overdue. A call that waited this long still has time of its own.
    pub(super) fn overdue_after(self) -> Duration {
        self.timeout.min(self.deadline / 2)
    }

    /// How long the call that has this deadline has taken so far.
    pub(crate) fn time_since_start(self, deadline: Instant) -> Duration {
        let start = deadline - self.deadline;
        start.elapsed()
    }

    /// When the wait for a request that is sent now ends.
    pub(crate) fn cutoff(self, deadline: Instant) -> Instant {
        deadline.min(Instant::now() + self.timeout)
    }

    /// Waits for a reply until `cutoff`. The error says which of the two limits that was.
    pub(crate) async fn await_reply<T>(
        self,
        cutoff: Instant,
        deadline: Instant,
        reply: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        if let Ok(reply) = tokio::time::timeout_at(cutoff, reply).await {
            return Ok(reply);
        }

        let limit = if cutoff == deadline {
            format!("the call's deadline of {:?}", self.deadline)
        } else {
            format!("the timeout of {:?}", self.timeout)
        };
        let error = Error::timeout(format!("no whole reply within {limit}"));
        Err(Failure::transient(error))
    }
}
