//! One set of rules: every case here runs against axum and actix-web.

mod apps;
mod cookies;
mod decisions;
mod grpc;
mod mounts;
mod precedence;
mod sessions;

use std::{net::SocketAddr, time::Duration};

use axum::{http::StatusCode, response::Redirect};
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, MockUser, Operation, PROVIDER};
use serde_json::json;

use crate::support::*;
use apps::Application;

fn setup() -> (MockBackend, MockUser, Application) {
    let mock = MockBackend::new()
        .for_service_in_realm("wiki", "suite")
        .unwrap();
    let user = mock.workspace("acme").member("Editor", Role::Editor);
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();

    let outer = sentinel
        .layer()
        .public("/health")
        .public("/login")
        .public("/token");
    let app = Application {
        outer: outer.public_tree("/api"),
        inner: sentinel.layer().public("/health").public("/api/health"),
        for_services: sentinel.service_layer(),
        sign_in: sentinel.sign_in_service(),
        sentinel,
    };
    (mock, user, app)
}

#[tokio::test]
async fn paths_and_extractors_let_in_the_same_callers() {
    let (mock, user, app) = setup();
    let machine = mock.mint_machine_token().await.unwrap().token;
    let twice = [user.headers(), user.headers()].concat();
    let callers = [vec![], user.headers(), bearer(&machine), twice];

    for (path, expected) in [
        ("/health?x=1", [200, 200, 200, 200]),
        ("/health/", [401, 200, 401, 401]),
        ("/%68ealth", [401, 200, 401, 401]),
        ("/user", [401, 200, 401, 401]),
        ("/internal/service", [401, 401, 200, 401]),
        ("/internal/other", [401, 401, 200, 401]),
        ("/api", [401, 200, 401, 401]),
        ("/api/health", [401, 200, 401, 401]),
    ] {
        for (headers, status) in callers.iter().zip(expected) {
            let reply = app.send(&format!("GET {path}"), headers, "").await;
            assert_eq!(reply.status, status, "{path} {headers:?}");
        }
    }
}

#[tokio::test]
async fn a_response_shows_the_public_detail_and_carries_its_error() {
    let (_, user, app) = setup();

    let failure = app.send("GET /failure", &user.headers(), "").await;
    assert_eq!((failure.status, failure.error), (502, Some("server")));
    assert_eq!(failure.body, r#"{"detail":"Authorization is unavailable"}"#);

    let refusal = app.send("GET /user", &vec![], "").await;
    assert_eq!(refusal.error, Some("token_refused"));
    assert_eq!(refusal.headers[1], r#"www-authenticate: "Bearer""#);
}

#[tokio::test]
async fn an_own_refusal_reaches_inner_layers_and_gets_the_headers_that_it_lacks() {
    let (mock, user, mut app) = setup();
    app.inner = app.sentinel.layer().require_action("reports:export");
    let outer = app.outer.clone();

    app.outer = outer.clone().on_refusal(|_| StatusCode::IM_A_TEAPOT);
    let wait = Some(Duration::from_millis(1500));
    mock.on_every(
        Operation::CheckAction,
        Fault::Fail(Error::rate_limited(wait, "")),
    );
    let busy = app.send("GET /api/x", &user.headers(), "").await;
    assert_eq!((busy.status, busy.error), (418, Some("rate_limited")));
    assert_eq!(busy.headers, [r#"retry-after: "2""#]);

    app.outer = outer.on_refusal(|_| ([("www-authenticate", "Own")], Redirect::to("/login")));
    let anonymous = app.send("GET /user", &vec![], "").await;
    assert_eq!(
        anonymous.headers,
        [r#"location: "/login""#, r#"www-authenticate: "Own""#]
    );
}

#[tokio::test]
async fn the_sign_in_route_finds_the_peer_and_limits_its_body() {
    let (_, user, mut app) = setup();
    let (sender, peers) = std::sync::mpsc::channel();
    app.sign_in = app.sign_in.client_address(move |request| {
        let peer = request.extensions.get::<SocketAddr>()?;
        sender.send(peer.to_string()).unwrap();
        Some(peer.ip())
    });
    let body = json!({ "idp_token": user.provider_token().expose(), "provider": PROVIDER });

    for (line, body, status) in [
        ("POST /token", body.to_string(), 200),
        ("POST /token", "{}".into(), 400),
        ("POST /token", " ".repeat(70_000), 413),
        ("GET /token", String::new(), 405),
    ] {
        let reply = app.send(line, &vec![], &body).await;
        assert_eq!(reply.status, status, "{reply:?}");
        assert!(
            reply
                .headers
                .contains(&r#"cache-control: "no-store""#.into())
        );
    }
    assert_eq!(Vec::from_iter(peers.try_iter()), [apps::PEER; 2]);
}

#[tokio::test]
async fn without_a_layer_an_actix_extractor_needs_the_client_in_the_app_data() {
    use actix_web::{FromRequest, test::TestRequest, web::Data};

    let (_, user, app) = setup();
    let request = || TestRequest::get().insert_header(user.headers().remove(0));
    let status =
        async |request: TestRequest| status_of(Caller::extract(&request.to_http_request()).await);

    assert_eq!(status(request()).await, 500);
    assert_eq!(status(request().app_data(app.sentinel.clone())).await, 200);
    assert_eq!(
        status(request().app_data(Data::new(app.sentinel))).await,
        200
    );
}
