//! A client with short waits, and a server that misbehaves to a script.

use std::{sync::Arc, time::Duration};

use sentinel_core::*;
use sentinel_http::{HttpBackend, HttpBackendBuilder, RetryConfig};
use sentinel_testkit::Served;
pub(crate) use sentinel_testkit::{SECOND, skip};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpListener,
    sync::watch,
};

pub(crate) const KEY: &str = "sk_test_docs";
pub(crate) const DOC: Uuid = Uuid::from_u128(1);

pub(crate) fn token() -> Token {
    Token::new("eyJhbGciOiJSUzI1NiJ9.eyJzdWIiOiJ0ZXN0In0.c2lnbmF0dXJl").unwrap()
}

pub(crate) fn builder(url: &str) -> HttpBackendBuilder {
    let mut retry = RetryConfig::default();
    retry.backoff = Duration::ZERO;
    HttpBackend::builder(url, "docs", KEY).retry(retry)
}

/// A backend with these options, on a mock server whose user is a viewer.
pub(crate) async fn served(
    options: fn(HttpBackendBuilder) -> HttpBackendBuilder,
) -> Served<HttpBackend> {
    let s = Served::start(Role::Viewer).await;
    let backend = options(builder(s.server.url())).build().unwrap();
    s.with_client(backend)
}

pub(crate) async fn can(backend: &HttpBackend) -> Result<bool> {
    backend.can(&token(), "document", DOC, Action::View).await
}

pub(crate) async fn list(backend: &HttpBackend) -> Result<Accessible> {
    backend
        .accessible(&token(), "document", Action::View, DOC.into(), None)
        .await
}

/// As the service, so that a script need not answer a check beside the lookup.
pub(crate) async fn unshare(backend: &HttpBackend) -> Result<()> {
    backend
        .unshare_as_service("document", DOC, Grantee::User(DOC.into()))
        .await
}

pub(crate) fn result(id: Uuid, allowed: bool) -> Value {
    json!(PermissionResult::new(
        "docs",
        "document",
        id,
        Action::View,
        allowed
    ))
}

pub(crate) fn allowed() -> Step {
    reply(200, json!({ "results": [result(DOC, true)] }))
}

pub(crate) fn record(id: Uuid) -> Step {
    let acl = ResourceAcl::new(
        "docs",
        "document",
        id,
        DOC.into(),
        DOC.into(),
        Visibility::Private,
    );
    reply(200, json!(acl))
}

pub(crate) fn refusal(status: u16, detail: &str) -> Step {
    reply(status, json!({ "detail": detail }))
}

pub(crate) fn reply(status: u16, body: impl ToString) -> Step {
    reply_with(status, "x-filler: 1", body)
}

pub(crate) fn reply_with(status: u16, header: &str, body: impl ToString) -> Step {
    let body = body.to_string();
    let head = format!("HTTP/1.1 {status} X\r\nconnection: close\r\n{header}");
    Step::Send(format!(
        "{head}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    ))
}

/// What the server does with one request.
#[derive(Clone)]
pub(crate) enum Step {
    /// Sends these bytes, and closes the connection.
    Send(String),
    /// Sends these bytes, and keeps the connection open until the client closes it.
    Stall(String),
    /// Sends this status, and then a body for as long as the client reads.
    Endless(u16),
}

pub(crate) const DROP: Step = Step::Send(String::new());
pub(crate) const HANG: Step = Step::Stall(String::new());

#[derive(Default)]
pub(crate) struct Seen {
    /// The head of each request, in lower case.
    pub(crate) requests: Vec<String>,
    pub(crate) closed: usize,
}

pub(crate) struct Scripted {
    pub(crate) url: String,
    seen: watch::Receiver<Seen>,
}

impl Scripted {
    /// Takes one step for each connection, and repeats the last.
    pub(crate) async fn start(steps: impl Into<Vec<Step>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let steps = steps.into();
        let (sender, seen) = watch::channel(Seen::default());
        let sender = Arc::new(sender);
        tokio::spawn(async move {
            for step in steps.iter().chain(std::iter::repeat(steps.last().unwrap())) {
                let stream = listener.accept().await.unwrap().0;
                let step = step.clone();
                let sender = sender.clone();
                tokio::spawn(async move { answer(stream, step, &sender).await });
            }
        });
        Self { url, seen }
    }

    pub(crate) fn backend(&self) -> HttpBackend {
        builder(&self.url).build().unwrap()
    }

    /// For bodies so large that a busy machine could run into the timeout first.
    pub(crate) fn patient_backend(&self) -> HttpBackend {
        let long = Duration::from_secs(300);
        let retry = RetryConfig::default().timeout(long).deadline(long);
        builder(&self.url).retry(retry).build().unwrap()
    }

    pub(crate) fn requests(&self) -> Vec<String> {
        self.seen.borrow().requests.clone()
    }

    pub(crate) async fn until(&self, condition: impl FnMut(&Seen) -> bool) {
        self.seen.clone().wait_for(condition).await.unwrap();
    }
}

pub(crate) async fn answer(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    step: Step,
    seen: &watch::Sender<Seen>,
) {
    let mut stream = BufReader::new(stream);
    let mut head = String::new();
    while stream.read_line(&mut head).await.unwrap_or_default() > 2 {}
    let head = head.to_lowercase();
    let length = head
        .lines()
        .find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body).await.unwrap();
    seen.send_modify(|seen| seen.requests.push(head));
    // A client that has seen enough hangs up, so writes may fail.
    match step {
        Step::Send(bytes) => drop(stream.write_all(bytes.as_bytes()).await),
        Step::Stall(bytes) => {
            let _ = stream.write_all(bytes.as_bytes()).await;
            let _ = stream.read_u8().await;
        }
        Step::Endless(status) => {
            let _ = stream
                .write_all(format!("HTTP/1.1 {status} X\r\n\r\n").as_bytes())
                .await;
            let _ = tokio::io::copy(&mut tokio::io::repeat(b' '), &mut stream).await;
        }
    }
    let _ = stream.shutdown().await;
    seen.send_modify(|seen| seen.closed += 1);
}
