//! Sending one request once, and reading its reply.

mod clients;
mod failure;
mod own_headers;
mod reply;
mod resolver;
mod trace;

use std::{pin::pin, sync::Arc};

use parking_lot::Mutex;
use reqwest::header::{CONNECTION, HeaderValue};
use sentinel_core::{Error, Secret};
use tokio::time::Instant;

use crate::request::{Redactor, Request, is_loopback};
use clients::Connection;
pub(crate) use clients::{ClientSettings, Clients, Customize, parse_authorities};
pub(crate) use failure::{DAY, Failure, is_answer};
pub(crate) use own_headers::OwnHeaders;
pub use reply::MAX_REPLY_BYTES;
pub(crate) use reply::Reply;
use reply::root_cause;
use trace::AttemptTrace;
pub(crate) use trace::Trace;

pub(crate) async fn exchange(
    clients: &Clients,
    request: Arc<Request>,
    key: Option<Arc<Secret>>,
    own_headers: Option<&OwnHeaders>,
    trace: &Mutex<Trace>,
    is_retry: bool,
    cutoff: Instant,
) -> Result<Reply, Failure> {
    let connection = clients.choose(is_retry, is_loopback(&request.url))?;
    let mut encoded = request.encode(key.as_deref());
    if !connection.is_kept {
        let close = HeaderValue::from_static("close");
        encoded.headers_mut().insert(CONNECTION, close);
    }

    let attempt = AttemptTrace::start(trace, &request, is_retry, cutoff);

    let sending = async {
        if let Some(own_headers) = own_headers {
            own_headers.add_to(encoded.headers_mut())?;
        }
        send(clients, &connection, encoded, request, key, &attempt).await
    };
    let outcome = attempt.scope.instrument(pin!(sending)).await;

    attempt.ended(outcome.as_ref().err().map(|failure| &failure.error));
    outcome
}

async fn send(
    clients: &Clients,
    connection: &Connection,
    encoded: reqwest::Request,
    request: Arc<Request>,
    key: Option<Arc<Secret>>,
    attempt: &AttemptTrace<'_>,
) -> Result<Reply, Failure> {
    let redactor = || request.redactor(key.as_deref());

    let response = match connection.client.execute(encoded).await {
        Ok(response) => response,
        Err(error) => return Err(no_reply(&error, &request, &redactor())),
    };

    let status = response.status().as_u16();
    let request_id = response.headers().get("x-request-id");
    let request_id = request_id.and_then(|id| id.to_str().ok());
    attempt.answered(status, request_id.map(|id| redactor().clean(id)));

    if (502..=504).contains(&status) {
        clients.avoid(connection, response.remote_addr());
    }

    Reply::read(response, request, key).await
}

/// Keeps the cause as text, so that no `reqwest` type, or the URL's query, is part of the error.
fn no_reply(error: &reqwest::Error, request: &Request, redactor: &Redactor<'_>) -> Failure {
    let origin = request.url.origin().ascii_serialization();
    let cause = redactor.clean(&root_cause(error));

    if error.is_connect() {
        let mut detail = format!("cannot connect to {origin}: {cause}");
        if cause.contains("CaUsedAsEndEntity") {
            detail += "; the server's own certificate is marked as a CA, so issue it again with \
                basicConstraints CA:FALSE, or sign one with that CA";
        }
        return Failure::transient(Error::unreachable(&detail, &*detail));
    }

    let detail = format!("no reply from {origin}: {cause}");
    if error.is_timeout() {
        return Failure::transient(Error::timeout(detail));
    }
    Failure::transient(Error::transport(&detail, &*detail))
}
