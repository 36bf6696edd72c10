//! One call of a method: whose it is, its deadline and its span. It may make several requests.

mod backfill_limit;
mod health;
mod service_key;
mod transport;
mod write_order;

use std::{pin::pin, sync::Arc};

use futures_util::future::{Either, select};
use reqwest::Url;
use sentinel_core::{
    __private::{LogLimit, SHARE_NOT_FOUND, in_operation, tried_before},
    Error, Result, Token,
};
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::{
    request::{BaseUrl, Purpose, Request, Requester, Route},
    retry::GaveUp,
    schedule::in_task,
    wire::{CallTrace, Reply},
};
pub(crate) use service_key::ServiceKey;
pub(crate) use transport::Transport;
use transport::{CallContext, Outgoing};
pub(crate) use write_order::{Effect, Place};

/// Sentinel's own words for a delete that finds nothing. No other 404 shows that.
const ALREADY_GONE: [&str; 3] = [
    "Resource not found",
    "Permission not found",
    SHARE_NOT_FOUND,
];

/// The server as one service sees it: where it is, and who we are to it.
pub(crate) struct Deployment {
    pub(crate) transport: Arc<Transport>,
    pub(crate) url: BaseUrl,
    pub(crate) directory_url: BaseUrl,
    /// Made once, since nearly every request goes there.
    pub(crate) check_url: Url,
    pub(crate) service_name: String,
    pub(crate) scope: String,
    pub(crate) unknown_providers: LogLimit<()>,
}

impl Deployment {
    /// Starts a call for a user, or without a token for the service.
    pub(crate) fn call<'a>(
        &self,
        operation: &'static str,
        token: impl Into<Option<&'a Token>>,
    ) -> Call<'_> {
        let requester = token.into().map_or(Requester::Service, Requester::of_token);
        Call::new(self, operation, requester)
    }

    /// A whole call, for a method that makes one request and reads its reply as JSON.
    pub(crate) async fn call_with<T: DeserializeOwned>(
        &self,
        operation: &'static str,
        request: Request,
    ) -> Result<T> {
        let call = Call::new(self, operation, request.requester());
        call.in_span(call.fetch(request)).await
    }

    /// A request to this route, with the parameters of its path.
    pub(crate) fn request(&self, route: Route, parameters: &[&str]) -> Request {
        let url = match route {
            Route::Check => self.check_url.clone(),
            _ if route.is_directory() => self.directory_url.join(route.path(parameters)),
            _ => self.url.join(route.path(parameters)),
        };
        Request::new(route, url)
    }
}

pub(crate) struct Call<'a> {
    pub(crate) deployment: &'a Deployment,
    pub(crate) context: CallContext,
}

impl<'a> Call<'a> {
    fn new(deployment: &'a Deployment, operation: &'static str, requester: Requester) -> Self {
        let purpose = Purpose::current();
        let trace = CallTrace {
            operation,
            is_probe: purpose == Some(Purpose::Probe),
            ..CallTrace::default()
        };

        let context = CallContext {
            purpose,
            requester: purpose.map_or(requester, |purpose| purpose.requester(requester)),
            deadline: Instant::now() + deployment.transport.limits.deadline,
            trace: Arc::new(trace.into()),
        };
        Self {
            deployment,
            context,
        }
    }

    /// Runs the call's work in its span.
    pub(crate) async fn in_span<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let operation = self.context.trace.lock().operation;
        let scope = CallTrace::scope(operation);

        let outcome = scope.instrument(pin!(work)).await;

        self.context
            .trace
            .lock()
            .record(&scope, outcome.as_ref().err());
        outcome.map_err(|error| in_operation(error, operation))
    }

    /// Sends a request, and reads its reply as JSON.
    pub(crate) async fn fetch<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let route = request.route;
        let outgoing = self.outgoing(request);
        let outcome = self.deployment.transport.send(&outgoing).await;

        // A key set may be a third party's, and its failures have a log of their own.
        if let Err(gave_up) = &outcome
            && route != Route::Keys
        {
            self.note_failure(&gave_up.last);
        }
        outcome.map_err(GaveUp::into_error)?.json()
    }

    /// Sends a write to a resource, in its turn.
    pub(crate) async fn write(&self, place: Place, request: Request) -> Result<Reply> {
        let outcome = self.write_in_order(place, request).await;
        outcome.map_err(GaveUp::into_error)
    }

    /// Like `write`, for a delete. Finding nothing is a success if an earlier attempt may have
    /// removed it.
    pub(crate) async fn delete(&self, place: Place, request: Request) -> Result<()> {
        match self.write_in_order(place, request).await {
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
        let mut trace = self.context.trace.lock();
        trace.batch_size = trace.batch_size.max(Some(items));
    }

    /// A task waits and retries, since a caller that keeps this future and does not poll it would
    /// block the slot. Dropping the future ends the task, so nothing more is sent.
    async fn write_in_order(&self, place: Place, request: Request) -> Result<Reply, GaveUp> {
        // Tasks start in any order, so the write joins the queue here.
        let turn = place.join_queue(self.context.deadline);
        let transport = self.deployment.transport.clone();
        let mut outgoing = self.outgoing(request);

        let writing = in_task(async move |mut to_caller| {
            let writing = pin!(async move {
                outgoing.lock = Some(Arc::new(turn.await?));
                transport.send(&outgoing).await
            });

            // A hang-up is looked for first, so that nothing is sent after it.
            let outcome = match select(pin!(to_caller.closed()), writing).await {
                Either::Left(_) => return,
                Either::Right((outcome, _)) => outcome,
            };
            let _ = to_caller.send(outcome);
        });

        let outcome = writing.await?;
        outcome.inspect_err(|gave_up| self.note_failure(&gave_up.last))
    }

    fn outgoing(&self, request: Request) -> Outgoing {
        Outgoing {
            request: Arc::new(request),
            lock: None,
            call: self.context.clone(),
        }
    }

    fn note_failure(&self, error: &Error) {
        // A backfill and a probe are meant to be held back.
        let is_routine = matches!(
            self.context.purpose,
            Some(Purpose::Backfill { .. } | Purpose::Probe)
        ) && matches!(error, Error::Overloaded { .. } | Error::RateLimited { .. });

        if !is_routine {
            let operation = self.context.trace.lock().operation;
            let transport = &self.deployment.transport;
            let waited = transport.limits.time_since_start(self.context.deadline);
            transport.health.note_failure(operation, waited, error);
        }
    }
}
