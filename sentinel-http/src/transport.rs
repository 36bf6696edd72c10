//! Sending one request, with its credentials and its retries.

use parking_lot::RwLock;
use reqwest::{
    Client, Method, Url,
    header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue},
};
use sentinel_core::{Error, Result, Secret, Token};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    MAX_REPLY_BYTES, RetryConfig,
    operation::Operation,
    redact::Redactor,
    reply::{Reply, root_cause},
    retry::{Effect, Failure, Fate, GaveUp},
};

const JSON: HeaderValue = HeaderValue::from_static("application/json");

pub(crate) struct Request<'a> {
    method: Method,
    url: Url,
    effect: Effect,
    token: Option<&'a Token>,
    body: Option<Vec<u8>>,
    sends_key: bool,
    reply_limit: usize,
}

impl<'a> Request<'a> {
    pub(crate) fn read(method: Method, url: Url) -> Self {
        let (effect, reply_limit) = (Effect::Read, MAX_REPLY_BYTES);
        Self {
            method,
            url,
            effect,
            token: None,
            body: None,
            sends_key: true,
            reply_limit,
        }
    }

    pub(crate) fn write(method: Method, url: Url) -> Self {
        Self {
            effect: Effect::Write,
            ..Self::read(method, url)
        }
    }

    pub(crate) fn token(self, token: &'a Token) -> Self {
        Self {
            token: Some(token),
            ..self
        }
    }

    pub(crate) fn json(self, body: &impl Serialize) -> Self {
        Self {
            body: Some(serde_json::to_vec(body).expect("our bodies are plain JSON")),
            ..self
        }
    }

    pub(crate) fn without_key(self) -> Self {
        Self {
            sends_key: false,
            ..self
        }
    }

    pub(crate) fn reply_limit(self, reply_limit: usize) -> Self {
        Self {
            reply_limit,
            ..self
        }
    }
}

pub(crate) struct Transport {
    /// `None` once closed.
    client: RwLock<Option<Client>>,
    key: Secret,
    retry: RetryConfig,
}

impl Transport {
    pub(crate) fn new(client: Client, key: Secret, retry: RetryConfig) -> Self {
        Self {
            client: Some(client).into(),
            key,
            retry,
        }
    }

    pub(crate) fn operation(&self, name: &'static str) -> Operation {
        Operation::new(name, self.retry.deadline)
    }

    /// The pool's connections go when the requests in flight have ended.
    pub(crate) fn close(&self) {
        self.client.write().take();
    }

    pub(crate) fn client(&self) -> Result<Client> {
        self.client.read().clone().ok_or(Error::Closed)
    }

    pub(crate) async fn send<'a>(
        &'a self,
        operation: &Operation,
        request: Request<'a>,
    ) -> Result<Reply<'a>> {
        self.retrying(operation, &request)
            .await
            .map_err(|gave_up| gave_up.error)
    }

    /// A whole operation that is one request.
    pub(crate) async fn fetch<T: DeserializeOwned>(
        &self,
        name: &'static str,
        request: Request<'_>,
    ) -> Result<T> {
        let operation = self.operation(name);
        operation
            .observe(async { self.send(&operation, request).await?.json() })
            .await
    }

    /// Sends a delete. Finding nothing is a success if an earlier attempt may have removed it.
    pub(crate) async fn delete(&self, operation: &Operation, request: Request<'_>) -> Result<()> {
        match self.retrying(operation, &request).await {
            Ok(reply) => reply.confirmation(),
            Err(GaveUp {
                error: Error::NotFound { .. },
                may_have_landed: true,
            }) => Ok(()),
            Err(gave_up) => Err(gave_up.error),
        }
    }

    async fn retrying<'a>(
        &'a self,
        operation: &Operation,
        request: &Request<'a>,
    ) -> Result<Reply<'a>, GaveUp> {
        let attempt = |retry| self.attempt(operation, request, retry > 0);
        self.retry
            .run(request.effect, operation.deadline, attempt)
            .await
    }

    async fn attempt<'a>(
        &'a self,
        operation: &Operation,
        request: &Request<'a>,
        is_retry: bool,
    ) -> Result<Reply<'a>, Failure> {
        let client = self
            .client()
            .map_err(|error| Failure::new(Fate::Final, error))?;
        let redactor = Redactor([Some(self.key.expose()), request.token.map(Token::expose)]);
        let mut attempt = operation.start_attempt(is_retry);
        let response = (client.execute(self.encode(request)).await)
            .map_err(|error| no_reply(&error, &request.url, redactor))?;
        let status = response.status().as_u16();
        let request_id = response
            .headers()
            .get("x-request-id")
            .and_then(|id| id.to_str().ok());
        attempt.answered(status, request_id.map(|id| redactor.clean(id)));
        if *response.url() != request.url {
            let target = redactor.clean(response.url().as_str());
            let detail = format!("your client followed a redirect to {target}; turn redirects off");
            return Err(Failure::new(Fate::Final, Error::config(detail)));
        }
        Reply::read(response, request.reply_limit, redactor).await
    }

    fn encode(&self, request: &Request<'_>) -> reqwest::Request {
        let secret = |text: String| {
            let mut value = HeaderValue::try_from(text).expect("keys and tokens are validated");
            value.set_sensitive(true);
            value
        };
        let mut headers = HeaderMap::with_capacity(8);
        headers.insert(ACCEPT, JSON);
        if request.sends_key {
            let name = const { HeaderName::from_static("x-service-key") };
            headers.insert(name, secret(self.key.expose().into()));
        }
        if let Some(token) = request.token {
            headers.insert(AUTHORIZATION, secret(["Bearer ", token.expose()].concat()));
        }
        if request.body.is_some() {
            headers.insert(CONTENT_TYPE, JSON);
        }
        let mut encoded = reqwest::Request::new(request.method.clone(), request.url.clone());
        *encoded.headers_mut() = headers;
        *encoded.body_mut() = request.body.clone().map(Into::into);
        encoded
    }
}

/// Keeps the cause as text, so that no `reqwest` type, or the URL's query, is part of the error.
fn no_reply(error: &reqwest::Error, url: &Url, redactor: Redactor<'_>) -> Failure {
    let (origin, cause) = (
        url.origin().ascii_serialization(),
        redactor.clean(&root_cause(error)),
    );
    if error.is_connect() {
        let detail = format!("cannot connect to {origin}: {cause}");
        return Failure::new(Fate::TurnedAway, Error::transport(detail, cause));
    }
    let detail = format!("no reply from {origin}: {cause}");
    let error = if error.is_timeout() {
        Error::timeout(detail)
    } else {
        Error::transport(detail, cause)
    };
    Failure::new(Fate::Unknown, error)
}
