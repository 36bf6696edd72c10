//! The fewest `check` requests. Lists are off here, so that each batch shows as one.

use std::sync::Arc;

use futures_util::{
    future::{join, join_all, try_join_all},
    poll,
};
use sentinel_core::*;
use sentinel_http::{HttpBackend, HttpBackendBuilder};
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockWorkspace, Operation};

use crate::support::builder;

/// A server where the viewer may view the rows with even ids.
struct Setup {
    mock: MockBackend,
    server: MockServer,
    backend: HttpBackend,
    workspace: MockWorkspace,
    viewer: Token,
}

fn row(id: u128) -> PermissionCheck {
    PermissionCheck::new("row", Uuid::from_u128(id), Action::View)
}

impl Setup {
    async fn new() -> Self {
        Self::with(0, |builder| builder).await
    }

    async fn with(rate_limit: u32, options: fn(HttpBackendBuilder) -> HttpBackendBuilder) -> Self {
        let mock = MockBackend::new();
        let server = MockServer::builder(&mock)
            .rate_limit(rate_limit)
            .start()
            .await
            .unwrap();
        let workspace = mock.workspace("acme");
        let author = workspace.member("Author", Role::Editor).id();
        for id in (0..100).step_by(2).map(Uuid::from_u128) {
            let open = Visibility::Workspace;
            mock.register_resource("row", id, workspace.id(), author, open)
                .await
                .unwrap();
        }
        let viewer = workspace.member("Viewer", Role::Viewer).token();
        let backend = options(builder(server.url()).check_by_list(false))
            .build()
            .unwrap();
        Self {
            mock,
            server,
            backend,
            workspace,
            viewer,
        }
    }

    async fn can(&self, id: u128) -> Result<bool> {
        self.backend
            .can(&self.viewer, "row", Uuid::from_u128(id), Action::View)
            .await
    }

    fn batch_sizes(&self) -> Vec<usize> {
        let checks = self
            .mock
            .calls()
            .into_iter()
            .filter(|call| call.operation == Operation::Check);
        let mut sizes = Vec::from_iter(checks.map(|call| call.checks.len()));
        sizes.sort();
        sizes
    }
}

fn evens(rows: u128) -> Vec<bool> {
    (0..rows).map(|id| id % 2 == 0 && id < 100).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_of_100_rows_is_one_request_and_passes_under_30_a_minute() {
    let setup = Setup::with(30, |builder| builder).await;
    assert_eq!(
        try_join_all((0..100).map(|id| setup.can(id)))
            .await
            .unwrap(),
        evens(100)
    );
    assert_eq!(setup.server.request_count(), 1);
}

#[tokio::test]
async fn without_batching_the_same_page_is_rate_limited() {
    let setup = Setup::with(30, |builder| builder.batching(false)).await;
    let outcomes = join_all((0..100).map(|id| setup.can(id))).await;
    let limited = outcomes
        .iter()
        .filter(|outcome| matches!(outcome, Err(Error::RateLimited { .. })));
    assert_eq!(limited.count(), 70);
}

/// Gives the size of each request.
async fn spawn_100_calls() -> Vec<usize> {
    let setup = Arc::new(Setup::new().await);
    let tasks = (0..100).map(|id| {
        let setup = setup.clone();
        tokio::spawn(async move { setup.can(id).await.unwrap() })
    });

    assert_eq!(try_join_all(tasks).await.unwrap(), evens(100));
    setup.batch_sizes()
}

#[tokio::test]
async fn spawned_tasks_on_one_thread_make_one_request() {
    assert_eq!(spawn_100_calls().await, [100]);
}

/// How the calls fall into batches depends on the threads, so one round proves only the sum.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn spawned_tasks_on_many_threads_make_few_requests() {
    let mut requests = Vec::new();
    for _ in 0..15 {
        let sizes = spawn_100_calls().await;
        assert_eq!(sizes.iter().sum::<usize>(), 100);
        requests.push(sizes.len());
    }

    requests.sort();
    assert!(requests[requests.len() / 2] <= 5, "{requests:?}");
}

#[tokio::test]
async fn a_request_holds_100_distinct_items() {
    let setup = Setup::new().await;
    let ids = (0..250).flat_map(|id| [id, id]);
    let outcomes = join_all(ids.clone().map(|id| setup.can(id))).await;
    assert!(
        ids.zip(outcomes)
            .all(|(id, allowed)| allowed.unwrap() == (id % 2 == 0 && id < 100))
    );
    assert_eq!(setup.batch_sizes(), [50, 100, 100]);
}

#[tokio::test]
async fn small_checks_share_a_request_with_can() {
    let setup = Setup::new().await;
    let checks = [row(1), row(2), row(1), row(0).for_service("docs")];
    let (results, allowed) = join(setup.backend.check(&setup.viewer, &checks), setup.can(0)).await;
    assert_eq!(
        Vec::from_iter(results.unwrap().iter().map(|r| r.allowed)),
        [false, true, false, true]
    );
    assert!(allowed.unwrap());
    assert_eq!(setup.batch_sizes(), [3]);
}

#[tokio::test]
async fn tokens_never_mix() {
    let setup = Setup::new().await;
    let tokens = [
        setup.workspace.member("Editor", Role::Editor).token(),
        setup.viewer.clone(),
    ];
    let edits = tokens
        .iter()
        .map(|token| setup.backend.can(token, "row", Uuid::nil(), Action::Edit));
    assert_eq!(try_join_all(edits).await.unwrap(), [true, false]);
}

#[tokio::test]
async fn a_call_after_a_write_never_joins_a_request_that_was_sent() {
    let setup = Setup::new().await;
    let gate = Gate::new();
    setup.mock.on_next_call(Fault::HoldReply(gate.clone()));
    let mut before = Box::pin(setup.can(0));
    tokio::select! {
        () = gate.reached_by(1) => {}
        outcome = &mut before => panic!("the reply was not held: {outcome:?}"),
    }
    setup
        .backend
        .deregister_resource("row", Uuid::nil())
        .await
        .unwrap();

    let mut after = Box::pin(setup.can(0));
    assert!(poll!(&mut after).is_pending());
    gate.open();

    let (before, after) = join(before, after).await;
    assert_eq!((before.unwrap(), after.unwrap()), (true, false));
}

#[tokio::test]
async fn one_callers_bad_item_does_not_hurt_the_others() {
    let setup = Setup::new().await;
    let calls = [
        [row(0)],
        [row(2).for_service("billing")],
        [row(2).for_service("BAD")],
        [row(4)],
    ];
    let outcomes = join_all(
        calls
            .iter()
            .map(|checks| setup.backend.check(&setup.viewer, checks)),
    )
    .await;
    assert_eq!(
        Vec::from_iter(outcomes.iter().map(Result::is_ok)),
        [true, false, false, true]
    );
}

#[tokio::test]
async fn callers_go_alone_if_the_server_finds_fault_with_an_item() {
    let setup = Setup::new().await;
    setup.mock.on_next_call(Fault::Fail(Error::from_status(
        422,
        "a rule that we do not know",
    )));
    assert_eq!(
        try_join_all([setup.can(0), setup.can(1)]).await.unwrap(),
        evens(2)
    );
    assert_eq!(setup.batch_sizes(), [1, 1, 2]);
}

#[tokio::test]
async fn the_others_finish_when_the_first_caller_is_cancelled_or_stalls() {
    for is_cancelled in [true, false] {
        let setup = Setup::new().await;
        let mut first = Box::pin(setup.can(1));
        let mut second = Box::pin(setup.can(2));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        let _stalled = (!is_cancelled).then_some(first);
        assert!(second.await.unwrap());
        assert_eq!(setup.batch_sizes(), [2]);
    }
}

#[tokio::test]
async fn a_large_check_goes_in_chunks_and_keeps_its_order() {
    let setup = Setup::new().await;
    let checks = Vec::from_iter((0..1050).map(row));

    let results = setup.backend.check(&setup.viewer, &checks).await.unwrap();

    assert!(results.iter().map(|result| result.allowed).eq(evens(1050)));
    assert_eq!(setup.batch_sizes(), [&[50][..], &[100; 10]].concat());
}
