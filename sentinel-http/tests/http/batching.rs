//! The fewest `check` requests. Lists are off here, so that each batch shows as one.

use std::{sync::Arc, thread};

use futures_util::{
    FutureExt,
    future::{join, join_all, try_join_all},
    poll,
};
use sentinel_core::*;
use sentinel_http::HttpBackend;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, Operation};
use sentinel_testkit::{Served, row, rows};
use tokio::runtime::Handle;

use crate::support::{builder, served};

/// A server where the user may view the rows with even ids.
async fn setup() -> Served<HttpBackend> {
    let s = served(|builder| builder.check_by_list(false)).await;
    s.open_rows((0..100).step_by(2));
    s
}

/// The same rows, on a server that takes 30 requests a minute.
async fn rate_limited(is_batching: bool) -> Served<HttpBackend> {
    let mock = MockBackend::new();
    let server = MockServer::builder(&mock).rate_limit(30).start().await;
    let s = Served::on(mock, server.unwrap(), Role::Viewer);
    s.open_rows((0..100).step_by(2));

    let backend = builder(s.server.url()).check_by_list(false);
    s.with_client(backend.batching(is_batching).build().unwrap())
}

fn batch_sizes(mock: &MockBackend) -> Vec<usize> {
    let mut calls = mock.calls();
    calls.retain(|call| call.operation == Operation::Check);

    let mut sizes = Vec::from_iter(calls.iter().map(|call| call.checks.len()));
    sizes.sort();
    sizes
}

fn evens(rows: u128) -> Vec<bool> {
    (0..rows).map(|id| id % 2 == 0 && id < 100).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_of_100_rows_is_one_request_and_passes_under_30_a_minute() {
    let s = rate_limited(true).await;
    assert_eq!(
        try_join_all((0..100).map(|id| s.can_view(id)))
            .await
            .unwrap(),
        evens(100)
    );
    assert_eq!(s.server.request_count(), 1);
}

#[tokio::test]
async fn without_batching_the_same_page_is_rate_limited() {
    let s = rate_limited(false).await;
    let outcomes = join_all((0..100).map(|id| s.can_view(id))).await;
    let limited = outcomes
        .iter()
        .filter(|outcome| matches!(outcome, Err(Error::RateLimited { .. })));
    assert_eq!(limited.count(), 70);
}

/// Gives the size of each request.
async fn spawn_100_calls(s: &Arc<Served<HttpBackend>>) -> Vec<usize> {
    let tasks = (0..100).map(|id| {
        let s = s.clone();
        tokio::spawn(async move { s.can_view(id).await.unwrap() })
    });

    assert_eq!(try_join_all(tasks).await.unwrap(), evens(100));
    batch_sizes(&s.mock)
}

#[tokio::test]
async fn spawned_tasks_on_one_thread_make_one_request() {
    let s = Arc::new(setup().await);

    assert_eq!(spawn_100_calls(&s).await, [100]);
}

/// It holds however the threads part the calls into batches.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn spawned_tasks_on_many_threads_get_their_own_answers_and_send_each_item_once() {
    let s = Arc::new(setup().await);

    for _ in 0..15 {
        assert_eq!(spawn_100_calls(&s).await.iter().sum::<usize>(), 100);
        s.mock.clear_calls();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_start_on_different_threads_make_one_request() {
    let s = setup().await;
    let runtime = Handle::current();
    let mut calls = Vec::from_iter((0..100).map(|id| Box::pin(s.can_view(id))));

    // Each thread ends before the next begins, so the system has no say in the order.
    for call in &mut calls {
        let start = || {
            let _entered = runtime.enter();
            assert!(call.now_or_never().is_none());
        };
        thread::scope(|scope| scope.spawn(start).join().unwrap());
    }

    assert_eq!(try_join_all(calls).await.unwrap(), evens(100));
    assert_eq!(batch_sizes(&s.mock), [100]);
}

#[tokio::test]
async fn a_request_holds_100_distinct_items() {
    let s = setup().await;
    let ids = (0..250).flat_map(|id| [id, id]);
    let outcomes = join_all(ids.clone().map(|id| s.can_view(id))).await;
    assert!(
        ids.zip(outcomes)
            .all(|(id, allowed)| allowed.unwrap() == (id % 2 == 0 && id < 100))
    );
    assert_eq!(batch_sizes(&s.mock), [50, 100, 100]);
}

#[tokio::test]
async fn small_checks_share_a_request_with_can() {
    let s = setup().await;
    let checks = [row(1), row(2), row(1), row(0).for_service("docs")];
    let (results, allowed) = join(s.client.check(&s.token, &checks), s.can_view(0)).await;
    assert_eq!(
        Vec::from_iter(results.unwrap().iter().map(|r| r.allowed)),
        [false, true, false, true]
    );
    assert!(allowed.unwrap());
    assert_eq!(batch_sizes(&s.mock), [3]);
}

#[tokio::test]
async fn tokens_never_mix() {
    let s = setup().await;
    let tokens = [
        s.acme.member("Editor", Role::Editor).token(),
        s.token.clone(),
    ];
    let edits = tokens
        .iter()
        .map(|token| s.client.can(token, "row", Uuid::nil(), Action::Edit));
    assert_eq!(try_join_all(edits).await.unwrap(), [true, false]);
}

#[tokio::test]
async fn a_call_after_a_write_never_joins_a_request_that_was_sent() {
    let s = setup().await;
    let gate = Gate::new();
    s.mock.on_next_call(Fault::HoldReply(gate.clone()));
    let mut before = Box::pin(s.can_view(0));
    tokio::select! {
        () = gate.reached_by(1) => {}
        outcome = &mut before => panic!("the reply was not held: {outcome:?}"),
    }
    s.client
        .deregister_resource("row", Uuid::nil())
        .await
        .unwrap();

    let mut after = Box::pin(s.can_view(0));
    assert!(poll!(&mut after).is_pending());
    gate.open();

    let (before, after) = join(before, after).await;
    assert_eq!((before.unwrap(), after.unwrap()), (true, false));
}

#[tokio::test]
async fn one_callers_bad_item_does_not_hurt_the_others() {
    let s = setup().await;
    let calls = [
        [row(0)],
        [row(2).for_service("billing")],
        [row(2).for_service("BAD")],
        [row(4)],
    ];
    let outcomes = join_all(calls.iter().map(|checks| s.client.check(&s.token, checks))).await;
    assert_eq!(
        Vec::from_iter(outcomes.iter().map(Result::is_ok)),
        [true, false, false, true]
    );
}

#[tokio::test]
async fn callers_go_alone_if_the_server_finds_fault_with_an_item() {
    let s = setup().await;
    s.mock.on_next_call(Fault::Fail(Error::from_status(
        422,
        "a rule that we do not know",
    )));
    assert_eq!(
        try_join_all([s.can_view(0), s.can_view(1)]).await.unwrap(),
        evens(2)
    );
    assert_eq!(batch_sizes(&s.mock), [1, 1, 2]);
}

#[tokio::test]
async fn the_others_finish_when_the_first_caller_is_cancelled_or_stalls() {
    for is_cancelled in [true, false] {
        let s = setup().await;
        let mut first = Box::pin(s.can_view(1));
        let mut second = Box::pin(s.can_view(2));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        let _stalled = (!is_cancelled).then_some(first);
        assert!(second.await.unwrap());
        assert_eq!(batch_sizes(&s.mock), [2]);
    }
}

#[tokio::test]
async fn a_large_check_goes_in_chunks_and_keeps_its_order() {
    let s = setup().await;
    let checks = rows(0..1050);

    let results = s.client.check(&s.token, &checks).await.unwrap();

    assert!(results.iter().map(|result| result.allowed).eq(evens(1050)));
    assert_eq!(batch_sizes(&s.mock), [&[50][..], &[100; 10]].concat());
}
