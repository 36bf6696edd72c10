//! The route through which a web client gets its authz token.

use std::{
    convert::Infallible,
    fmt,
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use axum_core::{
    BoxError,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, StatusCode,
    header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, USER_AGENT},
    request::Parts,
};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use sentinel_core::{Error, Result, Secret, SignIn, WorkspaceId};
use serde::Deserialize;
use serde_json::{Value, json};
use tower::Service;

use crate::sentinel::Sentinel;

/// Twice the longest token of a provider.
const MAX_BODY_BYTES: usize = 64 * 1024;

/// The sign-in route of authz mode, as the official JavaScript client calls it. It needs the feature
/// `tower`.
///
/// It takes a POST of `{idp_token, provider, workspace_id, nonce}`, of at most 64 KiB, and answers
/// `{user, workspace, authz_token, expires_in}`. With no `workspace_id` it answers
/// `{user, workspaces}`. An error is `{detail}`. No response may be cached, and the setting
/// `allowed_workspaces` applies.
///
/// ```
/// use std::net::SocketAddr;
///
/// use axum::{Router, extract::ConnectInfo};
///
/// # let sentinel = sentinel_auth::Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
/// let sign_in = sentinel.sign_in_service().client_address(|request| {
///     Some(request.extensions.get::<ConnectInfo<SocketAddr>>()?.ip())
/// });
///
/// let app: Router = Router::new()
///     .route_service("/auth/token", sign_in)
///     .layer(sentinel.layer().public("/auth/token"));
/// # Ok::<(), sentinel_auth::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct SignInService {
    sentinel: Sentinel,
    find_address: Arc<FindAddress>,
}

type FindAddress = dyn Fn(&Parts) -> Option<IpAddr> + Send + Sync;

#[derive(Deserialize)]
struct SignInBody {
    idp_token: String,
    provider: String,
    workspace_id: Option<WorkspaceId>,
    nonce: Option<String>,
}

impl Sentinel {
    /// The sign-in route of authz mode, to mount on a public path.
    pub fn sign_in_service(&self) -> SignInService {
        SignInService {
            sentinel: self.clone(),
            find_address: Arc::new(|_| None),
        }
    }
}

impl SignInService {
    /// Says where to find the client's address, which then goes to the server with the user agent.
    ///
    /// Without this no address is sent, and all your users share one rate limit. Read it from the
    /// connection, or from a header that your own proxy sets and a client cannot.
    pub fn client_address(
        self,
        find: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        Self {
            find_address: Arc::new(find),
            ..self
        }
    }

    pub(super) async fn respond<B>(&self, request: Request<B>) -> Response
    where
        B: http_body::Body<Data = Bytes>,
        B::Error: Into<BoxError>,
    {
        let response = self.answer(request).await;
        ([(CACHE_CONTROL, "no-store")], response).into_response()
    }

    async fn answer<B>(&self, request: Request<B>) -> Response
    where
        B: http_body::Body<Data = Bytes>,
        B::Error: Into<BoxError>,
    {
        let (request, body) = request.into_parts();
        if request.method != Method::POST {
            let refusal = detail(StatusCode::METHOD_NOT_ALLOWED, "Sign in with a POST");
            return ([(ALLOW, "POST")], refusal).into_response();
        }

        let body = match Limited::new(body, MAX_BODY_BYTES).collect().await {
            Ok(body) => body.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => {
                return detail(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "The body is larger than 64 KiB",
                );
            }
            Err(_) => return detail(StatusCode::BAD_REQUEST, "The body was cut off"),
        };

        match self.sign_in(&request, &body).await {
            Ok(reply) => json_response(StatusCode::OK, &reply),
            Err(error) => error.into_response(),
        }
    }

    async fn sign_in(&self, request: &Parts, body: &[u8]) -> Result<Value> {
        // The parser's own message might quote the token.
        let Ok(body) = serde_json::from_slice::<SignInBody>(body) else {
            return Err(Error::invalid_input(
                "The body must be JSON with the texts idp_token and provider, and optionally the \
                 UUID workspace_id and the text nonce",
            ));
        };

        let mut sign_in = SignIn::new(body.provider, body.idp_token);
        sign_in.nonce = body.nonce.map(Secret::from);
        sign_in.client_address = (self.find_address)(request);

        let user_agent = request.headers.get(USER_AGENT).map(HeaderValue::as_bytes);
        sign_in.user_agent = user_agent.map(|text| String::from_utf8_lossy(text).into());

        match body.workspace_id {
            Some(workspace) => self.grant(&sign_in, workspace).await,
            None => self.workspaces(&sign_in).await,
        }
    }

    async fn grant(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<Value> {
        let authentication = self.sentinel.authentication();
        authentication.require_allowed(workspace)?;

        let resolve = self.sentinel.permissions().resolve(sign_in, workspace);
        let grant = authentication.limit_sign_in(sign_in, resolve).await?;

        Ok(json!({
            "user": grant.user,
            "workspace": grant.workspace,
            "authz_token": grant.token.expose(),
            "expires_in": grant.expires_in.as_secs(),
        }))
    }

    async fn workspaces(&self, sign_in: &SignIn) -> Result<Value> {
        let authentication = self.sentinel.authentication();
        let resolve = self.sentinel.permissions().resolve_workspaces(sign_in);
        let mut choices = authentication.limit_sign_in(sign_in, resolve).await?;

        choices
            .workspaces
            .retain(|workspace| authentication.allows(workspace.id));
        Ok(json!(choices))
    }
}

impl<B> Service<Request<B>> for SignInService
where
    B: http_body::Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let service = self.clone();

        Box::pin(async move { Ok(service.respond(request).await) })
    }
}

fn detail(status: StatusCode, detail: &str) -> Response {
    json_response(status, &json!({ "detail": detail }))
}

fn json_response(status: StatusCode, body: &Value) -> Response {
    (
        status,
        [(CONTENT_TYPE, "application/json")],
        body.to_string(),
    )
        .into_response()
}

impl fmt::Debug for SignInService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignInService").finish_non_exhaustive()
    }
}
