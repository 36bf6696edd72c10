//! What tokens say.

use std::time::SystemTime;

use sentinel_core::{
    __private::time_of_claim, GroupId, Identity, OrganizationId, Role, ServiceIdentity, Token,
    UserId, UserOrganization, WorkspaceId,
};
use serde::Deserialize;
use serde_json::Value;

/// Those of an access token or an authz token.
#[derive(Deserialize)]
pub(super) struct UserClaims {
    #[serde(rename = "type")]
    pub(super) token_type: String,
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
    oid: Option<OrganizationId>,
    oslug: Option<String>,
    opub: Option<bool>,
}

#[derive(Deserialize)]
pub(super) struct MachineClaims {
    exp: f64,
    caller: String,
    actions: Option<Vec<String>>,
    pub(super) svc: Option<String>,
    pub(super) aud_target: Option<String>,
}

/// Providers differ, so a name or an address of an odd shape is left out and refuses nobody.
#[derive(Deserialize)]
pub(super) struct ProviderClaims {
    pub(super) sub: String,
    pub(super) exp: f64,
    name: Option<Value>,
    email: Option<Value>,
    email_verified: Option<Value>,
    preferred_username: Option<Value>,
    upn: Option<Value>,
    /// Entra's tenant.
    tid: Option<Value>,
    /// Entra's word on whether the owner of the address's domain is verified.
    xms_edov: Option<Value>,
}

impl ProviderClaims {
    /// The claim that the server takes for the address, unless the provider calls it unverified.
    fn address(&self) -> Option<&str> {
        if is_false(&self.email_verified) || is_false(&self.xms_edov) {
            return None;
        }
        if let Some(email) = text(&self.email) {
            return Some(email);
        }

        // Users of some providers choose their own user name. So, as on the server, it counts only
        // if the provider vouches for it, or is Entra, whose tenant assigns it.
        let is_vouched_for = self.email_verified == Some(Value::Bool(true)) || self.tid.is_some();
        let user_name = text(&self.preferred_username).or(text(&self.upn))?;
        let is_address = user_name.matches('@').count() == 1;

        (is_vouched_for && is_address).then_some(user_name)
    }
}

fn text(claim: &Option<Value>) -> Option<&str> {
    claim.as_ref()?.as_str().filter(|text| !text.is_empty())
}

/// Providers write a flag as a boolean, as text or as a number.
fn is_false(claim: &Option<Value>) -> bool {
    match claim {
        Some(Value::String(text)) => text.eq_ignore_ascii_case("false") || text == "0",
        Some(other) => *other == false || *other == 0,
        None => false,
    }
}

impl UserClaims {
    /// Completes an authz token's claims with those of the provider's token that came with it.
    pub(super) fn join(&mut self, provider: &ProviderClaims) {
        self.name = text(&provider.name).map(String::from);
        self.email = provider.address().map(String::from);
        self.exp = self.exp.min(provider.exp);
    }

    pub(super) fn identity(&self, token: &Token) -> Identity {
        let mut identity = Identity::new(token.clone(), self.sub, self.wid, self.wrole);
        identity.groups = self.groups.clone().unwrap_or_default();
        identity.name = self.name.clone();
        identity.email = self.email.clone();
        identity.workspace_slug = self.wslug.clone();
        identity.is_authz = self.token_type == "authz";
        identity.expires_at = expiry(self.exp);
        identity.organization = self.organization();
        identity
    }

    fn organization(&self) -> Option<UserOrganization> {
        let slug = self.oslug.as_deref().unwrap_or_default();
        Some(UserOrganization::new(
            self.oid?,
            slug,
            self.opub.unwrap_or_default(),
        ))
    }
}

impl MachineClaims {
    pub(super) fn identity(self) -> ServiceIdentity {
        let mut identity = ServiceIdentity::new(self.caller, self.actions.unwrap_or_default());
        identity.expires_at = expiry(self.exp);
        identity
    }
}

/// A token is refused from the second that its `exp` names. `None` is beyond any clock.
pub(super) fn expiry(exp: f64) -> Option<SystemTime> {
    time_of_claim(exp.floor().max(0.0))
}
