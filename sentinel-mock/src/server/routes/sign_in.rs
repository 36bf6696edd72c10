//! The route `/authz/resolve`.

use std::sync::Arc;

use axum::{
    Json, Router,
    http::{HeaderMap, header::USER_AGENT},
    routing::post,
};
use sentinel_core::{Membership, Secret, SignIn, SignedInUser, WorkspaceId};
use serde::{Deserialize, Serialize};

use crate::{
    calls::Call,
    engine::{Engine, Service},
    server::{
        app::App,
        credentials::forwarded_for,
        extract::{Body, Shared},
        reply::Reply,
    },
};

pub(super) fn routes() -> Router<Arc<App>> {
    Router::new().route("/authz/resolve", post(resolve))
}

#[derive(Deserialize)]
struct ResolveBody {
    idp_token: String,
    provider: String,
    workspace_id: Option<WorkspaceId>,
    nonce: Option<String>,
}

/// The server's one shape for both answers.
#[derive(Serialize)]
struct Resolved {
    user: SignedInUser,
    workspace: Option<Membership>,
    authz_token: Option<String>,
    expires_in: Option<u64>,
    workspaces: Option<Vec<Membership>>,
}

async fn resolve(
    app: Shared,
    service: Service,
    headers: HeaderMap,
    Body(body): Body<ResolveBody>,
) -> Reply<Json<Resolved>> {
    let mut sign_in = SignIn::new(body.provider, body.idp_token);
    sign_in.nonce = body.nonce.map(Secret::from);
    sign_in.client_address = forwarded_for(&headers);
    let user_agent = headers.get(USER_AGENT).and_then(|text| text.to_str().ok());
    sign_in.user_agent = user_agent.map(String::from);

    let call = Call::resolve(&sign_in);
    let resolved = app.mock.serve(call, |engine| match body.workspace_id {
        Some(workspace) => mint(engine, service.scope(), &sign_in, workspace),
        None => list(engine, &sign_in),
    });
    Ok(Json(resolved.await?))
}

fn list(engine: &mut Engine, sign_in: &SignIn) -> sentinel_core::Result<Resolved> {
    let choices = engine.resolve_workspaces(sign_in)?;

    Ok(Resolved {
        user: choices.user,
        workspace: None,
        authz_token: None,
        expires_in: None,
        workspaces: Some(choices.workspaces),
    })
}

fn mint(
    engine: &mut Engine,
    scope: &str,
    sign_in: &SignIn,
    workspace: WorkspaceId,
) -> sentinel_core::Result<Resolved> {
    let grant = engine.resolve(scope, sign_in, workspace)?;

    Ok(Resolved {
        user: grant.user,
        workspace: Some(grant.workspace),
        authz_token: Some(grant.token.expose().into()),
        expires_in: Some(grant.expires_in.as_secs()),
        workspaces: None,
    })
}
