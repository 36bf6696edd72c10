//! Closed by default, under axum.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use axum::{Router, routing::get};
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockUser};
use tower::util::MapRequestLayer;
use tower_http::cors::CorsLayer;

use crate::support::{Counting, Headers, forgetful, send, text};

fn setup() -> (Sentinel, MockUser) {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    (Sentinel::in_process(mock).build().unwrap(), user)
}

fn garbage() -> Headers {
    vec![("authorization", "Bearer garbage".into())]
}

#[tokio::test]
async fn a_handler_that_forgets_the_caller_is_closed_for_every_method() {
    let (sentinel, user) = setup();
    let app = forgetful().layer(sentinel.layer());

    for method in ["GET", "HEAD", "POST", "OPTIONS", "TRACE", "PURGE"] {
        for (headers, status) in [
            (vec![], 401),
            (garbage(), 401),
            (user.headers(), 200),
            (user.authz_headers(), 200),
        ] {
            assert_eq!(send(&app, method, "/", headers).await.status(), status);
        }
    }

    let refusal = send(&app, "GET", "/", vec![]).await;
    assert_eq!(refusal.headers()["www-authenticate"], "Bearer");
    assert_eq!(text(refusal).await, r#"{"detail":"Missing Bearer token"}"#);
}

#[tokio::test]
async fn a_public_path_or_tree_opens_nothing_else() {
    let (sentinel, _) = setup();
    let layer = sentinel
        .layer()
        .public("/health")
        .public_tree("/docs/")
        .public_tree("");
    let app = forgetful().layer(layer);

    for path in [
        "/health",
        "/health?full=1",
        "/docs",
        "/docs/",
        "/docs/a/b..c/.d",
        "/docs/a%20b",
    ] {
        assert_eq!(
            send(&app, "GET", path, vec![]).await.status(),
            200,
            "{path}"
        );
    }
    for path in [
        "/",
        "/healthz",
        "/health/",
        "/health/../admin",
        "//health",
        "/Health",
        "/%68ealth",
        "/admin?/health",
        "/docsify",
        "//docs",
        "/docs//a",
        "/docs/..",
        "/docs/../admin",
        "/docs/%2E%2e/admin",
        "/docs/..;/admin",
        "/docs/..%2Fadmin",
        "/docs/..%5cadmin",
        "/docs/..\\admin",
        "/docs/%252e%252e/admin",
        "/docs/%%32%65%%32%65/admin",
        "/docs/%c0%ae%c0%ae/admin",
        "/docs/..%20/admin",
        "/docs/;a/admin",
    ] {
        assert_eq!(
            send(&app, "GET", path, vec![]).await.status(),
            401,
            "{path}"
        );
    }
}

#[tokio::test]
async fn the_extractors_use_the_caller_that_the_layer_verified() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    let counting = Arc::new(Counting(mock.clone(), 0.into()));
    let sentinel = Sentinel::with_backend(mock).authenticator(counting.clone());
    let sentinel = sentinel.build().unwrap();

    let handler = async |caller: Caller, _: Option<Caller>, _: BearerToken| {
        caller.skip_decision();
        caller.user_id().to_string()
    };
    let app = Router::new()
        .route("/", get(handler))
        .layer(sentinel.layer())
        .with_state(sentinel);

    let response = send(&app, "GET", "/", user.headers()).await;
    assert_eq!(text(response).await, user.id().to_string());
    assert_eq!(counting.1.load(SeqCst), 1);
}

#[tokio::test]
async fn a_caller_of_another_client_is_verified_again() {
    let (outer, user) = setup();
    let (stricter, _) = setup();
    let app = Router::new()
        .route("/", get(async |_: Caller| "secret"))
        .layer(outer.layer())
        .with_state(stricter);

    assert_eq!(send(&app, "GET", "/", user.headers()).await.status(), 401);
}

#[tokio::test]
async fn an_optional_caller_is_none_only_without_credentials() {
    let (sentinel, user) = setup();
    let handler = async |caller: Option<Caller>| caller.is_some().to_string();
    let app = Router::new()
        .route("/", get(handler))
        .layer(sentinel.layer().public("/"))
        .with_state(sentinel);

    assert_eq!(text(send(&app, "GET", "/", vec![]).await).await, "false");
    assert_eq!(
        text(send(&app, "GET", "/", user.headers()).await).await,
        "true"
    );

    let half = user.authz_headers().split_off(1);
    for bad in [
        garbage(),
        half,
        vec![("authorization", "Basic dXNlcg==".into())],
    ] {
        assert_eq!(send(&app, "GET", "/", bad).await.status(), 401);
    }
}

#[tokio::test]
async fn a_preflight_passes_only_if_the_cors_layer_is_outside() {
    let (sentinel, _) = setup();
    let outside = forgetful()
        .layer(sentinel.layer())
        .layer(CorsLayer::permissive());
    let inside = forgetful()
        .layer(CorsLayer::permissive())
        .layer(sentinel.layer());
    let from_a_browser = || {
        vec![
            ("origin", "https://app.example.com".into()),
            ("access-control-request-method", "GET".into()),
        ]
    };

    assert_eq!(
        send(&inside, "OPTIONS", "/", from_a_browser())
            .await
            .status(),
        401
    );

    let preflight = send(&outside, "OPTIONS", "/", from_a_browser()).await;
    assert_eq!(preflight.status(), 200);
    assert_eq!(text(preflight).await, "");

    // The browser may then also read a refusal.
    let refusal = send(&outside, "GET", "/", from_a_browser()).await;
    assert_eq!(refusal.status(), 401);
    assert_eq!(refusal.headers()["access-control-allow-origin"], "*");
}

#[tokio::test]
async fn proxy_mode_ignores_authz_headers_however_many_a_gateway_adds() {
    let (sentinel, user) = setup();
    let app = forgetful().layer(sentinel.layer());
    let mut headers = user.headers();

    for _ in 0..2 {
        headers.push(("x-authz-token", String::new()));
        assert_eq!(send(&app, "GET", "/", headers.clone()).await.status(), 200);
    }
}

#[tokio::test]
async fn a_request_whose_caller_was_taken_out_is_verified_anew() {
    let (sentinel, user) = setup();
    let take_out = MapRequestLayer::new(|mut request: axum::extract::Request| {
        request.extensions_mut().remove::<Caller>();
        request.headers_mut().clear();
        request
    });
    let app = forgetful()
        .layer(sentinel.layer())
        .layer(take_out)
        .layer(sentinel.layer());

    assert_eq!(send(&app, "GET", "/", user.headers()).await.status(), 401);
}
