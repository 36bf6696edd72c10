//! What stands between the client and the server is never taken for the server.

use std::{env, process::Command};

use sentinel_core::*;
use serde_json::{Value, json};

use crate::support::*;

fn gateway_refusals(status: u16) -> [Step; 2] {
    let problem_type = "content-type: application/problem+json";
    [
        reply_with(status, problem_type, json!({ "detail": "Share not found" })),
        reply(
            status,
            json!({ "title": "No route", "detail": "Share not found" }),
        ),
    ]
}

#[tokio::test]
async fn a_gateways_refusal_is_no_verdict() {
    for refusal in [401, 403, 404].into_iter().flat_map(gateway_refusals) {
        let error = can(&Scripted::start([refusal]).await.backend())
            .await
            .unwrap_err();
        assert_eq!(error.code(), "unexpected_status");
    }
}

#[tokio::test]
async fn only_sentinels_own_words_show_that_a_retried_delete_got_through() {
    let unshare_with = async |last| {
        let server = Scripted::start([record(DOC), reply(503, "down"), last]).await;
        unshare(&server.backend()).await
    };

    for last in gateway_refusals(404)
        .into_iter()
        .chain([refusal(404, "No route")])
    {
        let error = unshare_with(last).await.unwrap_err();
        assert_eq!(
            (error.code(), error.may_have_been_applied()),
            ("unexpected_status", true)
        );
    }
    unshare_with(reply(204, "")).await.unwrap_err();
    unshare_with(refusal(404, "Share not found")).await.unwrap();
}

#[tokio::test]
async fn keys_are_asked_for_plainly_and_may_have_a_byte_order_mark() {
    let server = Scripted::start([reply(200, "\u{feff}{\"keys\": []}")]).await;

    let keys: Value = server.backend().key_set().fetch().await.unwrap();

    assert_eq!(keys, json!({ "keys": [] }));
    let request = &server.requests()[0];
    assert!(request.contains("accept-encoding: identity") && request.contains("jwk-set+json"));
}

#[tokio::test]
async fn a_decision_about_an_action_has_the_limit_of_a_short_reply() {
    let long = json!({ "allowed": true, "padding": " ".repeat(2 << 20) });
    let backend = Scripted::start([reply(200, long)]).await.backend();

    let error = backend
        .check_action(&token(), "export", DOC.into())
        .await
        .unwrap_err();
    assert!(error.detail().contains("limit of 1 MiB"), "{error}");
}

/// The variables are read once for the process, so this test runs itself again with them set.
#[tokio::test(flavor = "multi_thread")]
async fn loopback_is_reached_directly_whatever_the_proxy_variables_say() {
    if env::var_os("IS_BEHIND_PROXY").is_some() {
        let server = Scripted::start([reply(503, "down"), allowed()]).await;
        return assert!(can(&server.backend()).await.unwrap());
    }

    let proxy = Scripted::start([reply(500, "the proxy")]).await;
    for (variable, url) in [
        ("HTTP_PROXY", proxy.url.clone()),
        ("ALL_PROXY", proxy.url.replace("http", "socks5h")),
    ] {
        let mut command = Command::new(env::current_exe().unwrap());
        command.arg("loopback_is_reached_directly").env_clear();

        let output = command
            .env("IS_BEHIND_PROXY", "1")
            .env(variable, url)
            .output()
            .unwrap();
        assert!(
            String::from_utf8_lossy(&output.stdout).contains("1 passed"),
            "{output:?}"
        );
    }
    assert!(proxy.requests().is_empty());
}

#[tokio::test]
async fn the_text_of_a_failure_has_no_address_and_nothing_of_a_page() {
    let page = "<h1>upstream 127.0.0.1 is down</h1>";

    for step in [
        DROP,
        reply(502, page),
        reply(429, page),
        reply(404, page),
        reply(200, r#"{"results": "127.0.0.1"}"#),
        reply_with(302, "location: http://127.0.0.1/sign-in", ""),
    ] {
        let server = Scripted::start([step]).await;

        let of_a_call = can(&server.backend()).await.unwrap_err();
        assert!(of_a_call.to_string().ends_with(" in `can`"), "{of_a_call}");

        let cause = std::error::Error::source(&of_a_call).unwrap().to_string();
        assert!(cause.contains("127.0.0.1"), "{cause}");

        let at_the_start = builder(&server.url).connect().await.unwrap_err();
        assert!(
            !at_the_start.to_string().contains("127.0.0.1"),
            "{at_the_start}"
        );
    }
}
