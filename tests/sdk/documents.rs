//! The example application, driven over HTTP as several users, with the cache on.

#[path = "../../examples/documents/src/app.rs"]
mod app;

use std::time::Duration;

use reqwest::Method;
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer};
use serde_json::{Value, json};
use tokio::net::TcpListener;

struct Service {
    url: String,
    sentinel: Sentinel,
    client: reqwest::Client,
}

impl Service {
    async fn start(server: &MockServer, key: &str) -> Self {
        let sentinel =
            Sentinel::builder(server.url(), "docs", key).cache_ttl(Duration::from_secs(120));
        let (sentinel, listener) = (
            sentinel.build().unwrap(),
            TcpListener::bind("127.0.0.1:0").await,
        );
        let listener = listener.unwrap();
        let url = format!("http://{}/documents", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, app::router(sentinel.clone())).into_future());
        Self {
            url,
            sentinel,
            client: reqwest::Client::new(),
        }
    }

    async fn send(&self, token: &Token, method: Method, path: &str, body: Value) -> (u16, Value) {
        let request = self.client.request(method, format!("{}{path}", self.url));
        let response = request
            .bearer_auth(token.expose())
            .json(&body)
            .send()
            .await
            .unwrap();
        (
            response.status().as_u16(),
            response.json().await.unwrap_or_default(),
        )
    }

    async fn status(&self, token: &Token, method: Method, path: &str) -> u16 {
        self.send(
            token,
            method,
            path,
            json!({ "text": "edited", "visibility": "workspace" }),
        )
        .await
        .0
    }

    async fn create(&self, token: &Token, text: &str) -> String {
        let (status, document) = self
            .send(token, Method::POST, "", json!({ "text": text }))
            .await;
        assert_eq!(status, 201);
        format!("/{}", document["id"].as_str().unwrap())
    }

    async fn list(&self, token: &Token) -> Vec<Value> {
        let rows = self.send(token, Method::GET, "", json!(null)).await.1;
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| row["text"].clone())
            .collect()
    }
}

#[tokio::test]
async fn a_document_is_shared_revoked_opened_and_deleted() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let app = Service::start(&server, mock.service_key()).await;
    let workspace = mock.workspace("acme");
    let author = &workspace.member("Author", Role::Editor).token();
    let admin = &workspace.member("Admin", Role::Admin).token();
    let reader = workspace.member("Reader", Role::Viewer);
    let (reader_id, reader) = (reader.id(), &reader.token());
    let outsider = &mock
        .workspace("other")
        .member("Outsider", Role::Owner)
        .token();

    let doc = &app.create(author, "draft").await;
    app.create(outsider, "foreign").await;
    let (shares, visibility) = (&format!("{doc}/shares"), &format!("{doc}/visibility"));
    let share = async |permission| {
        let body = json!({ "user": reader_id, "permission": permission });
        app.send(author, Method::POST, shares, body).await.0
    };
    assert_eq!(app.list(admin).await, ["draft"]);
    for stranger in [reader, outsider] {
        assert_eq!(app.status(stranger, Method::GET, doc).await, 403);
        assert_eq!(app.status(stranger, Method::PUT, visibility).await, 403);
    }

    assert_eq!(share("view").await, 204);
    assert_eq!(app.status(reader, Method::PUT, doc).await, 403);
    assert_eq!(share("edit").await, 204);
    assert_eq!(app.status(reader, Method::PUT, doc).await, 204);
    assert_eq!(app.status(reader, Method::DELETE, doc).await, 403);
    assert_eq!(app.list(reader).await, ["edited"]);
    assert_eq!(app.status(reader, Method::GET, doc).await, 200);
    let (requests, hits) = (server.request_count(), app.sentinel.cache_stats().hits);
    assert_eq!(app.status(reader, Method::GET, doc).await, 200);
    assert_eq!(
        (server.request_count(), app.sentinel.cache_stats().hits),
        (requests, hits + 1)
    );

    let readers_share = &format!("{shares}/{reader_id}");
    assert_eq!(app.status(author, Method::DELETE, readers_share).await, 204);
    assert_eq!(app.status(reader, Method::GET, doc).await, 403);
    assert!(app.list(reader).await.is_empty());
    assert_eq!(app.status(author, Method::DELETE, readers_share).await, 404);
    assert_eq!(
        app.send(author, Method::POST, shares, json!({ "user": Uuid::nil() }))
            .await
            .0,
        400
    );

    assert_eq!(app.status(admin, Method::PUT, visibility).await, 204);
    assert_eq!(app.status(reader, Method::GET, doc).await, 200);
    mock.revoke(author);
    assert_eq!(app.status(author, Method::DELETE, doc).await, 401);
    assert_eq!(app.status(admin, Method::DELETE, doc).await, 204);
    assert_eq!(app.status(reader, Method::GET, doc).await, 403);
    assert_eq!(app.status(admin, Method::DELETE, doc).await, 404);
}

#[tokio::test]
async fn a_wrong_service_key_is_not_the_users_401() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let token = mock
        .workspace("acme")
        .member("Author", Role::Editor)
        .token();
    let reply = Service::start(&server, "sk_wrong")
        .await
        .send(&token, Method::GET, "", json!(null))
        .await;
    assert_eq!(
        reply,
        (502, json!({ "detail": "Authorization is unavailable" }))
    );
}
