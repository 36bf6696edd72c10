//! `resolve`: one route, which lists workspaces or mints a token.

use std::time::Duration;

use sentinel_core::{
    AuthzGrant, Error, Membership, Result, Secret, SignIn, SignedInUser, Token, WorkspaceId,
    validate::Quoted,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{call::Deployment, request::Route};

#[derive(Serialize)]
struct ResolveBody<'a> {
    provider: &'a str,
    idp_token: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    workspace_id: Option<WorkspaceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<&'a str>,
}

#[derive(Deserialize)]
struct GrantReply {
    user: SignedInUser,
    workspace: Membership,
    authz_token: String,
    expires_in: u64,
}

pub(super) async fn grant(
    deployment: &Deployment,
    sign_in: &SignIn,
    workspace: WorkspaceId,
) -> Result<AuthzGrant> {
    let reply: GrantReply = resolve(deployment, "resolve", sign_in, Some(workspace)).await?;

    if reply.workspace.id != workspace {
        return Err(Error::malformed_reply("the token is for another workspace"));
    }

    // The server mints tokens that are too long for itself, for a user with very many groups.
    let token = Token::from_provider(reply.authz_token);
    let token = token.map_err(|error| Error::malformed_reply(error.detail()))?;
    token.require_fit()?;

    let lifetime = Duration::from_secs(reply.expires_in);
    Ok(AuthzGrant::new(
        token,
        lifetime,
        reply.user,
        reply.workspace,
    ))
}

pub(super) async fn resolve<T: DeserializeOwned>(
    deployment: &Deployment,
    name: &'static str,
    sign_in: &SignIn,
    workspace_id: Option<WorkspaceId>,
) -> Result<T> {
    sign_in.validate()?;

    let body = ResolveBody {
        provider: &sign_in.provider,
        idp_token: sign_in.provider_token.expose(),
        workspace_id,
        nonce: sign_in.nonce.as_ref().map(Secret::expose),
    };
    let request = deployment
        .request(Route::Resolve, &[])
        .json(&body)
        .sign_in(sign_in);

    let outcome = deployment.call_with(name, request).await;

    if outcome.as_ref().is_err_and(SignIn::is_unknown_provider) {
        log_unknown_provider(deployment, sign_in);
    }
    outcome.map_err(|error| match error {
        // It is a gateway's, whose words are not for the user.
        Error::UnexpectedStatus { .. } => error,
        _ => SignIn::refusal(error),
    })
}

/// The user gets a 401, so without this nobody would learn that the fault is in the application.
fn log_unknown_provider(deployment: &Deployment, sign_in: &SignIn) {
    /// No real token is shorter. A shorter one may be the provider's name, after swapped arguments.
    const SHORTEST_TOKEN: usize = 32;

    let Some(skipped) = deployment.unknown_providers.admit(()) else {
        return;
    };

    let may_be_swapped = sign_in.provider_token.expose().len() < SHORTEST_TOKEN;
    let name = if may_be_swapped {
        "(hidden)"
    } else {
        &sign_in.provider
    };
    tracing::error!(
        provider = %Quoted(name),
        skipped,
        "Sentinel does not know this identity provider, which is not the user's fault; check the \
         name in `SignIn::new`, in the setting `auto_resolve`, or in the web client"
    );
}
