//! The sign-in route.

use axum::{Router, body::Body, http::Request, routing::get};
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer, PROVIDER};
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::support::*;

/// A workspace of the user's that the client does not allow.
const UNLISTED: Uuid = Uuid::from_u128(1);

async fn setup() -> Served<Sentinel> {
    let s = Served::start(Role::Admin).await;
    let unlisted = s.mock.workspace_with_id("unlisted", UNLISTED);
    unlisted.admit(&s.user, Role::Viewer);

    let builder = s.authz_mode().allowed_workspaces([s.acme.id()]);
    s.with_client(builder.connect().await.unwrap())
}

/// What the official JavaScript client sends, with these changes.
fn body(s: &Served<Sentinel>, changes: Value) -> String {
    let mut body = json!({
        "idp_token": s.user.provider_token().expose(),
        "provider": PROVIDER,
        "workspace_id": s.acme.id(),
    });

    let fields = body.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    body.to_string()
}

async fn call(service: SignInService, method: &str, body: String) -> (u16, Value) {
    let request = Request::builder()
        .method(method)
        .header("user-agent", "Browser/1.0 (Größe)".as_bytes())
        .header("x-forwarded-for", "198.51.100.66")
        .body(Body::from(body));

    let response = service.oneshot(request.unwrap()).await.unwrap();
    assert_eq!(response.headers()["cache-control"], "no-store");
    (
        response.status().as_u16(),
        serde_json::from_str(&text(response).await).unwrap(),
    )
}

async fn export(caller: Caller) -> Result<String> {
    caller.require_action("reports:export").await?;
    Ok(format!("{:?} {:?}", caller.name(), caller.email()))
}

#[tokio::test]
async fn a_user_signs_in_is_refused_gets_the_role_and_succeeds() {
    let s = setup().await;
    let post = |changes| call(s.client.sign_in_service(), "POST", body(&s, changes));

    let (_, choices) = post(json!({ "workspace_id": null })).await;
    let acme = json!({ "id": s.acme.id(), "name": "acme", "slug": "acme", "role": "admin" });
    assert_eq!(choices["workspaces"], json!([acme]));

    let (status, mut grant) = post(json!({})).await;
    let authz_token = grant["authz_token"].take();
    let expected = json!({
        "user": { "id": s.user.id(), "email": "test.user@example.com", "name": "Test User" },
        "workspace": { "id": s.acme.id(), "slug": "acme", "role": "admin" },
        "authz_token": null,
        "expires_in": 300,
    });
    assert_eq!((status, grant), (200, expected));

    let app = Router::new()
        .route("/", get(export))
        .with_state(s.client.clone());
    let mut headers = bearer(&s.user.provider_token());
    headers.push(("x-authz-token", authz_token.as_str().unwrap().into()));
    let export = || send(&app, "GET", "/", headers.clone());
    assert_eq!(export().await.status(), 403);

    s.acme.role("Analysts", &["reports:export"]).assign(&s.user);
    assert_eq!(
        text(export().await).await,
        r#"Some("Test User") Some("test.user@example.com")"#
    );

    s.user.deactivate();
    assert_eq!(export().await.status(), 401);
}

#[tokio::test]
async fn a_bad_request_gets_a_detail_that_quotes_nothing() {
    let s = setup().await;

    for (method, body, expected) in [
        ("GET", body(&s, json!({})), 405),
        ("POST", "hush".into(), 400),
        ("POST", r#""hush""#.into(), 400),
        ("POST", body(&s, json!({ "workspace_id": "hush" })), 400),
        (
            "POST",
            body(&s, json!({ "idp_token": "hush".repeat(20_000) })),
            413,
        ),
        ("POST", body(&s, json!({ "idp_token": "hush" })), 401),
        ("POST", body(&s, json!({ "provider": "hush" })), 401),
        ("POST", body(&s, json!({ "nonce": "hush" })), 401),
        ("POST", body(&s, json!({ "workspace_id": UNLISTED })), 403),
    ] {
        let (status, reply) = call(s.client.sign_in_service(), method, body).await;
        assert_eq!(status, expected, "{reply}");
        assert!(!reply["detail"].as_str().unwrap().contains("hush"));
    }
}

#[tokio::test]
async fn the_address_comes_only_from_the_source_that_the_application_names() {
    let s = setup().await;
    let address = [203, 0, 113, 7].into();
    let by_default = s.client.sign_in_service();
    let named = by_default.clone().client_address(move |_| Some(address));

    for (service, expected) in [(by_default, None), (named, Some(address))] {
        assert_eq!(call(service, "POST", body(&s, json!({}))).await.0, 200);

        let seen = s.mock.calls().pop().unwrap();
        assert_eq!(seen.client_address, expected);
        assert_eq!(seen.user_agent.unwrap(), "Browser/1.0 (Gr??e)");
    }
}

#[tokio::test]
async fn a_user_agent_stays_text() {
    let s = setup().await;
    let sign_in = s
        .user
        .sign_in()
        .client([203, 0, 113, 7].into(), "a\r\nX-Service-Key: b".repeat(99));

    s.client
        .permissions()
        .resolve_workspaces(&sign_in)
        .await
        .unwrap();

    let seen = s.mock.calls().pop().unwrap().user_agent.unwrap();
    assert!(seen.starts_with("a??X-Service-Key: b") && seen.len() <= 512);
}

#[tokio::test]
async fn junk_cannot_use_up_the_servers_limit_and_other_providers_still_work() {
    let mock = MockBackend::new();
    let server = MockServer::builder(&mock)
        .real_limits(true)
        .start()
        .await
        .unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let post = async |sentinel: &Sentinel, token: &str| {
        let body = json!({ "idp_token": token, "provider": PROVIDER }).to_string();
        call(sentinel.sign_in_service(), "POST", body).await.0
    };
    let token = user.provider_token();

    let unverifiable = client(&server, &mock).build().unwrap();
    let at_once = (0..30).map(|_| post(&unverifiable, token.expose()));
    assert_eq!(futures_util::future::join_all(at_once).await, [200; 30]);

    let sentinel = client(&server, &mock)
        .identity_provider(provider_of(&server))
        .build()
        .unwrap();
    let junk = futures_util::future::join_all((0..200).map(|_| post(&sentinel, "a.b.c"))).await;
    assert_eq!(junk.iter().filter(|&&status| status == 401).count(), 20);
    assert_eq!(post(&sentinel, token.expose()).await, 200);
}
