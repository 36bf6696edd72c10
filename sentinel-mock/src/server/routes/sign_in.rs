//! The route `/authz/resolve`.

use axum::{
    Json,
    http::{HeaderMap, header::USER_AGENT},
};
use sentinel_core::{Membership, Secret, SignIn, SignedInUser, WorkspaceId};
use serde::{Deserialize, Serialize};

use crate::{
    calls::Call,
    engine::Service,
    server::{
        credentials::forwarded_for,
        extract::{AppState, Body},
        reply::Reply,
    },
};

#[derive(Deserialize)]
pub(super) struct ResolveBody {
    idp_token: String,
    provider: String,
    workspace_id: Option<WorkspaceId>,
    nonce: Option<String>,
}

/// The server's one shape for both answers.
#[derive(Serialize)]
pub(super) struct Resolved {
    user: SignedInUser,
    workspace: Option<Membership>,
    authz_token: Option<String>,
    expires_in: Option<u64>,
    workspaces: Option<Vec<Membership>>,
}

pub(super) async fn resolve(
    app: AppState,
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
        Some(workspace) => {
            let grant = engine.resolve(service.scope(), &sign_in, workspace)?;
            Ok(Resolved {
                user: grant.user,
                workspace: Some(grant.workspace),
                authz_token: Some(grant.token.expose().into()),
                expires_in: Some(grant.expires_in.as_secs()),
                workspaces: None,
            })
        }
        None => {
            let choices = engine.resolve_workspaces(&sign_in)?;
            Ok(Resolved {
                user: choices.user,
                workspace: None,
                authz_token: None,
                expires_in: None,
                workspaces: Some(choices.workspaces),
            })
        }
    });
    Ok(Json(resolved.await?))
}
