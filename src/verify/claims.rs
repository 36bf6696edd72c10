//! What tokens say.

use sentinel_core::{GroupId, Identity, Role, Token, UserId, WorkspaceId};
use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
pub(super) struct SentinelClaims {
    #[serde(rename = "type")]
    pub(super) kind: String,
    pub(super) exp: f64,
    sub: UserId,
    wid: WorkspaceId,
    wslug: Option<String>,
    wrole: Role,
    groups: Option<Vec<GroupId>>,
    name: Option<String>,
    email: Option<String>,
    pub(super) svc: Option<String>,
    pub(super) idp_sub: Option<String>,
}

/// Providers differ, so a name or an address of an odd shape is left out and refuses nobody.
#[derive(Deserialize)]
pub(super) struct ProviderClaims {
    pub(super) sub: String,
    pub(super) exp: f64,
    #[serde(default)]
    name: Value,
    #[serde(default)]
    email: Value,
    #[serde(default)]
    email_verified: Value,
}

impl SentinelClaims {
    /// Completes an authz token's claims with those of the provider's token that came with it.
    pub(super) fn join(&mut self, provider: &ProviderClaims) {
        let is_unverified = provider.email_verified == false || provider.email_verified == "false";
        let email = provider.email.as_str().filter(|_| !is_unverified);

        self.name = provider.name.as_str().map(String::from);
        self.email = email.map(String::from);
        self.exp = self.exp.min(provider.exp);
        // The server reads no groups from an authz token.
        self.groups = None;
    }

    pub(super) fn identity(&self, token: &Token) -> Identity {
        let mut identity = Identity::new(token.clone(), self.sub, self.wid, self.wrole);
        identity.groups = self.groups.clone().unwrap_or_default();
        identity.name = self.name.clone();
        identity.email = self.email.clone();
        identity.workspace_slug = self.wslug.clone();
        identity.is_authz = self.kind == "authz";
        identity
    }
}
