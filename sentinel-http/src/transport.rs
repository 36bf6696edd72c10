//! Sending one request: its turn, its attempts, and its reply.

use reqwest::Url;
use sentinel_core::{Error, Result, Secret};
use serde::de::DeserializeOwned;

use crate::{
    clients::Clients,
    limiter::Limiter,
    operation::Operation,
    redact::Redactor,
    reply::{Reply, root_cause},
    request::Request,
    retry::{Failure, Fate, GaveUp, Retrier, RetryConfig},
};

pub(crate) struct Transport {
    pub(crate) clients: Clients,
    key: Secret,
    retrier: Retrier,
    limiter: Limiter,
}

impl Transport {
    pub(crate) fn new(
        clients: Clients,
        key: Secret,
        config: RetryConfig,
        max_in_flight: usize,
    ) -> Self {
        Self {
            clients,
            key,
            retrier: Retrier::new(config),
            limiter: Limiter::new(max_in_flight, config.target_latency()),
        }
    }

    pub(crate) fn operation(&self, name: &'static str) -> Operation {
        Operation::new(name, self.retrier.config.deadline)
    }

    pub(crate) async fn send<'a>(
        &'a self,
        operation: &Operation,
        request: Request<'a>,
    ) -> Result<Reply<'a>> {
        let outcome = self.retrying(operation, &request).await;
        outcome.map_err(GaveUp::into_error)
    }

    /// A whole operation that is one request.
    pub(crate) async fn fetch<T: DeserializeOwned>(
        &self,
        name: &'static str,
        request: Request<'_>,
    ) -> Result<T> {
        let operation = self.operation(name);
        let work = async { self.send(&operation, request).await?.json() };
        operation.observe(work).await
    }

    /// Sends a delete. Finding nothing is a success if an earlier attempt may have removed it.
    pub(crate) async fn delete(&self, operation: &Operation, request: Request<'_>) -> Result<()> {
        match self.retrying(operation, &request).await {
            Ok(reply) => reply.confirmation(),
            Err(GaveUp {
                last: Error::NotFound { .. },
                lost_write: Some(_),
            }) => Ok(()),
            Err(gave_up) => Err(gave_up.into_error()),
        }
    }

    async fn retrying<'a>(
        &'a self,
        operation: &Operation,
        request: &Request<'a>,
    ) -> Result<Reply<'a>, GaveUp> {
        let attempt = |is_retry| self.attempt(operation, request, is_retry);
        self.retrier
            .run(request.effect, operation.deadline, attempt)
            .await
    }

    /// Waits for the request's turn, and sends it once.
    async fn attempt<'a>(
        &'a self,
        operation: &Operation,
        request: &Request<'a>,
        is_retry: bool,
    ) -> Result<Reply<'a>, Failure> {
        let admission = match request.cost {
            Some(cost) => Some(self.limiter.admit(cost, operation.deadline).await?),
            None => None,
        };

        let exchange = self.exchange(operation, request, is_retry);
        let config = &self.retrier.config;
        let outcome = config.within_limits(operation.deadline, exchange).await;

        if let Some(admission) = admission {
            admission.finish(outcome.is_ok());
        }
        outcome
    }

    async fn exchange<'a>(
        &'a self,
        operation: &Operation,
        request: &Request<'a>,
        is_retry: bool,
    ) -> Result<Reply<'a>, Failure> {
        let client = self.clients.current()?;
        let redactor = request.redactor(&self.key);
        let mut attempt = operation.start_attempt(is_retry);

        let response = match client.execute(request.encode(&self.key)).await {
            Ok(response) => response,
            Err(error) => return Err(no_reply(&error, &request.url, redactor)),
        };

        let request_id = response.headers().get("x-request-id");
        let request_id = request_id.and_then(|id| id.to_str().ok());
        attempt.answered(
            response.status().as_u16(),
            request_id.map(|id| redactor.clean(id)),
        );

        if *response.url() != request.url {
            let target = redactor.clean(response.url().as_str());
            let detail = format!("your client followed a redirect to {target}; turn redirects off");
            return Err(Error::config(detail).into());
        }

        Reply::read(response, request.reply_limit, redactor).await
    }
}

/// Keeps the cause as text, so that no `reqwest` type, or the URL's query, is part of the error.
fn no_reply(error: &reqwest::Error, url: &Url, redactor: Redactor<'_>) -> Failure {
    let origin = url.origin().ascii_serialization();
    let cause = redactor.clean(&root_cause(error));

    if error.is_connect() {
        let detail = format!("cannot connect to {origin}: {cause}");
        return Failure::new(Fate::TurnedAway, Error::unreachable(detail, cause));
    }

    let detail = format!("no reply from {origin}: {cause}");
    if error.is_timeout() {
        return Failure::new(Fate::Unknown, Error::timeout(detail));
    }
    Failure::new(Fate::Unknown, Error::transport(detail, cause))
}
