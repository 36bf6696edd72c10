//! The service on the mock, with the cache on, also while either of its two systems fails.

use std::time::Duration;

use axum::{Router, body::Body, http::Request};
use documents::{
    database::Database,
    routes::{self, DOCUMENT, EXPORT},
};
use sentinel_auth::{Error, PermissionBackend, Role, Sentinel};
use sentinel_mock::{Fault, MockBackend, MockUser, MockWorkspace, Operation, ServerVersion};
use serde_json::{Value, json};
use tower::ServiceExt;

struct Service {
    router: Router,
    mock: MockBackend,
    database: Database,
    acme: MockWorkspace,
    author: MockUser,
    reader: MockUser,
}

/// What goes wrong during a create or a delete.
#[derive(Clone, Copy, Debug)]
enum Trouble {
    SentinelRefuses,
    SentinelsReplyIsLost,
    DatabaseFails,
}

const TROUBLES: [Trouble; 3] = [
    Trouble::SentinelRefuses,
    Trouble::SentinelsReplyIsLost,
    Trouble::DatabaseFails,
];

impl Service {
    async fn new() -> Self {
        let mock = MockBackend::new();
        mock.set_version(ServerVersion::V2_2);
        let acme = mock.workspace("acme");
        let database = Database::open(None).await.unwrap();
        let sentinel = Sentinel::in_process(mock.clone()).cache_ttl(Duration::from_secs(120));

        Self {
            router: routes::router(sentinel.build().unwrap(), database.clone()),
            author: acme.member("Author", Role::Editor),
            reader: acme.member("Reader", Role::Viewer),
            mock,
            database,
            acme,
        }
    }

    /// `line` is a method and a path below `/documents`.
    async fn send(&self, user: &MockUser, line: &str, body: Value) -> (u16, Value) {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("/documents{path}"))
            .header("content-type", "application/json")
            .header("idempotency-key", "key");
        for (name, value) in user.headers() {
            request = request.header(name, value);
        }

        let request = request.body(Body::from(body.to_string())).unwrap();
        let response = self.router.clone().oneshot(request).await.unwrap();

        let status = response.status().as_u16();
        let body = axum::body::to_bytes(response.into_body(), usize::MAX).await;
        (
            status,
            serde_json::from_slice(&body.unwrap()).unwrap_or_default(),
        )
    }

    async fn status(&self, user: &MockUser, line: &str) -> u16 {
        let body = json!({ "text": "draft", "visibility": "workspace" });
        self.send(user, line, body).await.0
    }

    async fn create(&self, user: &MockUser, text: &str) -> String {
        let (status, document) = self.send(user, "POST ", json!({ "text": text })).await;
        assert_eq!(status, 201);
        document["id"].as_str().unwrap().into()
    }

    async fn page(&self, user: &MockUser, query: &str) -> (Vec<Value>, Value) {
        let (_, page) = self.send(user, &format!("GET ?{query}"), json!(null)).await;
        let items = page["items"].as_array().unwrap().iter();
        (
            items.map(|row| row["text"].clone()).collect(),
            page["next"].clone(),
        )
    }

    async fn texts(&self, user: &MockUser) -> Vec<Value> {
        self.page(user, "").await.0
    }

    async fn cause(&self, trouble: Trouble, write: Operation) {
        let down = Error::from_status(503, "down");
        match trouble {
            Trouble::SentinelRefuses => self.mock.on_every(write, Fault::Fail(down)),
            Trouble::SentinelsReplyIsLost => self.mock.on_every(write, Fault::FailReply(down)),
            Trouble::DatabaseFails => self.sql("PRAGMA query_only = ON").await,
        }
    }

    async fn recover(&self) {
        self.mock.clear_faults();
        self.sql("PRAGMA query_only = OFF").await;
    }

    async fn sql(&self, statement: &'static str) {
        let pool = &self.database.pool;
        sqlx::query(statement).execute(pool).await.unwrap();
    }

    async fn assert_every_row_is_registered(&self) {
        for row in self.database.oldest(0, u32::MAX).await.unwrap() {
            self.mock.get_resource_acl(DOCUMENT, row.id).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_document_is_shared_revoked_opened_and_deleted() {
    let s = Service::new().await;
    let admin = s.acme.member("Admin", Role::Admin);
    let outsider = s.mock.workspace("other").member("Outsider", Role::Owner);
    let id = s.create(&s.author, "first").await;
    s.create(&outsider, "foreign").await;

    assert_eq!(s.texts(&admin).await, ["first"]);
    for stranger in [&s.reader, &outsider] {
        for line in [
            format!("GET /{id}"),
            format!("PUT /{id}/visibility"),
            format!("DELETE /{id}"),
        ] {
            assert_eq!(s.status(stranger, &line).await, 403, "{line}");
        }
    }

    for (permission, may_edit) in [("view", 403), ("edit", 204)] {
        let share = json!({ "user": s.reader.id(), "permission": permission });
        s.send(&s.author, &format!("POST /{id}/shares"), share)
            .await;
        assert_eq!(s.status(&s.reader, &format!("PUT /{id}")).await, may_edit);
    }
    assert_eq!(s.status(&s.reader, &format!("DELETE /{id}")).await, 403);
    assert_eq!(s.texts(&s.reader).await, ["draft"]);

    let unshare = format!("DELETE /{id}/shares/{}", s.reader.id());
    assert_eq!(s.status(&s.author, &unshare).await, 204);
    assert!(s.texts(&s.reader).await.is_empty());

    assert_eq!(
        s.status(&admin, &format!("PUT /{id}/visibility")).await,
        204
    );
    assert_eq!(s.status(&s.reader, &format!("GET /{id}")).await, 200);

    assert_eq!(s.status(&admin, &format!("DELETE /{id}")).await, 204);
    assert_eq!(s.status(&s.reader, &format!("GET /{id}")).await, 403);
}

#[tokio::test]
async fn those_who_may_view_a_document_see_who_has_access() {
    let s = Service::new().await;
    let colleague = s.acme.member("Colleague", Role::Editor);
    let id = s.create(&s.author, "first").await;
    let share = json!({ "user": s.reader.id() });
    s.send(&s.author, &format!("POST /{id}/shares"), share)
        .await;
    let line = format!("GET /{id}/access");

    let (status, people) = s.send(&s.reader, &line, json!(null)).await;

    assert_eq!(status, 200);
    let row = |access: &Value| json!([access["member"]["name"], access["action"], access["rule"]]);
    let by_share = json!({ "share": { "grantee_type": "user", "grantee_id": s.reader.id() } });
    assert_eq!(
        Value::from_iter(people.as_array().unwrap().iter().map(row)),
        json!([["Author", "edit", "owner"], ["Reader", "view", by_share]])
    );
    assert_eq!(s.status(&colleague, &line).await, 403);
}

#[tokio::test]
async fn pages_run_from_the_newest_to_the_oldest() {
    let s = Service::new().await;
    for text in ["1", "2", "3", "4"] {
        s.create(&s.author, text).await;
        s.create(&s.reader, "not the author's").await;
    }

    let (first, next) = s.page(&s.author, "limit=2").await;
    let (second, end) = s.page(&s.author, &format!("limit=2&after={next}")).await;

    assert_eq!([first, second], [["4", "3"], ["2", "1"]]);
    assert_eq!(end, Value::Null);
}

#[tokio::test]
async fn a_bad_cursor_or_limit_is_a_400() {
    let s = Service::new().await;

    for query in [
        "limit=0",
        "limit=-1",
        "limit=1001",
        "limit=many",
        "after=abc",
        "after=-1",
        "after=1e99",
    ] {
        let status = s.status(&s.author, &format!("GET ?{query}")).await;
        assert_eq!(status, 400, "{query}");
    }
}

#[tokio::test]
async fn an_export_needs_the_action_and_the_document() {
    let s = Service::new().await;
    let export = format!("GET /{}/export", s.create(&s.author, "first").await);
    assert_eq!(s.status(&s.author, &export).await, 403);

    s.acme
        .role("Exporters", &[EXPORT])
        .assign(&s.author)
        .assign(&s.reader);

    assert_eq!(s.status(&s.author, &export).await, 200);
    assert_eq!(s.status(&s.reader, &export).await, 403);
}

#[tokio::test]
async fn only_the_health_check_is_public() {
    let s = Service::new().await;

    for (path, status) in [("/health", 200), ("/documents", 401), ("/nowhere", 401)] {
        let request = Request::get(path).body(Body::empty()).unwrap();
        let response = s.router.clone().oneshot(request).await.unwrap();
        assert_eq!(response.status(), status);
    }
}

#[tokio::test]
async fn a_create_that_fails_shows_nothing_and_a_second_try_finishes_it() {
    for trouble in TROUBLES {
        let s = Service::new().await;

        s.cause(trouble, Operation::RegisterResource).await;
        assert!(s.status(&s.author, "POST ").await >= 500, "{trouble:?}");
        s.assert_every_row_is_registered().await;
        assert!(s.texts(&s.author).await.is_empty());

        s.recover().await;
        let id = s.create(&s.author, "draft").await;
        assert_eq!(s.create(&s.author, "draft").await, id);

        let mut tried = s
            .mock
            .calls()
            .into_iter()
            .filter_map(|call| call.resource_id);
        assert!(
            tried.all(|tried| tried.to_string() == id),
            "a registration was left behind"
        );
        assert_eq!(s.texts(&s.author).await, ["draft"]);
        assert!(s.texts(&s.reader).await.is_empty());
    }
}

#[tokio::test]
async fn a_delete_that_fails_opens_nothing_and_a_second_try_finishes_it() {
    for trouble in TROUBLES {
        let s = Service::new().await;
        let id = s.create(&s.author, "draft").await;
        let delete = format!("DELETE /{id}");

        s.cause(trouble, Operation::DeregisterResource).await;
        assert!(s.status(&s.author, &delete).await >= 500, "{trouble:?}");
        s.assert_every_row_is_registered().await;

        s.recover().await;
        assert_ne!(s.create(&s.reader, "draft").await, id);
        assert_eq!(s.status(&s.reader, &format!("GET /{id}")).await, 403);

        // After a lost reply the job is done already.
        let is_done = matches!(trouble, Trouble::SentinelsReplyIsLost);
        let expected = if is_done { 404 } else { 204 };
        assert_eq!(s.status(&s.author, &delete).await, expected);

        let id = id.parse().unwrap();
        assert!(s.database.get(id).await.unwrap().is_none());
        assert!(s.mock.get_resource_acl(DOCUMENT, id).await.is_err());
    }
}

#[tokio::test]
async fn an_event_stream_ends_when_its_document_is_unshared() {
    use futures_util::{FutureExt, StreamExt};

    let s = Service::new().await;
    let id = s.create(&s.author, "text").await;
    let events = format!("/documents/{id}/events");
    assert_eq!(s.status(&s.reader, &format!("GET /{id}/events")).await, 403);

    let share = json!({ "user": s.reader.id() });
    s.send(&s.author, &format!("POST /{id}/shares"), share)
        .await;
    let bearer = format!("Bearer {}", s.reader.token().expose());
    let request = Request::get(events).header("authorization", bearer);
    let response = s
        .router
        .clone()
        .oneshot(request.body(Body::empty()).unwrap());
    let mut stream = response.await.unwrap().into_body().into_data_stream();

    s.status(&s.author, &format!("PUT /{id}")).await;
    assert_eq!(stream.next().await.unwrap().unwrap(), "data: edited\n\n");

    let unshare = format!("DELETE /{id}/shares/{}", s.reader.id());
    assert_eq!(s.status(&s.author, &unshare).await, 204);
    assert!(stream.next().now_or_never().is_none());

    // Without the end, the next item would be a keep-alive.
    tokio::time::pause();
    assert!(stream.next().await.is_none());
}
