//! The way of one attempt: past the rate limits, through the scheduler, onto the wire.

use std::sync::Arc;

use parking_lot::Mutex;
use sentinel_core::Error;
use tokio::time::Instant;

use super::{
    Purpose, ServiceKey,
    backfill_limit::BackfillLimit,
    health::HealthLog,
    write_order::{SlotLock, WriteOrder},
};
use crate::{
    request::{Request, Requester, Route},
    retry::{GaveUp, Retrier, RetryConfig},
    schedule::{Job, Scheduler},
    wire::{self, Clients, Failure, OwnHeaders, Reply, Trace, is_answer},
};

/// All that the requests of one client share.
pub(crate) struct Transport {
    pub(crate) clients: Clients,
    key: ServiceKey,
    pub(super) retrier: Retrier,
    pub(crate) write_order: Arc<WriteOrder>,
    scheduler: Arc<Scheduler>,
    backfill_limit: BackfillLimit,
    pub(super) health: HealthLog,
    own_headers: Option<OwnHeaders>,
}

/// One try at a request. It owns all that it needs, so that it can be a task.
#[derive(Clone)]
pub(super) struct Attempt {
    pub(super) request: Arc<Request>,
    /// Set for a write to a resource. The lock then lasts as long as the request does.
    pub(super) lock: Option<Arc<SlotLock>>,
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
        own_headers: Option<OwnHeaders>,
    ) -> Self {
        Self {
            key,
            clients,
            own_headers,
            health: HealthLog::new(config.timeout),
            backfill_limit: BackfillLimit::default(),
            write_order: Arc::default(),
            retrier: Retrier::new(config),
            scheduler: Arc::new(Scheduler::new(max_in_flight, config.limits())),
        }
    }

    /// Makes attempts until one succeeds or no more are due.
    pub(super) async fn retry(self: &Arc<Self>, first: Attempt) -> Result<Reply, GaveUp> {
        let attempt = |is_retry| {
            self.clone().attempt(Attempt {
                is_retry,
                ..first.clone()
            })
        };
        self.retrier
            .run(&first.request, first.deadline, attempt)
            .await
    }

    /// Waits for the request's turn, and sends it once.
    async fn attempt(self: Arc<Self>, attempt: Attempt) -> Result<Reply, Failure> {
        let request = &attempt.request;
        self.clients.require_open()?;

        // After too many wrong keys the server says 429, and a new key need not wait for that to end.
        let rate_limits = &self.retrier.rate_limits;
        let bucket = request.rate_bucket();
        if rate_limits.require_open(bucket).is_err() {
            if self.key.take_untried().await {
                rate_limits.end_holds();
            }
            rate_limits.require_open(bucket)?;
        }

        // Every caller depends on these two, and each is sent only now and then.
        if request.route == Route::Keys || attempt.purpose == Some(Purpose::Probe) {
            let limits = self.scheduler.limits;
            let cutoff = limits.cutoff(attempt.deadline);
            return limits
                .await_reply(cutoff, attempt.deadline, self.send(attempt, cutoff))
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
        let transport = self.clone();
        let send = move |cutoff| transport.send(attempt, cutoff);
        self.scheduler.run(job, send).await
    }

    async fn send(self: Arc<Self>, attempt: Attempt, cutoff: Instant) -> Result<Reply, Failure> {
        let rate_limits = &self.retrier.rate_limits;

        // A 429 may have come while this request waited for its turn.
        let bucket = attempt.request.rate_bucket();
        let clearance = rate_limits.clear(bucket)?;

        if let Some(lock) = &attempt.lock {
            lock.note_request();
        }

        let sent = Instant::now();
        let outcome = self.exchange(&attempt, cutoff).await;

        if is_answer(&outcome) && attempt.request.route != Route::Keys {
            let operation = attempt.trace.lock().operation;
            self.health.note_reply(operation, sent.elapsed());
        }

        if let Some(lock) = &attempt.lock
            && let Err(failure) = &outcome
        {
            lock.note_failure(&failure.error);
        }
        rate_limits.note(bucket, clearance, outcome.as_ref().err());
        outcome
    }

    /// Sends the request with the key in use. After a 401 or a 429 it tries a different key once, and
    /// adopts that only if the server accepts it.
    async fn exchange(&self, attempt: &Attempt, cutoff: Instant) -> Result<Reply, Failure> {
        let route = attempt.request.route;
        let exchange = |key: Option<_>| {
            let request = attempt.request.clone();
            let own_headers = self.own_headers.as_ref().filter(|_| key.is_some());
            wire::exchange(
                &self.clients,
                request,
                key,
                own_headers,
                &attempt.trace,
                attempt.is_retry,
                cutoff,
            )
        };

        // A key set may be on a third party's host, so it gets neither the key nor the application's headers.
        if route == Route::Keys {
            return exchange(None).await;
        }

        let key = self.key.current();
        let refusal = match exchange(Some(key.clone())).await {
            Err(failure) if failure.is_rate_limit() || may_refuse_key(&failure, route) => failure,
            outcome => return outcome,
        };

        let other = self.key.other_than(&key).await;
        let Some(other) = other.filter(|_| Instant::now() < attempt.deadline) else {
            return Err(refusal);
        };
        // Boxed, so that the usual request has only a small future.
        let outcome = match Box::pin(exchange(Some(other.clone()))).await {
            Err(failure) if may_refuse_key(&failure, route) => return Err(refusal),
            outcome => outcome,
        };

        // An answer may not show that the key is ours. Then it replaces only one that is surely dead.
        let is_dead = matches!(refusal.error, Error::ServiceKeyRefused { .. });
        let is_accepted = is_answer(&outcome) && (route.checks_scope() || is_dead);

        if is_accepted && self.key.adopt(&key, other) {
            self.retrier.rate_limits.end_holds();
        }
        outcome
    }
}

/// On the directory's routes, the server blames an authz token for a wrong key. Another service's key
/// gets a 403.
fn may_refuse_key(failure: &Failure, route: Route) -> bool {
    match failure.error {
        Error::ServiceKeyRefused { .. } => true,
        Error::Forbidden {
            is_about_service, ..
        } => is_about_service,
        Error::TokenRefused { .. } => route.is_directory(),
        _ => false,
    }
}
