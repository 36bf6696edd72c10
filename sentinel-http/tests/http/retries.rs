//! What is retried. The waits are tested beside the code, on a paused clock.

use std::time::Duration;

use futures_util::future::join;
use sentinel_core::*;
use sentinel_testkit::hold_clock;
use tokio::time::{advance, timeout};

use crate::support::*;

#[tokio::test]
async fn passing_failures_are_retried_three_times() {
    for failure in [
        DROP,
        reply(429, ""),
        reply(502, "<html>"),
        reply(503, ""),
        reply(504, ""),
    ] {
        let steps = [
            failure.clone(),
            failure.clone(),
            failure.clone(),
            allowed(),
            failure,
        ];
        let server = Scripted::start(steps).await;
        assert!(can(&server.backend()).await.unwrap());
        assert!(can(&server.backend()).await.is_err());
        assert_eq!(server.requests().len(), 8);
    }
}

#[tokio::test]
async fn other_statuses_are_never_retried() {
    for status in [400, 401, 403, 404, 408, 409, 422, 500, 501, 505] {
        let server = Scripted::start([refusal(status, "no"), allowed()]).await;
        let error = can(&server.backend()).await.unwrap_err();
        assert_eq!(
            (error.status_code(), server.requests().len()),
            (Some(status), 1)
        );
    }
}

#[tokio::test]
async fn a_refused_connection_is_a_transport_error_with_a_source() {
    // A socket that is bound and does not listen refuses, and keeps its port from other tests.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let backend = builder(&format!("http://{}", socket.local_addr().unwrap()))
        .build()
        .unwrap();
    let error = can(&backend).await.unwrap_err();
    assert!(matches!(error, Error::Transport { .. }), "{error:?}");
    assert!(
        error
            .detail()
            .starts_with("cannot connect to http://127.0.0.1:"),
        "{error}"
    );
    assert!(std::error::Error::source(&error).is_some());
}

#[tokio::test(start_paused = true)]
async fn a_timeout_is_retried_for_a_read_only() {
    let _held = hold_clock();

    for is_read in [true, false] {
        let server = Scripted::start([HANG, allowed()]).await;
        let backend = server.backend();
        let call = async {
            match is_read {
                true => can(&backend).await.map(drop),
                false => backend.deregister_resource("document", DOC).await,
            }
        };
        let clock = async {
            server.until(|seen| seen.requests.len() == 1).await;
            advance(5 * SECOND).await;
        };
        let timed_out = matches!(join(call, clock).await.0, Err(Error::Timeout { .. }));
        assert_eq!(
            (timed_out, server.requests().len()),
            if is_read { (false, 2) } else { (true, 1) }
        );
    }
}

#[tokio::test]
async fn a_long_retry_after_is_returned_at_once() {
    let server = Scripted::start([reply_with(429, "retry-after: 42", ""), allowed()]).await;
    let error = can(&server.backend()).await.unwrap_err();
    assert_eq!(error.retry_after(), Some(Duration::from_secs(42)));
    assert_eq!(server.requests().len(), 1);
}

#[tokio::test]
async fn nonsense_in_retry_after_does_no_harm() {
    for value in ["soon", "-1", "1e9", "é", "Thu, 01 Jan 1970 00:00:00 GMT"] {
        let limited = reply_with(429, &format!("retry-after: {value}"), "");
        assert!(
            can(&Scripted::start([limited, allowed()]).await.backend())
                .await
                .unwrap()
        );
    }
}

#[tokio::test]
async fn a_retried_delete_that_finds_nothing_succeeds_only_if_it_may_have_got_through() {
    let gone = || refusal(404, "Share not found");
    for (steps, succeeds) in [
        (vec![DROP, gone()], true),
        (vec![reply(504, ""), reply(429, ""), gone()], true),
        (vec![gone()], false),
        (vec![reply(429, ""), gone()], false),
        (
            vec![reply(502, ""), reply(404, "404 page not found")],
            false,
        ),
    ] {
        let backend = Scripted::start(steps.clone()).await.backend();
        assert_eq!(
            backend.deregister_resource("document", DOC).await.is_ok(),
            succeeds
        );
        let backend = Scripted::start([vec![record(DOC)], steps].concat())
            .await
            .backend();
        assert_eq!(unshare(&backend).await.is_ok(), succeeds);
    }
}

/// A server that answers one check and then keeps the connection for another.
async fn keeping_alive() -> Scripted {
    let Step::Send(bytes) = allowed() else {
        unreachable!()
    };
    Scripted::start([Step::Stall(bytes.replace("connection: close\r\n", ""))]).await
}

#[tokio::test(start_paused = true)]
async fn closing_and_dropping_free_the_connections() {
    let _held = hold_clock();
    let server = keeping_alive().await;
    let closed = server.backend();
    let dropped = server.backend();
    assert!(can(&closed).await.unwrap() && can(&dropped).await.unwrap());
    closed.close().await;
    drop(dropped);

    // The clock stands still, so these are not idle connections that went by themselves after 4 s.
    let freed = server.until(|seen| seen.closed == 2);
    timeout(SECOND, freed).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_not_reused_when_the_server_may_be_closing_it() {
    let _held = hold_clock();
    let server = keeping_alive().await;
    let mut retry = sentinel_http::RetryConfig::default();
    retry.retries = 0;
    let backend = builder(&server.url).retry(retry).build().unwrap();
    assert!(can(&backend).await.unwrap());
    advance(Duration::from_millis(4500)).await;
    assert!(can(&backend).await.unwrap());
}

#[tokio::test]
async fn a_failed_write_tells_whether_it_may_have_been_applied() {
    let forbidden = || refusal(403, "no");

    for (steps, may_have_been_applied) in [
        (vec![forbidden()], false),
        (vec![reply(429, ""), forbidden()], false),
        (vec![DROP, forbidden()], true),
        (vec![reply(504, ""), reply(429, "")], true),
        (vec![reply(500, "")], true),
        (vec![reply(200, "<html>")], true),
    ] {
        let backend = Scripted::start(steps).await.backend();

        let error = backend
            .deregister_resource("document", DOC)
            .await
            .unwrap_err();

        assert_eq!(
            error.may_have_been_applied(),
            may_have_been_applied,
            "{error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_never_opens_is_given_up_early_and_sent_nothing() {
    let _held = hold_clock();

    // Nobody answers the TLS handshake, so connecting hangs as it does when packets are dropped.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let retry = sentinel_http::RetryConfig::default().retries(0);
    let backend = builder(&url).retry(retry).build().unwrap();

    let clock = async {
        let connection = listener.accept().await.unwrap();
        advance(2 * SECOND).await;
        connection
    };
    let (outcome, _) = join(backend.deregister_resource("document", DOC), clock).await;

    let error = outcome.unwrap_err();
    assert!(error.detail().starts_with("cannot connect"), "{error}");
    assert!(!error.may_have_been_applied());
}
