//! The identity provider's tokens, and which user each of its accounts signs in as.

use std::collections::{HashMap, HashSet};

use sentinel_core::{Error, Result, SignIn, Token, UserId, Uuid};
use serde_json::json;

use super::{
    clock::{has_expired, now},
    directory::Directory,
    issuer::Issuer,
};

/// The name that the mock's identity provider signs users in under.
pub const PROVIDER: &str = "test_oidc";
/// The `iss` of the mock provider's tokens.
pub const PROVIDER_ISSUER: &str = "https://idp.example.com";
/// The `aud` of the mock provider's tokens.
pub const PROVIDER_AUDIENCE: &str = "docs-web";

const LIFETIME_SECS: i64 = 60 * 60;

#[derive(Default)]
pub(crate) struct Provider {
    pub(crate) issuer: Issuer<ProviderClaims>,
    /// The names that the server knows beside [`PROVIDER`]. A world file adds them.
    names: HashSet<String>,
    /// By provider and subject.
    links: HashMap<(String, String), UserId>,
}

#[derive(Clone)]
pub(crate) struct ProviderClaims {
    pub(crate) provider: String,
    pub(crate) subject: String,
    pub(crate) email: String,
    pub(crate) name: String,
    pub(crate) expires_in: Option<i64>,
    pub(crate) is_email_verified: bool,
    pub(crate) nonce: Option<String>,
}

/// The subject of a user who did not get their authz token by signing in.
pub(super) fn subject_of(user: UserId) -> String {
    format!("idp|{user}")
}

impl Provider {
    pub(crate) fn issue(&mut self, account: ProviderClaims) -> Result<Token> {
        let iat = now().as_second();
        let exp = iat.saturating_add(account.expires_in.unwrap_or(LIFETIME_SECS));

        let mut payload = json!({
            "iss": PROVIDER_ISSUER,
            "aud": PROVIDER_AUDIENCE,
            "jti": Uuid::new_v4(),
            "iat": iat,
            "exp": exp,
            "sub": account.subject,
            "email": account.email,
            "email_verified": account.is_email_verified,
            "name": account.name,
        });
        if let Some(nonce) = &account.nonce {
            payload["nonce"] = json!(nonce);
        }

        self.names.insert(account.provider.clone());
        self.issuer.issue(payload, account)
    }

    /// The account that signs in, or the server's 400.
    pub(super) fn validate(&self, sign_in: &SignIn) -> Result<&ProviderClaims> {
        let refuse = |detail: &str| Err(Error::from_status(400, detail));

        if sign_in.provider != PROVIDER && !self.names.contains(&sign_in.provider) {
            return refuse(&format!("Unsupported provider: {}", sign_in.provider));
        }

        let text = sign_in.provider_token.expose();
        if text.split('.').count() < 3 {
            return refuse("Invalid token: Not enough segments");
        }

        let token = Token::from_provider(text).ok();
        if token.as_ref().is_some_and(has_expired) {
            return refuse("Token expired");
        }

        let known = token.and_then(|token| self.issuer.get(&token));
        let Some(account) = known.filter(|account| account.provider == sign_in.provider) else {
            return refuse("Invalid token: Signature verification failed");
        };

        if !account.is_email_verified {
            return refuse("Email not verified");
        }
        if let Some(nonce) = &sign_in.nonce
            && account.nonce.as_deref() != Some(nonce.expose())
        {
            return refuse("Nonce mismatch");
        }
        Ok(account)
    }

    /// The account's user. A first sign-in links the user with its address, or makes one.
    pub(super) fn user_for(
        &mut self,
        account: &ProviderClaims,
        directory: &mut Directory,
    ) -> Result<UserId> {
        let linked = self.links.get(&link_key(account)).copied();

        let user = match (linked, directory.user_with_email(&account.email)) {
            (Some(user), _) => user,
            (None, Some(user)) if self.links.values().any(|linked| *linked == user) => {
                return Err(address_is_taken(&account.email));
            }
            (None, Some(user)) => user,
            (None, None) => {
                let user = Uuid::new_v4().into();
                directory.profile_mut(user).email = Some(account.email.clone());
                user
            }
        };

        self.link(account, user);
        directory.profile_mut(user).name = Some(account.name.trim().into());
        Ok(user)
    }

    pub(super) fn link(&mut self, account: &ProviderClaims, user: UserId) {
        self.links.insert(link_key(account), user);
    }
}

fn link_key(account: &ProviderClaims) -> (String, String) {
    (account.provider.clone(), account.subject.clone())
}

fn address_is_taken(email: &str) -> Error {
    Error::conflict(format!(
        "An account with email '{email}' exists under a different identity provider. Sign in \
         with the original provider, or contact an administrator to link the accounts."
    ))
}
