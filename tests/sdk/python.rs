//! Machine tokens and forwarded headers, to and from a service built on the official Python client.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use axum::{Json, Router, routing::get};
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer, PROVIDER, ServerVersion};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::support::{client, provider_of};

async fn whoami(caller: Caller) -> Json<Value> {
    caller.skip_decision();

    let organization = caller.organization().map(|organization| &organization.slug);
    Json(json!([caller.user_id(), caller.groups(), organization]))
}

async fn serve(sentinel: Sentinel) -> String {
    let service_name = async |service: ServiceCaller| Json(service.name().to_owned());
    let for_services = Router::new()
        .route("/internal/whoami", get(service_name))
        .layer(sentinel.service_layer());
    let app = Router::new()
        .route("/whoami", get(whoami))
        .layer(sentinel.layer())
        .merge(for_services)
        .with_state(sentinel);

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

async fn reply(request: reqwest::RequestBuilder) -> Value {
    let response = request
        .timeout(std::time::Duration::from_secs(60))
        .send()
        .await;
    response.unwrap().json().await.unwrap()
}

#[tokio::test]
#[ignore = "needs the Python environment that .ci/python-env makes"]
async fn users_and_services_pass_in_both_directions() {
    let mock = MockBackend::new()
        .for_service_in_realm("rust", "suite")
        .unwrap();
    mock.for_service_in_realm("python", "suite").unwrap();
    mock.set_version(ServerVersion::V2_2);
    let server = MockServer::start(&mock).await.unwrap();

    let acme = mock.workspace("acme");
    let user = acme.member("User", Role::Viewer);
    let group = acme.group("Readers", &[&user]);
    user.join(mock.organization("uni", "The University"));

    let builder = client(&server, &mock).identity_provider(provider_of(&server));
    let sentinel = builder.auto_resolve(PROVIDER).connect().await.unwrap();
    let rust_url = serve(sentinel.clone()).await;

    let mut python = Command::new("../target/python/bin/python")
        .args(["python/sister_service.py", server.url(), &rust_url])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("run .ci/python-env first");
    let mut lines = BufReader::new(python.stdout.take().unwrap()).lines();
    let python_url = lines.next().unwrap().unwrap();
    let get = |path| reqwest::Client::new().get(format!("{python_url}{path}"));

    let credentials = Credentials::new(user.provider_token(), Some(user.authz_token("suite")));
    let caller = sentinel.authenticate(&credentials).await.unwrap();
    let seen = json!([user.id(), [group], "uni"]);
    for headers in [caller.forward_headers(), caller.realm_headers()] {
        assert_eq!(
            reply(get("/relay").headers(headers)).await,
            json!({ "python": seen, "rust": seen })
        );
    }

    let token = sentinel.machine_token().await.unwrap();
    let names = reply(get("/internal/relay").bearer_auth(token.expose())).await;
    assert_eq!(names, json!({ "python": "rust", "rust": "python" }));

    // Waiting closes its standard input, which ends it.
    assert!(python.wait().unwrap().success());
}
