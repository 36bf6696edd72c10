//! Reading a reply without trusting it.
//!
//! A 4xx with no `detail`, or in the form of `application/problem+json`, is a gateway's and not the
//! server's verdict. A 429 is a rate limit from anyone. A redirect is an error, since following it would
//! pass the service key on. An error's text is cut short, and any credential in it is hidden.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use encoding_rs::Encoding;
use reqwest::{Response, header};
use sentinel_core::{Error, Result, Secret};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::Value;
use tokio::time::timeout;

use super::failure::{Failure, parse_retry_after};
use crate::request::{Redactor, Request, Route};

/// The largest reply that is read: 64 MiB, which holds 1.7 million ids.
pub const MAX_REPLY_BYTES: usize = 64 << 20;
/// The limit for replies that are never long: decisions, confirmations, key sets, and errors.
const MAX_SHORT_REPLY_BYTES: usize = 1 << 20;
/// The status says what matters, so the body of an error is not waited for long.
const ERROR_BODY_WAIT: Duration = Duration::from_secs(1);

/// A successful reply, read to its end.
pub(crate) struct Reply {
    status: u16,
    body: Vec<u8>,
    request: Arc<Request>,
    /// The key that the request left with, which no error may show.
    key: Option<Arc<Secret>>,
}

impl Reply {
    pub(super) async fn read(
        mut response: Response,
        request: Arc<Request>,
        key: Option<Arc<Secret>>,
    ) -> Result<Self, Failure> {
        if !response.status().is_success() {
            let redactor = request.redactor(key.as_deref());
            return Err(refusal(response, request.route, redactor).await);
        }

        let limit = match request.route {
            Route::Check
            | Route::CheckAction
            | Route::Share
            | Route::Unshare
            | Route::Deregister
            | Route::Whoami
            | Route::MachineToken
            | Route::Keys => MAX_SHORT_REPLY_BYTES,
            _ => MAX_REPLY_BYTES,
        };
        let too_long = || {
            let detail = format!("the body is over the limit of {} MiB", limit >> 20);
            Failure::from(Error::malformed_reply(detail))
        };
        if response.content_length() > Some(limit as u64) {
            return Err(too_long());
        }

        let status = response.status().as_u16();
        let mut body = Vec::new();
        match read_up_to(limit, &mut response, &mut body).await {
            Ok(Stop::End) => Ok(Self {
                status,
                body,
                request,
                key,
            }),
            Ok(Stop::Limit) => Err(too_long()),
            Err(error) => {
                let detail = format!("the body was cut off: {}", root_cause(&error));
                Err(Failure::transient(Error::malformed_reply(detail)))
            }
        }
    }

    pub(crate) fn json<T: DeserializeOwned>(&self) -> Result<T> {
        // Decoding would replace damaged text, which must be an error.
        let start = Encoding::for_bom(&self.body).map_or(0, |(_, length)| length);
        let body = &self.body[start..];

        let error = match serde_json::from_slice(body) {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };

        let detail = match body.trim_ascii_start().first() {
            None => "the body is empty".into(),
            Some(b'<') => "got an HTML page and not JSON; check the base URL".into(),
            Some(0x1f) => {
                "the body is compressed, though we asked for none; check the gateway".into()
            }
            Some(_) => {
                let redactor = self.request.redactor(self.key.as_deref());
                redactor.clean(&error.to_string())
            }
        };
        Err(Error::malformed_reply(detail))
    }

    /// Requires Sentinel's word that a write was done. A proxy's 200 is not that.
    pub(crate) fn confirmation(&self) -> Result<()> {
        #[derive(Deserialize)]
        struct Confirmation {
            status: String,
        }

        let is_deregistered = self.status == 204 && self.request.route == Route::Deregister;
        if is_deregistered || self.json::<Confirmation>()?.status == "ok" {
            return Ok(());
        }
        Err(Error::malformed_reply("the write was not confirmed"))
    }
}

/// Why reading a body stopped.
enum Stop {
    End,
    Limit,
}

async fn read_up_to(
    limit: usize,
    response: &mut Response,
    body: &mut Vec<u8>,
) -> reqwest::Result<Stop> {
    while let Some(chunk) = response.chunk().await? {
        let length = body.len() + chunk.len();
        if length > limit {
            return Ok(Stop::Limit);
        }

        // Doubling from a power of two never takes the buffer past the limit, which is one too.
        body.reserve_exact(length.next_power_of_two() - body.len());
        body.extend_from_slice(&chunk);
    }
    Ok(Stop::End)
}

async fn refusal(mut response: Response, route: Route, redactor: Redactor<'_>) -> Failure {
    let status = response.status();
    let header = |name| response.headers().get(name)?.to_str().ok();

    if status.is_redirection() {
        let target = redactor.clean(header(header::LOCATION).unwrap_or("nowhere"));
        let detail = format!("a redirect to {target} was not followed; check the base URL");
        return Error::unexpected_status(status.as_u16(), detail).into();
    }

    let retry_after = header(header::RETRY_AFTER);
    let retry_after = retry_after.and_then(|value| parse_retry_after(value, SystemTime::now()));

    // Sentinel's errors are plain JSON. `application/problem+json` is a gateway's.
    let is_gateways = header(header::CONTENT_TYPE).is_some_and(|value| value.contains("+json"));

    // Whatever arrives is enough for a message.
    let mut body = Vec::new();
    let reading = read_up_to(MAX_SHORT_REPLY_BYTES, &mut response, &mut body);
    let _ = timeout(ERROR_BODY_WAIT, reading).await;

    let own_detail = sentinel_detail(&body).filter(|_| !is_gateways);
    let mut detail = match &own_detail {
        Some(detail) => redactor.clean(detail),
        None => redactor.clean(&String::from_utf8_lossy(&body)),
    };
    if detail.is_empty() {
        detail = status.canonical_reason().unwrap_or("no detail").into();
    }

    let status = status.as_u16();
    let mut failure = match (status, own_detail.as_deref()) {
        (429, _) => Failure::transient(Error::rate_limited(retry_after, detail)),
        (502..=504, _) => Failure::transient(Error::from_status(status, detail)),
        // A gateway's refusal, or an unknown route, says nothing about the user or the resource.
        (..500, None) | (404, Some("Not Found")) => Error::unexpected_status(status, detail).into(),
        (409, _) if route == Route::Resolve => Error::conflict(detail).into(),
        _ => Error::from_status(status, detail).into(),
    };
    failure.retry_after = retry_after;
    failure
}

/// An error with a `detail`. Sentinel's own have none of the other fields, and a gateway's do.
#[derive(Deserialize)]
struct ErrorBody<T> {
    detail: T,
    title: Option<IgnoredAny>,
    status: Option<IgnoredAny>,
    r#type: Option<IgnoredAny>,
    instance: Option<IgnoredAny>,
}

fn own_detail<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    let error: ErrorBody<T> = serde_json::from_slice(body).ok()?;
    let of_a_gateway = error
        .title
        .or(error.status)
        .or(error.r#type)
        .or(error.instance);

    of_a_gateway.is_none().then_some(error.detail)
}

/// One problem of a 422, without the input that it echoes.
#[derive(Deserialize)]
struct Problem {
    #[serde(default)]
    loc: Vec<Value>,
    msg: String,
}

/// The `detail` of a reply that is in Sentinel's own form.
fn sentinel_detail(body: &[u8]) -> Option<String> {
    own_detail(body).or_else(|| {
        let problems: Vec<Problem> = own_detail(body)?;
        Some(Vec::from_iter(problems.iter().map(describe)).join("; "))
    })
}

/// Such as `body.limit: too large`.
fn describe(problem: &Problem) -> String {
    let place = Vec::from_iter(problem.loc.iter().map(text)).join(".");
    format!("{place}: {}", problem.msg)
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// The innermost message, which is the one that says what happened.
pub(super) fn root_cause(error: &reqwest::Error) -> String {
    let mut cause: &dyn std::error::Error = error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause.to_string()
}
