//! The bound on the work in flight, through the backend. Its arithmetic is tested beside the code.

use std::time::Duration;

use futures_util::future::{join, join_all};
use sentinel_core::*;
use sentinel_http::{HttpBackend, RetryConfig};
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, Operation};

use crate::support::*;

async fn page(backend: &HttpBackend, token: &Token) -> Result<Vec<PermissionResult>> {
    let row = |id| PermissionCheck::new("row", Uuid::from_u128(id), Action::View);
    backend
        .check(token, &Vec::from_iter((0..100).map(row)))
        .await
}

#[tokio::test]
async fn pages_wait_in_the_client_and_a_lone_check_and_a_write_pass_them() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("Author", Role::Editor);
    let doc = user.resource("row", Visibility::Private);
    let token = user.token();

    let backend = builder(server.url())
        .check_by_list(false)
        .max_in_flight(250);
    let backend = backend.build().unwrap();
    let gate = Gate::new();
    for _ in 0..2 {
        mock.on_next_call(Fault::Hold(gate.clone()));
    }

    let pages = join_all((0..10).map(|_| page(&backend, &token)));
    let meanwhile = async {
        gate.reached_by(2).await;
        assert!(backend.can(&token, "row", doc, Action::View).await.unwrap());
        backend.deregister_resource("row", doc).await.unwrap();

        assert_eq!(mock.call_count(Operation::Check), 3);
        gate.open();
    };

    let (pages, ()) = join(pages, meanwhile).await;
    assert!(pages.iter().all(Result::is_ok));
}

#[tokio::test]
async fn a_page_that_gets_no_turn_is_never_sent() {
    let server = Scripted::start([HANG]).await;
    let backend = builder(&server.url).max_in_flight(1).build().unwrap();
    let token = token();

    let pages = join_all((0..5).map(|_| page(&backend, &token)));
    let clock = async {
        server.until(|seen| seen.requests.len() == 1).await;
        skip(RetryConfig::default().deadline + Duration::from_secs(1)).await;
    };
    let (pages, ()) = join(pages, clock).await;

    assert!(matches!(pages[0], Err(Error::Timeout { .. })));
    for page in &pages[1..] {
        assert!(matches!(page, Err(Error::Overloaded { .. })), "{page:?}");
    }
    assert_eq!(server.requests().len(), 1);
}

#[tokio::test]
async fn an_outage_is_not_met_with_four_times_the_traffic() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let token = mock
        .workspace("acme")
        .member("Viewer", Role::Viewer)
        .token();
    let backend = builder(server.url()).build().unwrap();
    let can = || backend.can(&token, "row", DOC, Action::View);

    mock.on_every(
        Operation::Check,
        Fault::Fail(Error::from_status(503, "down")),
    );
    for _ in 0..200 {
        can().await.unwrap_err();
    }
    assert!(server.request_count() < 400, "{}", server.request_count());

    mock.clear_faults();
    can().await.unwrap();
}
