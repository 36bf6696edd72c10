//! Trust nothing that comes back.

use std::time::Duration;

use futures_util::future::join;
use sentinel_core::*;
use serde_json::json;

use crate::support::*;

const OTHER: Uuid = Uuid::from_u128(2);
const HTML: &str = "\n<!doctype html><title>Admin</title>";

async fn can_given(step: Step) -> Result<bool> {
    can(&Scripted::start([step]).await.backend()).await
}

#[track_caller]
fn assert_malformed<T: std::fmt::Debug>(outcome: Result<T>, expected: &str) {
    let error = outcome.unwrap_err();
    assert!(matches!(error, Error::MalformedReply { .. }), "{error:?}");
    assert!(error.detail().contains(expected), "{error}");
}

#[tokio::test]
async fn results_in_another_order_are_matched_to_their_items() {
    let results = json!({ "results": [result(OTHER, true), result(DOC, false)] });
    let backend = Scripted::start([reply(200, results)]).await.backend();
    let checks = [DOC, OTHER].map(|id| PermissionCheck::new("document", id, Action::View));
    let results = backend.check(&token(), &checks).await.unwrap();
    assert_eq!(
        results,
        [
            checks[0].answer("docs", false),
            checks[1].answer("docs", true)
        ]
    );
}

#[tokio::test]
async fn results_that_do_not_fit_the_checks_are_malformed() {
    let altered = |field: &str, value| {
        let mut result = result(DOC, true);
        result[field] = value;
        json!([result])
    };
    for (results, expected) in [
        (json!([]), "no result"),
        (
            json!([result(DOC, false), result(DOC, true)]),
            "two results",
        ),
        (json!([result(DOC, true), result(OTHER, true)]), "not asked"),
        (altered("resource_id", json!(OTHER)), "not asked"),
        (altered("action", json!("edit")), "not asked"),
        (altered("resource_type", json!("project")), "not asked"),
        (altered("service_name", json!("billing")), "not asked"),
        (altered("allowed", json!("true")), "expected a boolean"),
        (altered("allowed", json!(1)), "expected a boolean"),
        (altered("allowed", json!(null)), "expected a boolean"),
    ] {
        assert_malformed(
            can_given(reply(200, json!({ "results": results }))).await,
            expected,
        );
    }
}

#[tokio::test]
async fn a_200_that_is_not_the_answer_is_malformed() {
    assert_malformed(can_given(reply(200, HTML)).await, "check the base URL");
    assert_malformed(can_given(reply(200, "")).await, "empty");
    assert_malformed(can_given(reply(200, r#"{"results": [{"#)).await, "EOF");
    assert_malformed(can_given(reply(200, "[".repeat(100_000))).await, "");
    let cut_off = Step::Send("HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{".into());
    assert_malformed(can_given(cut_off).await, "cut off");
    let no_flag = Scripted::start([reply(200, json!({ "resource_ids": [] }))]).await;
    assert_malformed(list(&no_flag.backend()).await, "has_full_access");
}

#[tokio::test]
async fn a_write_needs_sentinels_own_confirmation() {
    for body in [HTML, "", "{}", r#"{"status": "queued"}"#] {
        let backend = Scripted::start([record(DOC), reply(200, body)])
            .await
            .backend();
        assert_malformed(unshare(&backend).await, "");
        assert_malformed(backend.deregister_resource("document", DOC).await, "");
    }
}

#[tokio::test]
async fn another_resources_record_is_never_written_to() {
    let server = Scripted::start([record(OTHER)]).await;
    assert_malformed(unshare(&server.backend()).await, "another resource");
    assert_eq!(server.requests().len(), 1);
    let enriched = server
        .backend()
        .get_enriched_resource_acl("document", DOC)
        .await;
    assert_malformed(enriched, "another resource");
}

#[tokio::test]
async fn a_visibility_that_did_not_change_is_no_success() {
    let backend = Scripted::start([record(DOC)]).await.backend();
    let acl = backend
        .update_visibility_as_service("document", DOC, Visibility::Workspace)
        .await;
    assert_malformed(acl, "visibility is private");
}

#[tokio::test]
async fn unknown_fields_are_ignored() {
    let mut result = result(DOC, true);
    result["reason"] = json!({ "rule": 4 });
    assert!(
        can_given(reply(200, json!({ "results": [result], "took_ms": 3 })))
            .await
            .unwrap()
    );
}

#[tokio::test]
async fn a_redirect_is_not_followed_and_its_target_is_named() {
    let target = Scripted::start([allowed()]).await;
    for status in [301, 302, 307, 308] {
        let redirect = reply_with(status, &format!("location: {}/login", target.url), "");
        let error = can_given(redirect).await.unwrap_err();
        assert_eq!(error.status_code(), Some(status));
        assert!(
            error.detail().contains(&format!("{}/login", target.url)),
            "{error}"
        );
    }
    assert_eq!(target.requests().len(), 0);
}

#[tokio::test]
async fn the_limit_holds_to_the_byte_for_a_body_of_unknown_length() {
    let body = json!({ "results": [result(DOC, true)] }).to_string();
    let padded = |length: usize| {
        Step::Send(format!(
            "HTTP/1.1 200 OK\r\n\r\n{body}{}",
            " ".repeat(length - body.len())
        ))
    };
    assert!(can_given(padded(1 << 20)).await.unwrap());
    assert_malformed(can_given(padded((1 << 20) + 1)).await, "limit of 1 MiB");
}

#[tokio::test]
async fn a_body_past_the_limit_is_refused() {
    assert_malformed(can_given(Step::Endless(200)).await, "limit of 1 MiB");
    let announced = Step::Stall("HTTP/1.1 200 OK\r\ncontent-length: 67108865\r\n\r\n".into());
    for step in [Step::Endless(200), announced] {
        let server = Scripted::start([step]).await;
        assert_malformed(list(&server.patient_backend()).await, "limit of 64 MiB");
        assert_eq!(server.requests().len(), 1);
    }
}

#[tokio::test]
async fn a_million_ids_fit() {
    let ids = Vec::from_iter((0..1_000_000).map(|id| format!("\"{}\"", Uuid::from_u128(id))));
    let body = format!(
        r#"{{"resource_ids": [{}], "has_full_access": false}}"#,
        ids.join(", ")
    );
    let backend = Scripted::start([reply(200, body)]).await.patient_backend();
    assert_eq!(
        list(&backend).await.unwrap().resource_ids().len(),
        1_000_000
    );
}

#[tokio::test]
async fn a_body_that_trickles_runs_into_the_deadline() {
    let server = Scripted::start([Step::Stall("HTTP/1.1 200 OK\r\n\r\n{".into())]).await;
    let clock = async {
        server.until(|seen| seen.requests.len() == 1).await;
        skip(Duration::from_secs(10)).await;
    };
    let outcome = join(can(&server.backend()), clock).await.0;
    assert!(matches!(outcome, Err(Error::Timeout { .. })), "{outcome:?}");
}

#[tokio::test]
async fn an_error_is_short_and_holds_no_credential() {
    let echo = format!("{KEY} Bearer {}", token().expose());
    let problem = json!({ "loc": ["body", 0], "msg": echo, "input": echo });
    for step in [
        reply(500, format!("{echo} {}", "x".repeat(5_000_000))),
        refusal(403, &echo),
        reply(422, json!({ "detail": [problem] })),
        reply_with(
            302,
            &format!("location: /login?next={}", token().expose()),
            "",
        ),
        reply(200, json!({ "results": echo })),
        Step::Endless(500),
    ] {
        let error = can_given(step).await.unwrap_err();
        let shown = format!("{error} {error:?}");
        assert!(shown.len() < 1000, "{}", shown.len());
        assert!(!shown.contains(KEY) && !shown.contains("eyJ"), "{shown}");
    }
}

#[tokio::test]
async fn a_gateways_refusal_is_not_blamed_on_the_user() {
    for (step, status) in [
        (reply(400, "Invalid host header"), 400),
        (reply(401, HTML), 401),
        (reply(403, HTML), 403),
        (reply(404, ""), 404),
        (refusal(404, "Not Found"), 404),
    ] {
        let error = can_given(step).await.unwrap_err();
        assert!(matches!(error, Error::UnexpectedStatus { .. }), "{error:?}");
        assert_eq!(
            (error.status_code(), error.response_status()),
            (Some(status), 502)
        );
    }
}

#[tokio::test]
async fn a_sign_in_that_the_server_echoes_stays_out_of_the_error() {
    // Its claims are {"nonce":"secret-nonce"}.
    let jwt = "provider-token-that-must-not-leak.eyJub25jZSI6InNlY3JldC1ub25jZSJ9.c2ln";
    let sign_in = SignIn::new("google", jwt).nonce("secret-nonce");
    let echo = "bad provider-token-that-must-not-leak with secret-nonce";

    for (status, callers_status) in [(400, 401), (403, 403), (409, 409), (500, 502), (200, 502)] {
        let body = json!({ "detail": echo, "user": echo });
        let backend = Scripted::start([reply(status, body)]).await.backend();

        let error = backend.resolve_workspaces(&sign_in).await.unwrap_err();

        let printed = format!("{error} {error:?} {sign_in:?}");
        assert!(
            !printed.contains("must-not") && !printed.contains("secret"),
            "{printed}"
        );
        assert_eq!(error.response_status(), callers_status);
    }
}

#[tokio::test]
async fn a_gateways_page_does_not_become_a_refusal_for_the_user() {
    for status in [400, 409, 422] {
        let server = Scripted::start([0; 2].map(|_| reply(status, "<html>10.0.0.7</html>"))).await;
        let backend = server.backend();
        let sign_in = SignIn::new("google", "token");
        let (workspace, owner) = (DOC.into(), DOC.into());
        let public = backend.register_resource("row", DOC, workspace, owner, Visibility::Public);

        for error in [
            public.await.unwrap_err(),
            backend.resolve_workspaces(&sign_in).await.unwrap_err(),
        ] {
            let shown = format!("{error} {}", error.public_detail());
            assert!(!shown.contains("10.0.0.7"), "{shown}");
        }
    }
}

#[tokio::test]
async fn a_reply_that_does_not_answer_an_action_or_a_sign_in_is_an_error() {
    let other_workspace = json!({
        "user": { "id": DOC }, "workspace": { "id": Uuid::nil(), "slug": "other", "role": "owner" },
        "authz_token": "token", "expires_in": 300, "allowed": "true",
    });

    for body in [json!({}), other_workspace] {
        let backend = Scripted::start([reply(200, body)]).await.backend();
        let sign_in = SignIn::new("google", "token");

        for error in [
            backend
                .check_action(&token(), "a", DOC.into())
                .await
                .unwrap_err(),
            backend
                .get_user_actions(&token(), DOC.into())
                .await
                .unwrap_err(),
            backend.resolve(&sign_in, DOC.into()).await.unwrap_err(),
        ] {
            assert!(matches!(error, Error::MalformedReply { .. }), "{error}");
        }
    }
}

#[tokio::test]
async fn actions_come_back_sorted_whatever_the_servers_order() {
    let [a, b] = ["a", "b"].map(|name| RegisteredAction::new("docs", name));
    let server = Scripted::start([
        reply(201, json!([b, a])),
        reply(200, json!({ "actions": ["b", "a"] })),
    ]);
    let backend = server.await.backend();

    assert_eq!(backend.register_actions(&[]).await.unwrap(), [a, b]);
    assert_eq!(
        backend
            .get_user_actions(&token(), DOC.into())
            .await
            .unwrap(),
        ["a", "b"]
    );
}

#[tokio::test]
async fn a_nonce_is_held_against_the_token_even_if_the_server_ignores_it() {
    let signed_in = reply(200, json!({ "user": { "id": DOC }, "workspaces": [] }));
    let backend = Scripted::start([signed_in]).await.backend();
    // Its claims are {"nonce":"n-1"}.
    let sign_in = SignIn::new("google", "header.eyJub25jZSI6Im4tMSJ9.signature");

    let right = backend
        .resolve_workspaces(&sign_in.clone().nonce("n-1"))
        .await;
    let wrong = backend.resolve_workspaces(&sign_in.nonce("n-2")).await;

    assert!(right.is_ok());
    assert!(matches!(wrong, Err(Error::TokenRefused { .. })));
}
