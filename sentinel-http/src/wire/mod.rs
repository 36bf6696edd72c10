//! Sending one request once, and reading its reply.

mod clients;
mod failure;
mod own_headers;
mod reply;
mod trace;

use std::{pin::pin, sync::Arc};

use reqwest::header::{CONNECTION, HeaderValue};
use sentinel_core::{Error, Secret};

use crate::request::{Redactor, Request, is_loopback};
pub use clients::CustomizeClient;
pub(crate) use clients::{ClientSettings, Clients, parse_authorities};
pub(crate) use failure::{DAY, Failure, is_answer};
pub use own_headers::AddHeaders;
pub(crate) use own_headers::OwnHeaders;
pub use reply::MAX_REPLY_BYTES;
pub(crate) use reply::Reply;
use reply::root_cause;
use trace::AttemptTrace;
pub(crate) use trace::{Attempt, CallTrace};

/// A host that is not trusted with the key does not get the application's headers either.
pub(crate) async fn exchange(
    clients: &Clients,
    own_headers: Option<&OwnHeaders>,
    attempt: &Attempt<'_>,
    key: Option<Arc<Secret>>,
) -> Result<Reply, Failure> {
    let request = attempt.request;
    let connection = clients.choose(attempt.is_retry, is_loopback(&request.url))?;

    let mut encoded = request.encode(key.as_deref());
    if !connection.is_kept {
        let close = HeaderValue::from_static("close");
        encoded.headers_mut().insert(CONNECTION, close);
    }

    let trace = AttemptTrace::start(attempt);
    let exchanging = async {
        if let Some(own_headers) = own_headers.filter(|_| key.is_some()) {
            own_headers.add_to(encoded.headers_mut())?;
        }

        let redactor = || request.redactor(key.as_deref());
        let response = connection.client.execute(encoded).await;
        let response = response.map_err(|error| no_reply(&error, request, &redactor()))?;

        let status = response.status().as_u16();
        let request_id = response.headers().get("x-request-id");
        let request_id = request_id.and_then(|id| id.to_str().ok());
        trace.answered(status, request_id.map(|id| redactor().clean(id)));

        if (502..=504).contains(&status) {
            clients.avoid(&connection, response.remote_addr());
        }
        Reply::read(response, request.clone(), key).await
    };
    let result = trace.scope.instrument(pin!(exchanging)).await;

    trace.ended(result.as_ref().err().map(|failure| &failure.error));
    result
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
