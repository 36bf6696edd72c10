//! What several test files share.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::{Extension, Router, body::Body, http::Request, response::Response};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer};
pub(crate) use sentinel_testkit::{SECOND, Served, Setup, client, provider_of, skip};
use serde_json::Value;
use tower::ServiceExt;

pub(crate) type Headers = Vec<(&'static str, String)>;

/// The header (0) or the claims (1) of a JWT.
pub(crate) fn part(jwt: &str, index: usize) -> Value {
    let part = jwt.split('.').nth(index).unwrap();
    serde_json::from_slice(&BASE64.decode(part).unwrap()).unwrap()
}

/// What a service would answer to a request with these tokens.
pub(crate) async fn status(sentinel: &Sentinel, bearer: &str, authz: Option<&str>) -> u16 {
    let bearer = format!("Bearer {bearer}");

    match Credentials::from_headers(Some(bearer.as_bytes()), authz.map(str::as_bytes)) {
        Ok(credentials) => status_of(sentinel.authenticate(&credentials).await),
        Err(error) => error.response_status(),
    }
}

pub(crate) fn status_of<T>(outcome: Result<T>) -> u16 {
    outcome.map_or_else(|error| error.response_status(), |_| 200)
}

/// Answers every path, for whoever gets past the layers.
pub(crate) fn forgetful() -> Router {
    Router::new().fallback(async |caller: Option<Extension<Caller>>| {
        caller.inspect(|caller| caller.skip_decision());
        "secret"
    })
}

pub(crate) async fn send(app: &Router, method: &str, path: &str, headers: Headers) -> Response {
    let mut request = Request::builder().method(method).uri(path);
    for (name, value) in headers {
        request = request.header(name, value);
    }

    let request = request.body(Body::empty()).unwrap();
    app.clone().oneshot(request).await.unwrap()
}

pub(crate) async fn text(response: Response) -> String {
    let body = axum::body::to_bytes(response.into_body(), 10_000).await;
    String::from_utf8(body.unwrap().into()).unwrap()
}

pub(crate) fn bearer(token: &Token) -> Headers {
    vec![("authorization", format!("Bearer {}", token.expose()))]
}

/// Calls with the provider's token and a workspace, and no authz token.
pub(crate) async fn visit(
    sentinel: &Sentinel,
    bearer: Token,
    workspace: WorkspaceId,
) -> Result<Caller> {
    let header = workspace.to_string();
    let credentials = Credentials::new(bearer, None).with_workspace_header(Some(header.as_bytes()));
    sentinel.authenticate(&credentials).await
}

/// Signs a token's claims again, with these changed. Null takes a claim out.
pub(crate) fn altered(server: &MockServer, token: &Token, changes: Value) -> String {
    let mut claims = part(token.expose(), 1);
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    server.sign(&claims)
}

/// Counts how often credentials are verified.
pub(crate) struct Counting(pub(crate) MockBackend, pub(crate) AtomicUsize);

#[async_trait]
impl Authenticator for Counting {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        self.1.fetch_add(1, SeqCst);
        self.0.authenticate(credentials).await
    }
}
