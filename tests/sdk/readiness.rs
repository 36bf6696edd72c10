//! `Sentinel::ready`.

use futures_util::future::join_all;
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, Operation};
use tokio::time::{advance, timeout};

use crate::support::*;

#[tokio::test]
async fn it_says_what_is_wrong() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let nowhere = format!("{}/nowhere", server.url());
    let lost_provider = IdentityProvider::new(&nowhere, "web", "idp");

    for (builder, expected) in [
        (
            Sentinel::builder(server.url(), "docs", "sk_wrong"),
            "the service key was refused",
        ),
        (
            Sentinel::builder(server.url(), "wiki", "sk_test_docs"),
            "not authorized for service 'wiki'",
        ),
        (
            Sentinel::builder(&nowhere, "docs", "sk_test_docs"),
            "unexpected status 404",
        ),
        (
            client(&server, &mock).directory_url(&nowhere),
            "`directory_url`",
        ),
        (
            client(&server, &mock).identity_provider(lost_provider),
            "`idp_jwks_url`",
        ),
    ] {
        let error = builder.build().unwrap().ready().await.unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }

    let sentinel = client(&server, &mock).identity_provider(provider_of(&server));
    let sentinel = sentinel.build().unwrap();
    sentinel.ready().await.unwrap();

    sentinel.close().await;
    assert_eq!(sentinel.ready().await.unwrap_err().code(), "closed");
}

#[tokio::test(start_paused = true)]
async fn any_number_of_probes_make_one_request_in_two_seconds() {
    let mock = MockBackend::new();
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();

    for _ in 0..10 {
        let answers = join_all((0..100).map(|_| sentinel.ready())).await;
        assert!(answers.iter().all(Result::is_ok));
        advance(SECOND).await;
    }
    assert_eq!(mock.call_count(Operation::GetResourceAcl), 5);

    mock.on_next_call(Fault::Fail(Error::from_status(500, "down")));
    assert_eq!(sentinel.ready().await.unwrap_err().code(), "server");
    advance(2 * SECOND).await;
    sentinel.ready().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn probes_that_hang_up_on_a_stalled_server_do_not_start_it_over() {
    let mock = MockBackend::new();
    mock.on_every(Operation::GetResourceAcl, Fault::Hold(Gate::new()));
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();

    for _ in 0..20 {
        timeout(SECOND / 10, sentinel.ready()).await.unwrap_err();
    }

    assert_eq!(sentinel.ready().await.unwrap_err().code(), "timeout");
    assert_eq!(mock.call_count(Operation::GetResourceAcl), 1);
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_is_no_reason_to_be_unready_and_no_cure_for_a_wrong_key() {
    let mock = MockBackend::new();
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();
    let limited = || Error::rate_limited(None, "Too many requests");

    for (fault, expected) in [
        (limited(), 200),
        (Error::service_key_refused("wrong"), 502),
        (limited(), 502),
        (limited(), 502),
    ] {
        mock.on_next_call(Fault::Fail(fault));
        assert_eq!(status_of(sentinel.ready().await), expected);
        advance(2 * SECOND).await;
    }
}
