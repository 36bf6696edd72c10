//! The way of one attempt: past the rate limits, through the scheduler, onto the wire.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Place, Purpose, ServiceKey, WriteOrder, backfill_limit::BackfillLimit};
use crate::{
    request::{Request, Requester, Route},
    retry::{Retrier, RetryConfig},
    schedule::{Job, Scheduler},
    wire::{self, Clients, Failure, Reply, Trace, is_answer},
};

/// All that the requests of one client share.
pub(crate) struct Transport {
    pub(crate) clients: Clients,
    pub(super) key: ServiceKey,
    pub(super) retrier: Retrier,
    pub(crate) write_order: Arc<WriteOrder>,
    scheduler: Arc<Scheduler>,
    backfill_limit: BackfillLimit,
}

/// One try at a request. It owns all that it needs, so that it can be a task.
pub(super) struct Attempt {
    pub(super) request: Arc<Request>,
    /// Set for a write's own request. The write's place then lasts as long as the request does.
    pub(super) place: Option<Arc<Place>>,
    pub(super) purpose: Option<Purpose>,
    pub(super) requester: Requester,
    pub(super) deadline: Instant,
    pub(super) trace: Arc<Mutex<Trace>>,
    pub(super) is_retry: bool,
}

impl Transport {
    pub(crate) fn new(
        clients: Clients,
        key: ServiceKey,
        config: RetryConfig,
        max_in_flight: usize,
    ) -> Self {
        Self {
            key,
            clients,
            backfill_limit: BackfillLimit::default(),
            write_order: Arc::default(),
            retrier: Retrier::new(config),
            scheduler: Arc::new(Scheduler::new(max_in_flight, config.limits())),
        }
    }

    /// Waits for the request's turn, and sends it once.
    pub(super) async fn attempt(self: Arc<Self>, attempt: Attempt) -> Result<Reply, Failure> {
        let request = &attempt.request;
        self.clients.require_open()?;
        self.retrier
            .rate_limits
            .require_open(request.rate_bucket())?;

        // Every caller depends on these two, and each is sent only now and then.
        if request.route == Route::Keys || attempt.purpose == Some(Purpose::Probe) {
            let limits = self.scheduler.limits;
            return limits
                .await_reply(attempt.deadline, self.send(attempt))
                .await?;
        }

        let _permit = match attempt.purpose {
            Some(Purpose::Backfill { per_minute }) if per_minute > 0 => {
                Some(self.backfill_limit.take(per_minute)?)
            }
            _ => None,
        };

        let job = Job::new(
            request.route,
            request.cost,
            attempt.requester,
            attempt.deadline,
        );
        let send = Box::pin(self.clone().send(attempt));
        self.scheduler.run(job, send).await
    }

    async fn send(self: Arc<Self>, attempt: Attempt) -> Result<Reply, Failure> {
        let rate_limits = &self.retrier.rate_limits;

        // A 429 may have come while this request waited for its turn.
        let bucket = attempt.request.rate_bucket();
        let clearance = rate_limits.clear(bucket)?;

        if let Some(place) = &attempt.place {
            place.send()?;
        }

        let exchange = wire::exchange(
            &self.clients,
            attempt.request,
            &attempt.trace,
            attempt.is_retry,
        );
        let outcome = exchange.await;

        if let Some(place) = &attempt.place {
            place.end_request(is_answer(&outcome));
        }
        rate_limits.note(bucket, clearance, outcome.as_ref().err());
        outcome
    }
}
