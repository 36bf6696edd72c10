//! The routes that came with realms and organizations, which an older server lacks.

use std::time::Duration;

use sentinel_core::{Error, MachineToken, Organization, Result, Token};
use serde::Deserialize;
use serde_json::json;

use crate::{call::Deployment, request::Route};

#[derive(Deserialize)]
struct MachineTokenReply {
    token: String,
    expires_in: u64,
}

pub(super) async fn organizations(
    deployment: &Deployment,
    include_disabled: bool,
) -> Result<Vec<Organization>> {
    let request = deployment
        .request(Route::Organizations, &[])
        .query("include_disabled", include_disabled);

    let outcome = deployment.call_with("list_organizations", request).await;
    outcome.map_err(|error| refusal("list_organizations", error))
}

pub(super) async fn machine_token(deployment: &Deployment) -> Result<MachineToken> {
    let request = deployment
        .request(Route::MachineToken, &[])
        .json(&json!({}));

    let outcome = deployment.call_with("mint_machine_token", request).await;
    let reply: MachineTokenReply = outcome.map_err(|error| refusal("mint_machine_token", error))?;

    let token = Token::new(reply.token).map_err(|error| Error::malformed_reply(error.detail()))?;
    Ok(MachineToken::new(
        token,
        Duration::from_secs(reply.expires_in),
    ))
}

/// These routes have no user, so a 403 is about the service, whatever its words.
fn refusal(method: &str, error: Error) -> Error {
    match error {
        Error::UnexpectedStatus { status: 404, .. } => Error::missing_route(method),
        Error::Forbidden { detail, .. } => Error::service_forbidden(detail),
        other => other,
    }
}
