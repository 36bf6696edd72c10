//! Reading a reply without trusting it.

use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

use reqwest::{Response, header};
use sentinel_core::{Error, Result};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::time::timeout;

use crate::{
    redact::Redactor,
    retry::{Failure, Fate, parse_retry_after},
};

/// The largest reply that is read: 64 MiB, which holds 1.7 million ids.
pub const MAX_REPLY_BYTES: usize = 64 << 20;
/// The limit for replies that are never long: decisions, key sets, and errors.
pub(crate) const MAX_SHORT_REPLY_BYTES: usize = 1 << 20;
/// The status says what matters, so the body of an error is not waited for long.
const ERROR_BODY_WAIT: Duration = Duration::from_secs(1);

/// A successful reply, read to its end.
pub(crate) struct Reply<'a> {
    status: u16,
    body: Vec<u8>,
    redactor: Redactor<'a>,
}

impl<'a> Reply<'a> {
    pub(crate) async fn read(
        mut response: Response,
        limit: usize,
        redactor: Redactor<'a>,
    ) -> Result<Self, Failure> {
        if !response.status().is_success() {
            return Err(refusal(response, redactor).await);
        }
        let mut body = Vec::new();
        let is_whole = response
            .content_length()
            .is_none_or(|length| length <= limit as u64)
            && read_up_to(limit, &mut response, &mut body)
                .await
                .map_err(|error| {
                    let detail = format!("the body was cut off: {}", root_cause(&error));
                    Failure::new(Fate::Unknown, Error::malformed_reply(detail))
                })?;
        if !is_whole {
            let detail = format!("the body is over the limit of {} MiB", limit >> 20);
            return Err(Failure::new(Fate::Final, Error::malformed_reply(detail)));
        }
        Ok(Self {
            status: response.status().as_u16(),
            body,
            redactor,
        })
    }

    pub(crate) fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(&self.body).map_err(|error| {
            let start = self
                .body
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(&self.body);
            Error::malformed_reply(match start.trim_ascii_start().first() {
                None => "the body is empty".into(),
                Some(b'<') => "got an HTML page and not JSON; check the base URL".into(),
                Some(_) => self.redactor.clean(&error.to_string()),
            })
        })
    }

    /// Requires Sentinel's word that a write was done. A proxy's 200 is not that.
    pub(crate) fn confirmation(&self) -> Result<()> {
        #[derive(Deserialize)]
        struct Confirmation {
            status: String,
        }
        if self.status == 204 || self.json::<Confirmation>()?.status == "ok" {
            return Ok(());
        }
        Err(Error::malformed_reply("the write was not confirmed"))
    }
}

/// Reads into `body` until the end (true) or the limit (false).
async fn read_up_to(
    limit: usize,
    response: &mut Response,
    body: &mut Vec<u8>,
) -> reqwest::Result<bool> {
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Ok(false);
        }
        // Doubling from a power of two never takes the buffer past the limit, which is one too.
        body.reserve_exact((body.len() + chunk.len()).next_power_of_two() - body.len());
        body.extend_from_slice(&chunk);
    }
    Ok(true)
}

async fn refusal(mut response: Response, redactor: Redactor<'_>) -> Failure {
    let status = response.status();
    let header = |name| {
        response
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    if status.is_redirection() {
        let target = redactor.clean(header(header::LOCATION).unwrap_or("nowhere"));
        let detail = format!("a redirect to {target} was not followed; check the base URL");
        return Failure::new(
            Fate::Final,
            Error::unexpected_status(status.as_u16(), detail),
        );
    }
    let retry_after =
        header(header::RETRY_AFTER).and_then(|value| parse_retry_after(value, SystemTime::now()));
    let mut body = Vec::new();
    // Whatever arrives is enough for a message.
    let _ = timeout(
        ERROR_BODY_WAIT,
        read_up_to(MAX_SHORT_REPLY_BYTES, &mut response, &mut body),
    )
    .await;
    let own_detail = sentinel_detail(&body);
    let text = own_detail
        .as_deref()
        .map_or_else(|| String::from_utf8_lossy(&body), Cow::from);
    let detail = match redactor.clean(&text) {
        clean if clean.is_empty() => status.canonical_reason().unwrap_or("no detail").into(),
        clean => clean,
    };
    let (fate, error) = match (status.as_u16(), own_detail.as_deref()) {
        (429, _) => (Fate::TurnedAway, Error::rate_limited(retry_after, detail)),
        (status @ 502..=504, _) => (Fate::Unknown, Error::from_status(status, detail)),
        (status @ 500.., _) => (Fate::Final, Error::from_status(status, detail)),
        // A gateway's refusal, or an unknown route, says nothing about the user or the resource.
        (status, None) | (status @ 404, Some("Not Found")) => {
            (Fate::Final, Error::unexpected_status(status, detail))
        }
        (status, Some(_)) => (Fate::Final, Error::from_status(status, detail)),
    };
    Failure {
        error,
        fate,
        retry_after,
    }
}

/// The `detail` of one of Sentinel's own errors. That of a 422 leaves out the echoed input.
fn sentinel_detail(body: &[u8]) -> Option<String> {
    let body: Value = serde_json::from_slice(body).ok()?;
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), String::from)
    };
    let describe = |problem: &Value| {
        let place = Vec::from_iter(problem["loc"].as_array().into_iter().flatten().map(text));
        format!("{}: {}", place.join("."), text(&problem["msg"]))
    };
    Some(match body.get("detail")? {
        Value::Array(problems) => Vec::from_iter(problems.iter().map(describe)).join("; "),
        detail => text(detail),
    })
}

/// The innermost message, which is the one that says what happened.
pub(crate) fn root_cause(error: &reqwest::Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn std::error::Error), |e| (*e).source());
    chain.last().unwrap_or(error).to_string()
}
