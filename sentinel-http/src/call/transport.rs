//! The way of one request, from its first attempt to the wire.

use std::sync::Arc;

use parking_lot::Mutex;
use sentinel_core::{Error, Result, Secret};
use tokio::time::Instant;

use super::{
    ServiceKey,
    backfill_limit::{BackfillLimit, Permit},
    health::HealthLog,
    write_order::{SlotLock, WriteOrder},
};
use crate::{
    options::Options,
    request::{Purpose, RateBucket, Request, Requester, Route},
    retry::{GaveUp, RateLimits, Retrier},
    schedule::{Job, Scheduler, TimeLimits},
    wire::{self, Attempt, CallTrace, Clients, Failure, OwnHeaders, Reply, is_answer},
};

/// All that the requests of one client share.
pub(crate) struct Transport {
    pub(crate) clients: Clients,
    key: ServiceKey,
    pub(super) limits: TimeLimits,
    retrier: Retrier,
    rate_limits: RateLimits,
    pub(crate) write_order: Arc<WriteOrder>,
    scheduler: Arc<Scheduler>,
    backfill_limit: BackfillLimit,
    pub(super) health: HealthLog,
    own_headers: Option<OwnHeaders>,
}

/// A request with what its call knows. It borrows nothing, so that it can move into a task.
#[derive(Clone)]
pub(super) struct Outgoing {
    pub(super) request: Arc<Request>,
    /// Set for a write to a resource. The lock then lasts as long as the request does.
    pub(super) lock: Option<Arc<SlotLock>>,
    pub(super) call: CallContext,
}

/// What the requests of one call have in common.
#[derive(Clone)]
pub(crate) struct CallContext {
    pub(super) purpose: Option<Purpose>,
    pub(super) requester: Requester,
    pub(crate) deadline: Instant,
    pub(crate) trace: Arc<Mutex<CallTrace>>,
}

impl Transport {
    pub(crate) fn new(clients: Clients, key: ServiceKey, options: &Options) -> Self {
        let limits = options.retry.limits();

        Self {
            clients,
            key,
            limits,
            retrier: Retrier::new(options.retry),
            rate_limits: RateLimits::default(),
            write_order: Arc::default(),
            scheduler: Arc::new(Scheduler::new(options.max_in_flight, limits)),
            backfill_limit: BackfillLimit::default(),
            health: HealthLog::new(options.retry.timeout),
            own_headers: options.request_headers.clone().map(OwnHeaders::new),
        }
    }

    /// The stages of every request, from top to bottom.
    pub(super) async fn send(self: &Arc<Self>, outgoing: &Outgoing) -> Result<Reply, GaveUp> {
        let retrier = &self.retrier;
        let request = &outgoing.request;
        let bucket = request.rate_bucket();

        // 1. Try until an attempt succeeds, or no more are due.
        let attempts = retrier.retry(request, outgoing.call.deadline, |is_retry| async move {
            // 2. Refuse what must not be sent, before it takes a place in the queue.
            self.clients.require_open()?;
            self.require_no_hold(bucket).await?;
            let _permit = self.backfill_permit(outgoing)?;

            // 3. Wait for a turn. The rest goes on even if the caller leaves.
            let job = outgoing.job();
            let transport = self.clone();
            let outgoing = outgoing.clone();
            let scheduled = self.scheduler.schedule(job, move |cutoff| async move {
                // 4. Look for a 429 that has come during that wait.
                let rate_limits = &transport.rate_limits;
                let admission = rate_limits.admit(bucket)?;

                // 5. Add the service's key, put the request on the wire, and read its reply.
                let sent = Instant::now();
                let attempt = outgoing.start_attempt(is_retry, cutoff);
                let own_headers = transport.own_headers.as_ref();
                let exchange = |key| wire::exchange(&transport.clients, own_headers, &attempt, key);
                let result = transport.with_service_key(&outgoing, exchange).await;

                // 6. Learn from how it ended.
                rate_limits.note(bucket, admission, result.as_ref().err());
                transport.note_result(&outgoing, sent, &result);
                result
            });
            scheduled.await
        });
        attempts.await
    }

    /// After too many wrong keys the server says 429, and a new key need not wait for that to end.
    async fn require_no_hold(&self, bucket: RateBucket) -> Result<(), Failure> {
        let rate_limits = &self.rate_limits;
        if rate_limits.require_open(bucket).is_ok() {
            return Ok(());
        }

        if self.key.take_untried().await {
            rate_limits.end_holds();
        }
        rate_limits.require_open(bucket)
    }

    /// `None` for a request that does not count against `backfill_per_minute`.
    fn backfill_permit(&self, outgoing: &Outgoing) -> Result<Option<Permit<'_>>> {
        match outgoing.call.purpose {
            Some(Purpose::Backfill { per_minute }) if per_minute > 0 && !outgoing.skips_queue() => {
                self.backfill_limit.take(per_minute).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Gives `exchange` the key in use. After a 401 or a 429 it tries a different key once, and adopts
    /// that only if the server accepts it.
    async fn with_service_key<F: Future<Output = Result<Reply, Failure>>>(
        &self,
        outgoing: &Outgoing,
        exchange: impl Fn(Option<Arc<Secret>>) -> F,
    ) -> Result<Reply, Failure> {
        // A key set may be on a third party's host.
        let route = outgoing.request.route;
        if route == Route::Keys {
            return exchange(None).await;
        }

        let key = self.key.current();
        let refusal = match exchange(Some(key.clone())).await {
            Err(failure) if failure.is_rate_limit() || may_refuse_key(&failure, route) => failure,
            result => return result,
        };

        let other = self.key.other_than(&key).await;
        let Some(other) = other.filter(|_| Instant::now() < outgoing.call.deadline) else {
            return Err(refusal);
        };
        // Boxed, so that the usual request has only a small future.
        let result = match Box::pin(exchange(Some(other.clone()))).await {
            Err(failure) if may_refuse_key(&failure, route) => return Err(refusal),
            result => result,
        };

        // An answer may not show that the key is ours. Then it replaces only one that is surely dead.
        let is_dead = matches!(refusal.error, Error::ServiceKeyRefused { .. });
        let is_accepted = is_answer(&result) && (route.checks_scope() || is_dead);

        if is_accepted && self.key.adopt(&key, other) {
            self.rate_limits.end_holds();
        }
        result
    }

    fn note_result(&self, outgoing: &Outgoing, sent: Instant, result: &Result<Reply, Failure>) {
        if is_answer(result) && outgoing.request.route != Route::Keys {
            let operation = outgoing.call.trace.lock().operation;
            self.health.note_reply(operation, sent.elapsed());
        }

        if let Some(lock) = &outgoing.lock
            && let Err(failure) = result
        {
            lock.note_failure(&failure.error);
        }
    }
}

impl Outgoing {
    /// Every caller depends on these two, and each is sent only now and then.
    fn skips_queue(&self) -> bool {
        self.request.route == Route::Keys || self.call.purpose == Some(Purpose::Probe)
    }

    fn job(&self) -> Job {
        let Request { route, cost, .. } = *self.request;

        let mut job = Job::new(route, cost, self.call.requester, self.call.deadline);
        job.skips_queue = self.skips_queue();
        job
    }

    /// From here on, a write may be applied.
    fn start_attempt(&self, is_retry: bool, cutoff: Instant) -> Attempt<'_> {
        if let Some(lock) = &self.lock {
            lock.note_request();
        }

        Attempt {
            request: &self.request,
            call_trace: &self.call.trace,
            is_retry,
            cutoff,
        }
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
