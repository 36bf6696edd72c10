//! One call of a method: whose it is, its deadline and its span. It may make several requests.

mod backfill_limit;
mod deployment;
mod effect;
mod health;
mod purpose;
mod service_key;
mod transport;
mod write_order;

use std::sync::Arc;

use parking_lot::Mutex;
use sentinel_core::{
    __private::{in_operation, tried_before},
    Error, Result, Uuid,
};
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Instrument;

use crate::{
    request::{Request, Requester, Route},
    retry::GaveUp,
    wire::{Reply, Trace},
};
pub(crate) use deployment::Deployment;
pub use effect::Effect;
pub use purpose::{Purpose, as_backfill};
pub(crate) use service_key::ServiceKey;
use transport::Attempt;
pub(crate) use transport::Transport;
use write_order::Place;
pub use write_order::WriteOrder;

/// Sentinel's own words for a delete that finds nothing. No other 404 shows that.
const ALREADY_GONE: [&str; 3] = [
    "Resource not found",
    "Permission not found",
    "Share not found",
];

pub(crate) struct Call<'a> {
    purpose: Option<Purpose>,
    transport: &'a Arc<Transport>,
    requester: Requester,
    /// Set for a write.
    place: Option<Arc<Place>>,
    pub(crate) deadline: Instant,
    pub(crate) trace: Arc<Mutex<Trace>>,
}

impl<'a> Call<'a> {
    pub(crate) fn new(
        transport: &'a Arc<Transport>,
        operation: &'static str,
        requester: Requester,
    ) -> Self {
        let purpose = Purpose::current();
        let trace = Trace {
            operation,
            is_probe: purpose == Some(Purpose::Probe),
            ..Trace::default()
        };

        Self {
            transport,
            purpose,
            place: None,
            requester: purpose.map_or(requester, |purpose| purpose.requester(requester)),
            deadline: Instant::now() + transport.retrier.config.deadline,
            trace: Arc::new(trace.into()),
        }
    }

    /// Makes this call a write, which has begun now.
    pub(crate) fn writing(mut self, resource_type: &str, id: Uuid, effect: Effect) -> Self {
        let order = &self.transport.write_order;
        self.place = Some(order.join((resource_type.into(), id), effect, self.deadline));
        self
    }

    /// Runs the call's work in its span. A write first waits for its turn.
    pub(crate) async fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let operation = self.trace.lock().operation;
        let span = Trace::span(operation);

        let turn = match &self.place {
            // Boxed, so that a read has only a small future.
            Some(place) => Box::pin(place.wait_for_turn(self.deadline)).await,
            None => Ok(()),
        };
        let outcome = match turn {
            Ok(()) => work.instrument(span.clone()).await,
            Err(error) => {
                self.note_failure(&error);
                Err(error)
            }
        };

        self.trace.lock().record(&span, outcome.as_ref().err());
        outcome.map_err(|error| in_operation(error, operation))
    }

    /// Sends a request, and reads its reply as JSON.
    pub(crate) async fn fetch<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.send(request).await.map_err(GaveUp::into_error)?.json()
    }

    /// Sends a write whose reply only confirms it.
    pub(crate) async fn write(&self, request: Request) -> Result<()> {
        let reply = self.send(request).await.map_err(GaveUp::into_error)?;
        reply.confirmation()
    }

    /// Sends a delete. Finding nothing is a success if an earlier attempt may have removed it.
    pub(crate) async fn delete(&self, request: Request) -> Result<()> {
        match self.send(request).await {
            Ok(reply) => reply.confirmation(),
            Err(GaveUp {
                last: Error::NotFound { detail, .. },
                lost_write: Some(_),
            }) => match ALREADY_GONE.contains(&detail.as_str()) {
                true => Ok(()),
                false => Err(tried_before(Error::unexpected_status(404, detail))),
            },
            Err(gave_up) => Err(gave_up.into_error()),
        }
    }

    /// Notes for the span that one request answers this many items.
    pub(crate) fn note_batch(&self, items: usize) {
        let mut trace = self.trace.lock();
        trace.batch_size = trace.batch_size.max(Some(items));
    }

    async fn send(&self, request: Request) -> Result<Reply, GaveUp> {
        let request = Arc::new(request);
        let attempt = |is_retry| {
            self.transport.clone().attempt(Attempt {
                request: request.clone(),
                place: self.place.clone().filter(|_| request.route.is_write()),
                purpose: self.purpose,
                requester: self.requester,
                deadline: self.deadline,
                trace: self.trace.clone(),
                is_retry,
            })
        };

        let retrier = &self.transport.retrier;
        let outcome = retrier.run(&request, self.deadline, attempt).await;

        // A key set may be a third party's, and its failures have a log of their own.
        if let Err(gave_up) = &outcome
            && request.route != Route::Keys
        {
            self.note_failure(&gave_up.last);
        }
        outcome
    }

    fn note_failure(&self, error: &Error) {
        // A backfill and a probe are meant to be held back.
        let is_routine = matches!(
            self.purpose,
            Some(Purpose::Backfill { .. } | Purpose::Probe)
        ) && matches!(error, Error::Overloaded { .. } | Error::RateLimited { .. });

        if !is_routine {
            let operation = self.trace.lock().operation;
            let waited = (Instant::now() + self.transport.retrier.config.deadline) - self.deadline;
            self.transport.health.note_failure(operation, waited, error);
        }
    }
}
