//! The fewest `check` requests. Lists are off here, so that each batch shows as one.

use std::sync::{Arc, Barrier};

use futures_util::{
    future::{join, join_all, try_join_all},
    poll,
};
use sentinel_core::*;
use sentinel_http::{HttpBackend, HttpBackendBuilder};
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockWorkspace, Operation};

use crate::support::builder;

/// A server where the viewer may view the rows with even ids.
struct Page {
    mock: MockBackend,
    server: MockServer,
    backend: HttpBackend,
    workspace: MockWorkspace,
    viewer: Token,
}

fn row(id: u128) -> PermissionCheck {
    PermissionCheck::new("row", Uuid::from_u128(id), Action::View)
}

impl Page {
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
    let page = Page::with(30, |builder| builder).await;
    assert_eq!(
        try_join_all((0..100).map(|id| page.can(id))).await.unwrap(),
        evens(100)
    );
    assert_eq!(page.server.request_count(), 1);
}

#[tokio::test]
async fn without_batching_the_same_page_is_rate_limited() {
    let page = Page::with(30, |builder| builder.batching(false)).await;
    let outcomes = join_all((0..100).map(|id| page.can(id))).await;
    let limited = outcomes
        .iter()
        .filter(|outcome| matches!(outcome, Err(Error::RateLimited { .. })));
    assert_eq!(limited.count(), 70);
}

/// Keeps the runtime's `workers` busy until every task is spawned. Otherwise a loaded machine may
/// finish each call before it spawns the next, and calls that do not overlap cannot be batched.
async fn spawn_100_calls(workers: usize) -> usize {
    let page = Arc::new(Page::new().await);
    let barrier = Arc::new(Barrier::new(workers + 1));
    for _ in 0..workers {
        let barrier = barrier.clone();
        tokio::spawn(async move { [barrier.wait(), barrier.wait()] });
    }
    barrier.wait();
    let tasks = Vec::from_iter((0..100).map(|id| {
        let page = page.clone();
        tokio::spawn(async move { page.can(id).await.unwrap() })
    }));
    barrier.wait();
    assert_eq!(try_join_all(tasks).await.unwrap(), evens(100));
    page.server.request_count()
}

#[tokio::test]
async fn spawned_tasks_on_one_thread_make_one_request() {
    assert_eq!(spawn_100_calls(0).await, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn spawned_tasks_on_many_threads_make_at_most_five_requests() {
    let requests = spawn_100_calls(4).await;
    assert!(requests <= 5, "{requests}");
}

#[tokio::test]
async fn a_request_holds_100_distinct_items() {
    let page = Page::new().await;
    let ids = (0..250).flat_map(|id| [id, id]);
    let outcomes = join_all(ids.clone().map(|id| page.can(id))).await;
    assert!(
        ids.zip(outcomes)
            .all(|(id, allowed)| allowed.unwrap() == (id % 2 == 0 && id < 100))
    );
    assert_eq!(page.batch_sizes(), [50, 100, 100]);
}

#[tokio::test]
async fn small_checks_share_a_request_with_can() {
    let page = Page::new().await;
    let checks = [row(1), row(2), row(1), row(0).for_service("docs")];
    let (results, allowed) = join(page.backend.check(&page.viewer, &checks), page.can(0)).await;
    assert_eq!(
        Vec::from_iter(results.unwrap().iter().map(|r| r.allowed)),
        [false, true, false, true]
    );
    assert!(allowed.unwrap());
    assert_eq!(page.batch_sizes(), [3]);
}

#[tokio::test]
async fn tokens_never_mix() {
    let page = Page::new().await;
    let tokens = [
        page.workspace.member("Editor", Role::Editor).token(),
        page.viewer.clone(),
    ];
    let edits = tokens
        .iter()
        .map(|token| page.backend.can(token, "row", Uuid::nil(), Action::Edit));
    assert_eq!(try_join_all(edits).await.unwrap(), [true, false]);
}

#[tokio::test]
async fn a_call_after_a_write_never_joins_a_request_that_was_sent() {
    let page = Page::new().await;
    let gate = Gate::new();
    page.mock.on_next_call(Fault::HoldReply(gate.clone()));
    let after = async {
        gate.reached_by(1).await;
        page.backend
            .deregister_resource("row", Uuid::nil())
            .await
            .unwrap();
        let mut call = Box::pin(page.can(0));
        assert!(poll!(&mut call).is_pending());
        gate.open();
        call.await
    };
    let (before, after) = join(page.can(0), after).await;
    assert_eq!((before.unwrap(), after.unwrap()), (true, false));
}

#[tokio::test]
async fn one_callers_bad_item_does_not_hurt_the_others() {
    let page = Page::new().await;
    let calls = [
        [row(0)],
        [row(2).for_service("billing")],
        [row(2).for_service("BAD")],
        [row(4)],
    ];
    let outcomes = join_all(
        calls
            .iter()
            .map(|checks| page.backend.check(&page.viewer, checks)),
    )
    .await;
    assert_eq!(
        Vec::from_iter(outcomes.iter().map(Result::is_ok)),
        [true, false, false, true]
    );
}

#[tokio::test]
async fn callers_go_alone_if_the_server_finds_fault_with_an_item() {
    let page = Page::new().await;
    page.mock.on_next_call(Fault::Fail(Error::from_status(
        422,
        "a rule that we do not know",
    )));
    assert_eq!(
        try_join_all([page.can(0), page.can(1)]).await.unwrap(),
        evens(2)
    );
    assert_eq!(page.batch_sizes(), [1, 1, 2]);
}

#[tokio::test]
async fn the_others_finish_when_the_first_caller_is_cancelled_or_stalls() {
    for is_cancelled in [true, false] {
        let page = Page::new().await;
        let mut first = Box::pin(page.can(1));
        let mut second = Box::pin(page.can(2));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        let _stalled = (!is_cancelled).then_some(first);
        assert!(second.await.unwrap());
        assert_eq!(page.batch_sizes(), [2]);
    }
}

#[tokio::test]
async fn a_large_check_sends_four_chunks_at_once() {
    let page = Page::new().await;
    let gate = Gate::new();
    page.mock
        .on_every(Operation::Check, Fault::Hold(gate.clone()));
    let checks = Vec::from_iter((0..1050).map(row));
    let watch = async {
        gate.reached_by(4).await;
        // A fifth chunk, had it been sent with the others, would arrive before this round trip
        // ends.
        page.backend
            .get_resource_acl("row", Uuid::nil())
            .await
            .unwrap();
        assert_eq!(page.mock.call_count(Operation::Check), 4);
        gate.open();
    };
    let results = join(page.backend.check(&page.viewer, &checks), watch)
        .await
        .0
        .unwrap();
    assert_eq!(
        Vec::from_iter(results.iter().map(|result| result.allowed)),
        evens(1050)
    );
    assert_eq!(page.mock.call_count(Operation::Check), 11);
}
