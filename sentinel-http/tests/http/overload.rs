//! The bound on the work in flight, through the backend. Its arithmetic is tested beside the code.

use futures_util::future::{join, join_all};
use sentinel_core::*;
use sentinel_http::{HttpBackend, RetryConfig};
use sentinel_mock::{Fault, Gate, Operation};
use sentinel_testkit::rows;

use crate::support::*;

async fn page(backend: &HttpBackend, token: &Token) -> Result<Vec<PermissionResult>> {
    backend.check(token, &rows(0..100)).await
}

#[tokio::test]
async fn pages_wait_in_the_client_and_a_lone_check_and_a_write_pass_them() {
    let s = served(|builder| builder.check_by_list(false).max_in_flight(250)).await;
    let doc = s.user.resource("row", Visibility::Private);
    let gate = Gate::new();
    for _ in 0..2 {
        s.mock.on_next_call(Fault::Hold(gate.clone()));
    }

    let pages = join_all((0..10).map(|_| page(&s.client, &s.token)));
    let meanwhile = async {
        gate.reached_by(2).await;
        assert!(
            s.client
                .can(&s.token, "row", doc, Action::View)
                .await
                .unwrap()
        );
        s.client.deregister_resource("row", doc).await.unwrap();

        assert_eq!(s.mock.call_count(Operation::Check), 3);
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
        skip(RetryConfig::default().deadline + SECOND).await;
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
    let s = served(|builder| builder).await;
    let down = Fault::Fail(Error::from_status(503, "down"));
    s.mock.on_every(Operation::Check, down);

    for _ in 0..200 {
        s.can_view(1).await.unwrap_err();
    }
    let requests = s.server.request_count();
    assert!(requests < 400, "{requests}");

    s.mock.clear_faults();
    s.can_view(1).await.unwrap();
}
