//! The extractors, and errors as responses.

use std::{sync::Arc, time::Duration};

use axum::{Router, body::Body, extract::FromRef, http::Request, response::Response, routing::get};
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend};
use tower::ServiceExt;

use crate::support::{self, text};

async fn send(mock: &MockBackend, path: &str, headers: &[(&str, String)]) -> Response {
    let read = async |caller: Caller| caller.require("document", Uuid::nil(), Action::View).await;
    let echo = async |BearerToken(token)| token.expose().to_owned();
    let sentinel = Sentinel::with_backend(mock.clone())
        .authenticator(mock.clone())
        .build()
        .unwrap();
    let app = Router::new()
        .route("/read", get(read))
        .route("/token", get(echo))
        .with_state(sentinel);
    let request = headers
        .iter()
        .fold(Request::get(path), |to, (name, value)| {
            to.header(*name, value)
        });
    app.oneshot(request.body(Body::empty()).unwrap())
        .await
        .unwrap()
}

fn bearer(token: &Token) -> (&'static str, String) {
    ("authorization", format!("Bearer {}", token.expose()))
}

#[tokio::test]
async fn the_bare_token_is_the_one_for_sentinel() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    let access = user.token();
    let authz = user.authz_token("docs");
    assert_eq!(
        text(send(&mock, "/token", &[bearer(&access)]).await).await,
        access.expose()
    );
    let both = [
        ("authorization", "Bearer idp".into()),
        ("x-authz-token", authz.expose().into()),
    ];
    assert_eq!(
        text(send(&mock, "/token", &both).await).await,
        authz.expose()
    );
}

#[tokio::test]
async fn the_state_may_be_in_an_arc() {
    struct AppState(Sentinel);

    impl FromRef<AppState> for Sentinel {
        fn from_ref(state: &AppState) -> Self {
            state.0.clone()
        }
    }

    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    let state = AppState(Sentinel::in_process(mock).build().unwrap());

    let handler = async |caller: Caller| caller.user_id().to_string();
    let app = Router::new().route("/", get(handler));
    let app = app.with_state(Arc::new(state));

    let response = support::send(&app, "GET", "/", user.headers()).await;
    assert_eq!(text(response).await, user.id().to_string());
}

#[tokio::test]
async fn bad_credentials_are_401_with_a_challenge() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    let (bare, invalid) = ("Bearer", r#"Bearer error="invalid_token""#);
    let too_long = format!("Bearer {}", "a".repeat(100_000));

    for (headers, challenge) in [
        (vec![], bare),
        (vec![("authorization", "Basic dXNlcg==".into())], bare),
        (vec![("authorization", too_long)], invalid),
        (
            vec![bearer(&user.token_expiring_in(Duration::ZERO))],
            invalid,
        ),
        (vec![bearer(&user.authz_token("docs"))], invalid),
        (vec![bearer(&user.token()), bearer(&user.token())], invalid),
    ] {
        for path in ["/read", "/token"] {
            let response = send(&mock, path, &headers).await;
            assert_eq!(response.status(), 401);
            assert_eq!(response.headers()["www-authenticate"], challenge);
        }
    }
}

#[tokio::test]
async fn the_users_faults_are_4xx_and_ours_are_5xx_with_no_detail() {
    let mock = MockBackend::new();
    let headers = [bearer(
        &mock
            .workspace("acme")
            .member("Viewer", Role::Viewer)
            .token(),
    )];
    assert_eq!(send(&mock, "/read", &headers).await.status(), 403);
    for (error, status) in [
        (Error::from_status(422, "why"), 400),
        (Error::from_status(401, "why"), 401),
        (Error::from_status(403, "why"), 403),
        (Error::from_status(404, "why"), 404),
        (Error::config("why"), 500),
        (
            Error::from_status(401, "why: Invalid or missing service API key"),
            502,
        ),
        (
            Error::from_status(403, "why: Service key is not authorized for service 'docs'"),
            502,
        ),
        (Error::from_status(500, "why"), 502),
        (Error::unexpected_status(404, "why"), 502),
        (Error::malformed_reply("why"), 502),
        (
            Error::rate_limited(Some(Duration::from_secs(7)), "why"),
            503,
        ),
        (Error::timeout("why"), 503),
        (Error::transport("why", "why"), 503),
        (Error::Closed, 503),
    ] {
        mock.on_next_call(Fault::Fail(error.clone()));
        let response = send(&mock, "/read", &headers).await;
        assert_eq!(response.status(), status, "{error}");
        assert_eq!(
            response.headers().contains_key("www-authenticate"),
            status == 401
        );
        let wait = response
            .headers()
            .get("retry-after")
            .map(|wait| wait == "7");
        assert_eq!(wait, error.retry_after().map(|_| true));
        assert_eq!(
            text(response).await.contains("why"),
            status < 500,
            "{error}"
        );
    }
}
