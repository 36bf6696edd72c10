//! A small service in authz mode, driven over HTTP from sign-in to a guarded action.

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer, PROVIDER, PROVIDER_AUDIENCE, PROVIDER_ISSUER};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;

#[derive(Deserialize)]
struct Login {
    idp_token: String,
    workspace_id: Option<WorkspaceId>,
}

async fn login(State(sentinel): State<Sentinel>, Json(login): Json<Login>) -> Result<Json<Value>> {
    let permissions = sentinel.permissions();
    let sign_in = SignIn::new(PROVIDER, login.idp_token);

    let Some(workspace) = login.workspace_id else {
        return Ok(Json(json!(permissions.resolve_workspaces(&sign_in).await?)));
    };
    let grant = permissions.resolve(&sign_in, workspace).await?;
    Ok(Json(json!({ "authz_token": grant.token.expose() })))
}

async fn export(caller: Caller) -> Result<Json<Value>> {
    caller.require_role(Role::Editor)?;
    caller.require_action("reports:export").await?;

    let actions = caller.actions().await?;
    Ok(Json(json!([
        caller.name(),
        caller.email(),
        caller.workspace_slug(),
        actions
    ])))
}

async fn serve(server: &MockServer) -> String {
    let provider = IdentityProvider::new(
        server.provider_jwks_url(),
        PROVIDER_AUDIENCE,
        PROVIDER_ISSUER,
    );
    let sentinel =
        Sentinel::builder(server.url(), "docs", "sk_test_docs").identity_provider(provider);
    let sentinel = sentinel.connect().await.unwrap();

    let actions = [ActionDefinition::new("reports:export")];
    sentinel
        .permissions()
        .register_actions(&actions)
        .await
        .unwrap();

    let app = Router::new()
        .route("/login", post(login))
        .route("/export", get(export))
        .layer(sentinel.layer().public("/login"))
        .with_state(sentinel);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

async fn reply(request: reqwest::RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap())
}

#[tokio::test]
async fn a_user_signs_in_is_refused_gets_the_role_and_succeeds() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let acme = mock.workspace("acme");
    let user = acme.member("Test Analyst", Role::Admin);
    mock.workspace("other").admit(&user, Role::Viewer);
    let url = serve(&server).await;

    let client = reqwest::Client::new();
    let idp_token = user.provider_token();
    let login = |body: Value| reply(client.post(format!("{url}/login")).json(&body));
    assert_eq!(login(json!({ "idp_token": "forged" })).await.0, 401);

    let (_, choices) = login(json!({ "idp_token": idp_token.expose() })).await;
    assert_eq!(choices["workspaces"][1]["slug"], "other");

    let chosen = &choices["workspaces"][0]["id"];
    let (_, grant) =
        login(json!({ "idp_token": idp_token.expose(), "workspace_id": chosen })).await;
    let authz_token = grant["authz_token"].as_str().unwrap();
    let export = || {
        let request = client
            .get(format!("{url}/export"))
            .bearer_auth(idp_token.expose());
        reply(request.header("x-authz-token", authz_token))
    };

    let refusal = json!({ "detail": "You need the action reports:export" });
    assert_eq!(export().await, (403, refusal));

    acme.role("Analysts", &["reports:export"]).assign(&user);
    let report = json!([
        "Test Analyst",
        "test.analyst@example.com",
        "acme",
        ["reports:export"]
    ]);
    assert_eq!(export().await, (200, report));

    user.deactivate();
    assert_eq!(export().await.0, 401);
}
