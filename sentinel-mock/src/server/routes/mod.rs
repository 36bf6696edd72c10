//! The server's routes, and what every request passes through.

mod directory;
mod permissions;
mod realm;
mod roles;
mod sign_in;

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering},
};

use axum::{
    Json, Router,
    extract::{ConnectInfo, Request},
    http::{HeaderValue, Uri, request::Parts},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
    routing::{get, patch, post},
};
use sentinel_core::Error;
use serde_json::{Value, json};

use super::{
    app::App,
    extract::AppState,
    reply::{Refusal, Reply, ok},
    worker::Work,
};

/// Where the mock's identity provider publishes its keys. The real server has no such route.
pub(super) const PROVIDER_JWKS_PATH: &str = "/provider/jwks.json";

pub(super) fn router(app: Arc<App>) -> Router {
    let resource = "/permissions/resource/{service}/{resource_type}/{id}";
    let acl = get(permissions::acl).delete(permissions::deregister);
    let share = post(permissions::share).delete(permissions::unshare);

    Router::new()
        .route("/permissions/check", post(permissions::check))
        .route("/permissions/accessible", post(permissions::accessible))
        .route("/permissions/register", post(permissions::register))
        .route(resource, acl)
        .route(
            &format!("{resource}/enriched"),
            get(permissions::enriched_acl),
        )
        .route("/permissions/{record}/share", share)
        .route(
            "/permissions/{record}/visibility",
            patch(permissions::set_visibility),
        )
        .route("/workspaces/{workspace}/members", get(directory::members))
        .route("/workspaces/{workspace}/groups", get(directory::groups))
        .route(
            "/workspaces/{workspace}/groups/{group}/members",
            get(directory::group_members),
        )
        .route("/roles/actions/register", post(roles::register))
        .route("/roles/check-action", post(roles::check_action))
        .route("/roles/user-actions", get(roles::user_actions))
        .route("/authz/resolve", post(sign_in::resolve))
        .route("/realm/whoami", get(realm::whoami))
        .route("/realm/m2m-token", post(realm::machine_token))
        .route("/organizations", get(realm::organizations))
        .route("/.well-known/jwks.json", get(jwks))
        .route(PROVIDER_JWKS_PATH, get(provider_jwks))
        .route("/health", get(async || ok()))
        .fallback(unknown_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(app.clone(), count))
        .with_state(app)
}

/// Counts and logs a request, and numbers its reply.
async fn count(
    app: AppState,
    client: ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let number = app.requests.fetch_add(1, Ordering::SeqCst) + 1;

    // The query is left out, since it can hold what a user typed.
    let head = app.log.as_ref().map(|log| {
        (
            log,
            format!("{} {}", request.method(), request.uri().path()),
        )
    });

    let mut response = match request.uri().path() {
        "/health" => next.run(request).await,
        _ => charge(&app, client.0, request, next).await,
    };

    if let Some((log, head)) = head {
        let _ = log.try_send(format!("#{number} {head} {}", response.status().as_u16()));
    }

    response
        .headers_mut()
        .insert("x-request-id", HeaderValue::from(number));
    response
}

/// Applies the rate limits, and holds the reply back for as long as its work takes.
async fn charge(app: &App, client: SocketAddr, request: Request, next: Next) -> Response {
    let (parts, body) = request.into_parts();
    if let Err(error) = admit(app, client.ip(), &parts) {
        return Refusal::from(error).into_response();
    }

    let response = next.run(Request::from_parts(parts, body)).await;

    if let Some(worker) = &app.worker {
        let work = response.extensions().get::<Work>();
        worker.perform(work.copied().unwrap_or_default()).await;
    }
    response
}

fn admit(app: &App, client: IpAddr, request: &Parts) -> sentinel_core::Result<()> {
    if let Some((limit, per_minute)) = &app.rate_limit {
        limit.admit(client, per_minute.get())?;
    }
    if let Some(limits) = &app.real_limits {
        limits.admit_head(&app.mock.engine(), request)?;
    }
    Ok(())
}

/// A trailing slash gets a redirect, as on the real server.
async fn unknown_route(uri: Uri) -> Reply<Redirect> {
    let path = uri.path().trim_matches('/');
    if !uri.path().ends_with('/') || path.is_empty() {
        return Err(Error::not_found("Not Found").into());
    }

    let target = match uri.query() {
        Some(query) => format!("/{path}?{query}"),
        None => format!("/{path}"),
    };
    Ok(Redirect::temporary(&target))
}

async fn wrong_method() -> Refusal {
    Error::from_status(405, "Method Not Allowed").into()
}

async fn jwks(app: AppState) -> Json<Value> {
    let keys = Vec::from_iter(app.keys.lock().iter().map(|key| key.jwk()));
    Json(json!({ "keys": keys }))
}

async fn provider_jwks(app: AppState) -> Json<Value> {
    Json(json!({ "keys": [app.provider_key.jwk()] }))
}
