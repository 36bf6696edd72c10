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
    future::{Either, join, join_all, select},
    stream,
};
use sentinel_core::*;
use sentinel_http::{HttpBackend, RetryConfig};
use sentinel_mock::{Fault, Gate, MockWorkspace, Operation};
use sentinel_testkit::{Served, can_view};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    runtime::Builder,
    time,
};

use crate::support::*;

async fn setup() -> Served<HttpBackend> {
    served(|builder| builder).await
}

fn users(acme: &MockWorkspace, count: usize) -> Vec<Token> {
    Vec::from_iter((0..count).map(|_| acme.member("User", Role::Editor).token()))
}

/// Holds `backlog` in the server, and requires that a check is answered meanwhile.
async fn check_passes(
    s: &Served<HttpBackend>,
    operation: Operation,
    held: usize,
    backlog: impl Future,
) {
    let gate = Gate::new();
    s.mock.on_every(operation, Fault::Hold(gate.clone()));

    let check = pin!(async {
        gate.reached_by(held).await;
        s.can_view(1).await
    });
    let Either::Left((outcome, _)) = select(check, pin!(backlog)).await else {
        panic!("the check waited for the backlog");
    };

    outcome.unwrap();
    assert_eq!(s.mock.call_count(operation), held);
}

#[tokio::test]
async fn calls_that_nobody_polls_do_not_keep_a_write_waiting() {
    let s = setup().await;
    let owner = s.acme.member("Owner", Role::Editor).id();
    let users = users(&s.acme, 300);

    let mut checks = stream::iter(&users)
        .map(|token| can_view(&s.client, token, 1))
        .buffer_unordered(300);
    while let Some(outcome) = checks.next().await {
        outcome.unwrap();

        let id = Uuid::new_v4();
        let write = s
            .client
            .register_resource("row", id, s.acme.id(), owner, Visibility::Private);
        write.await.unwrap();
    }
}

#[tokio::test]
async fn one_users_backlog_stays_in_the_client() {
    let s = setup().await;
    let token = &users(&s.acme, 1)[0];

    let calls = (0..600).map(|_| s.client.check_action(token, "export", s.acme.id()));
    check_passes(&s, Operation::CheckAction, 4, join_all(calls)).await;
}

#[tokio::test]
async fn work_with_no_user_has_one_share() {
    let s = setup().await;
    let owner = s.acme.member("Owner", Role::Editor).id();

    let register = |_| {
        s.client.register_resource(
            "row",
            Uuid::new_v4(),
            s.acme.id(),
            owner,
            Visibility::Private,
        )
    };
    check_passes(
        &s,
        Operation::RegisterResource,
        4,
        join_all((0..2000).map(register)),
    )
    .await;
}

#[tokio::test]
async fn checks_do_not_notice_sign_ins_that_hang() {
    let s = setup().await;
    let sign_ins =
        Vec::from_iter((0..200).map(|number| SignIn::new("google", format!("{number}"))));

    let calls = sign_ins
        .iter()
        .map(|each| s.client.resolve_workspaces(each));
    check_passes(&s, Operation::Resolve, 20, join_all(calls)).await;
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
        let mut s = of_server.block_on(setup());
        s.client = builder(s.server.url()).max_in_flight(5).build().unwrap();
        let users = users(&s.acme, 4);
        let gate = Gate::new();
        s.mock.on_next_call(Fault::Hold(gate.clone()));

        let idle = runtime();
        let mut calls = Box::pin(join_all(
            users[1..].iter().map(|token| can_view(&s.client, token, 1)),
        ));
        idle.block_on(select(&mut calls, pin!(gate.reached_by(1))));
        let _stalled = (!is_cancelled).then_some(calls);

        // A paused clock moves on once the call is waiting for the room.
        let clock = async {
            time::pause();
            time::sleep(RetryConfig::default().timeout).await;
            time::resume();
        };
        let call = can_view(&s.client, &users[0], 1);
        runtime().block_on(join(clock, call)).1.unwrap();
    }
}

#[tokio::test]
async fn after_a_429_only_that_users_calls_on_that_route_fail_at_once() {
    let s = setup().await;
    let limited = s.acme.member("Limited", Role::Viewer);
    let minute = Duration::from_secs(60);
    s.mock.on_next_call(Fault::Fail(Error::rate_limited(
        Some(minute),
        "Too many requests",
    )));

    for _ in 0..20 {
        let wait = can_view(&s.client, &limited.token(), 1)
            .await
            .unwrap_err()
            .retry_after();
        assert!(wait.unwrap() <= minute);
    }
    assert_eq!(s.server.request_count(), 1);

    s.can_view(1).await.unwrap();
    s.client
        .list_groups(&limited.token(), s.acme.id())
        .await
        .unwrap();

    skip(Duration::from_secs(5)).await;
    for _ in 0..2 {
        can_view(&s.client, &limited.token(), 1).await.unwrap();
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
    let retry = RetryConfig::default().retries(1).backoff(Duration::ZERO);
    let backend = builder(&url).retry(retry).build().unwrap();

    for _ in 0..50 {
        assert!(can(&backend).await.unwrap());
    }
    assert!(refusals.load(SeqCst) <= 2, "{refusals:?}");
}
