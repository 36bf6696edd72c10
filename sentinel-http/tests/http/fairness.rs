//! Nobody waits for somebody else's backlog. The times are tested in the scheduler's simulation.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::{
    StreamExt,
    future::{Either, join_all, select},
    stream,
};
use sentinel_core::*;
use sentinel_http::HttpBackend;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockWorkspace, Operation};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    runtime::Builder,
};

use crate::support::*;

struct Setup {
    mock: MockBackend,
    server: MockServer,
    backend: HttpBackend,
    acme: MockWorkspace,
}

impl Setup {
    async fn new() -> Self {
        let mock = MockBackend::new();
        let server = MockServer::start(&mock).await.unwrap();

        Self {
            backend: builder(server.url()).build().unwrap(),
            acme: mock.workspace("acme"),
            mock,
            server,
        }
    }

    fn users(&self, count: usize) -> Vec<Token> {
        Vec::from_iter((0..count).map(|_| self.acme.member("User", Role::Editor).token()))
    }

    async fn can(&self, token: &Token) -> Result<bool> {
        self.backend.can(token, "row", DOC, Action::View).await
    }

    /// Holds `backlog` in the server, and requires that a check is answered meanwhile.
    async fn check_passes(&self, operation: Operation, held: usize, backlog: impl Future) {
        let gate = Gate::new();
        self.mock.on_every(operation, Fault::Hold(gate.clone()));

        let check = pin!(async {
            gate.reached_by(held).await;
            self.can(&self.users(1)[0]).await
        });
        let Either::Left((outcome, _)) = select(check, pin!(backlog)).await else {
            panic!("the check waited for the backlog");
        };

        outcome.unwrap();
        assert_eq!(self.mock.call_count(operation), held);
    }
}

#[tokio::test]
async fn calls_that_nobody_polls_do_not_keep_a_write_waiting() {
    let s = Setup::new().await;
    let owner = s.acme.member("Owner", Role::Editor).id();
    let users = s.users(300);

    let mut checks = stream::iter(&users)
        .map(|token| s.can(token))
        .buffer_unordered(300);
    while let Some(outcome) = checks.next().await {
        outcome.unwrap();

        let id = Uuid::new_v4();
        let write = s
            .backend
            .register_resource("row", id, s.acme.id(), owner, Visibility::Private);
        write.await.unwrap();
    }
}

#[tokio::test]
async fn one_users_backlog_stays_in_the_client() {
    let s = Setup::new().await;
    let token = &s.users(1)[0];

    let calls = (0..600).map(|_| s.backend.check_action(token, "export", s.acme.id()));
    s.check_passes(Operation::CheckAction, 4, join_all(calls))
        .await;
}

#[tokio::test]
async fn work_with_no_user_has_one_share() {
    let s = Setup::new().await;
    let owner = s.acme.member("Owner", Role::Editor).id();

    let register = |_| {
        s.backend.register_resource(
            "row",
            Uuid::new_v4(),
            s.acme.id(),
            owner,
            Visibility::Private,
        )
    };
    s.check_passes(
        Operation::RegisterResource,
        4,
        join_all((0..2000).map(register)),
    )
    .await;
}

#[tokio::test]
async fn checks_do_not_notice_sign_ins_that_hang() {
    let s = Setup::new().await;
    let sign_ins =
        Vec::from_iter((0..200).map(|number| SignIn::new("google", format!("{number}"))));

    let calls = sign_ins
        .iter()
        .map(|each| s.backend.resolve_workspaces(each));
    s.check_passes(Operation::Resolve, 20, join_all(calls))
        .await;
}

#[test]
fn a_runtime_that_goes_idle_gives_its_room_back() {
    let runtime = || Builder::new_current_thread().enable_all().build().unwrap();

    for is_cancelled in [true, false] {
        let of_server = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let mut s = of_server.block_on(Setup::new());
        s.backend = builder(s.server.url()).max_in_flight(5).build().unwrap();
        let users = s.users(4);
        let gate = Gate::new();
        s.mock.on_next_call(Fault::Hold(gate.clone()));

        let idle = runtime();
        let mut calls = Box::pin(join_all(users[1..].iter().map(|token| s.can(token))));
        idle.block_on(select(&mut calls, pin!(gate.reached_by(1))));
        let _stalled = (!is_cancelled).then_some(calls);

        runtime().block_on(s.can(&users[0])).unwrap();
    }
}

#[tokio::test]
async fn after_a_429_only_that_users_calls_on_that_route_fail_at_once() {
    let s = Setup::new().await;
    let limited = s.acme.member("Limited", Role::Viewer);
    let minute = Duration::from_secs(60);
    s.mock.on_next_call(Fault::Fail(Error::rate_limited(
        Some(minute),
        "Too many requests",
    )));

    for _ in 0..20 {
        let wait = s.can(&limited.token()).await.unwrap_err().retry_after();
        assert!(wait.unwrap() <= minute);
    }
    assert_eq!(s.server.request_count(), 1);

    s.can(&s.users(1)[0]).await.unwrap();
    s.backend
        .list_groups(&limited.token(), s.acme.id())
        .await
        .unwrap();

    skip(Duration::from_secs(5)).await;
    for _ in 0..2 {
        s.can(&limited.token()).await.unwrap();
    }
}

/// A balancer whose first connection leads to a host that is down. Both hosts keep it open.
async fn two_hosts() -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let refusals = Arc::new(AtomicUsize::new(0));

    let count = refusals.clone();
    tokio::spawn(async move {
        for number in 0.. {
            let (mut stream, _) = listener.accept().await.unwrap();
            let count = count.clone();

            tokio::spawn(async move {
                let status = if number == 0 { 503 } else { 200 };
                let body = json!({ "results": [result(DOC, true)] }).to_string();
                let reply = format!(
                    "HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}",
                    body.len()
                );

                let mut request = Vec::new();
                while stream.read_buf(&mut request).await.unwrap_or_default() > 0 {
                    if request.ends_with(b"]}") {
                        count.fetch_add(usize::from(status == 503), SeqCst);
                        stream.write_all(reply.as_bytes()).await.unwrap();
                        request.clear();
                    }
                }
            });
        }
    });
    (url, refusals)
}

#[tokio::test]
async fn a_retry_takes_a_new_connection_and_the_bad_one_leaves_the_pool() {
    let (url, refusals) = two_hosts().await;
    let retry = sentinel_http::RetryConfig::default()
        .retries(1)
        .backoff(Duration::ZERO);
    let backend = builder(&url).retry(retry).build().unwrap();

    for _ in 0..50 {
        assert!(can(&backend).await.unwrap());
    }
    assert!(refusals.load(SeqCst) <= 2, "{refusals:?}");
}
