//! Sentinel's own tokens: issuing, recognising and revoking them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use sentinel_core::{
    Error, GroupId, Identity, Membership, Result, Token, UserId, UserOrganization, Uuid,
};
use serde_json::{Value, json};

use super::{clock::now, directory::Profile, issuer::Issuer};
use crate::version::ServerVersion;

const ACCESS_LIFETIME_SECS: u32 = 15 * 60;
pub(super) const AUTHZ_LIFETIME_SECS: u32 = 5 * 60;

#[derive(Default)]
pub(crate) struct Tokens {
    pub(crate) issuer: Issuer<Claims>,
}

/// What a token says. It is fixed when the token is issued.
#[derive(Clone)]
pub(crate) struct Claims {
    pub(super) holder: Holder,
    /// `None` for an access token.
    pub(crate) binding: Option<Binding>,
    /// The version of the server that issued it.
    version: ServerVersion,
    /// Shared with each token that is this one issued again, so that one revocation reaches all.
    is_revoked: Arc<AtomicBool>,
    /// A token that is issued again, under another key or version, keeps this.
    jti: Uuid,
    iat: i64,
    exp: i64,
}

/// Whom a token is for.
#[derive(Clone)]
pub(super) struct Holder {
    pub(super) user: UserId,
    pub(super) membership: Membership,
    /// Empty in an authz token, which has no name or address.
    pub(super) profile: Profile,
    /// Shared, since the holder of a 1.1 authz token may be in any number of groups.
    pub(super) groups: Arc<[GroupId]>,
    pub(super) organization: Option<UserOrganization>,
}

/// What ties an authz token to one service and to one account of the provider.
#[derive(Clone)]
pub(crate) struct Binding {
    pub(super) scope: String,
    pub(crate) subject: String,
    pub(super) actions: Vec<String>,
}

impl Tokens {
    pub(super) fn issue(
        &mut self,
        version: ServerVersion,
        holder: Holder,
        binding: Option<Binding>,
        expires_in: Option<i64>,
    ) -> Result<Token> {
        let usual_lifetime = match binding {
            Some(_) => AUTHZ_LIFETIME_SECS,
            None => ACCESS_LIFETIME_SECS,
        };
        let iat = now().as_second();
        let exp = iat.saturating_add(expires_in.unwrap_or(usual_lifetime.into()));

        let claims = Claims {
            holder,
            binding,
            version,
            is_revoked: Arc::default(),
            jti: Uuid::new_v4(),
            iat,
            exp,
        };
        self.issuer.issue(claims.to_json(), claims)
    }

    /// The same token as this version would have issued it, or `None` if it is not one of ours.
    pub(super) fn reissue_as(&mut self, version: ServerVersion, token: &Token) -> Option<Token> {
        let claims = Claims {
            version,
            ..self.issuer.get(token)?.clone()
        };
        self.issuer.issue(claims.to_json(), claims).ok()
    }

    /// What an application can check by itself: all but revocation.
    pub(crate) fn verify(&self, token: &Token) -> Result<&Claims> {
        token.require_fit()?;
        self.issuer.get_unexpired(token).ok_or_else(invalid)
    }

    pub(crate) fn is_access_token(&self, token: &Token) -> bool {
        let claims = self.issuer.get(token);
        claims.is_some_and(|claims| claims.binding.is_none())
    }

    pub(crate) fn revoke(&mut self, token: &Token) {
        if let Some(claims) = self.issuer.get(token) {
            claims.revoke();
        }
    }

    /// Revokes them in every workspace. Authz tokens survive, as on the server.
    pub(super) fn revoke_access_tokens(&mut self, user: UserId) {
        for claims in self.issuer.all() {
            if claims.holder.user == user && claims.binding.is_none() {
                claims.revoke();
            }
        }
    }
}

impl Claims {
    /// Who the token proves to a service with this scope.
    pub(crate) fn identity(&self, scope: &str, token: &Token) -> Result<Identity> {
        let holder = &self.holder;
        let workspace = &holder.membership;
        let mut identity = Identity::new(token.clone(), holder.user, workspace.id, workspace.role);
        identity.workspace_slug = Some(workspace.slug.clone());
        identity.expires_at = token.expires_at();
        identity.organization = holder.organization.clone();
        if self.lists_groups() {
            identity.groups = holder.groups.to_vec();
        }

        match &self.binding {
            Some(binding) if binding.scope != scope => {
                return Err(Error::forbidden(
                    "Authz token was issued for a different service",
                ));
            }
            Some(_) => identity.is_authz = true,
            None => {
                identity.name = holder.profile.name.clone();
                identity.email = holder.profile.email.clone();
            }
        }
        Ok(identity)
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.is_revoked.load(Ordering::Relaxed)
    }

    /// The engine's lock orders this with every read.
    fn revoke(&self) {
        self.is_revoked.store(true, Ordering::Relaxed);
    }

    fn lists_groups(&self) -> bool {
        self.binding.is_none() || self.version.has_groups_in_authz_tokens()
    }

    fn to_json(&self) -> Value {
        let holder = &self.holder;
        let organization = holder.organization.as_ref();
        let token_type = if self.binding.is_some() {
            "authz"
        } else {
            "access"
        };

        let mut claims = json!({
            "aud": format!("{}:{token_type}", self.version.audience_prefix()),
            "type": token_type,
            "jti": self.jti,
            "iat": self.iat,
            "exp": self.exp,
            "sub": holder.user,
            "wid": holder.membership.id,
            "wslug": holder.membership.slug,
            "wrole": holder.membership.role,
            "oid": organization.map(|organization| organization.id),
            "oslug": organization.map(|organization| &organization.slug),
            "opub": organization.is_some_and(|organization| organization.is_public),
        });

        if let Some(binding) = &self.binding {
            claims["svc"] = json!(binding.scope);
            claims["idp_sub"] = json!(binding.subject);
            claims["actions"] = json!(binding.actions);
        } else {
            claims["name"] = json!(holder.profile.name);
            claims["email"] = json!(holder.profile.email);
        }
        if self.lists_groups() {
            claims["groups"] = json!(*holder.groups);
        }
        claims
    }
}

pub(super) fn invalid() -> Error {
    Error::token_refused("Invalid or expired token")
}
