//! Verifying callers' tokens by their signatures.

mod keys;

use std::fmt;

use jsonwebtoken::{
    Algorithm, Validation,
    crypto::{CryptoProvider, aws_lc},
    errors::ErrorKind,
};
use sentinel_core::{
    Authenticator, Credentials, Error, GroupId, Identity, PermissionBackend, Result, Role, Token,
    UserId, WorkspaceId, async_trait,
};
use sentinel_http::HttpBackend;
use serde::{Deserialize, de::DeserializeOwned};

use crate::IdentityProvider;
use keys::KeyCache;

/// How far ahead of ours an issuer's clock may be, for `nbf`. Expiry gets no leeway.
const CLOCK_SKEW_SECS: u64 = 30;

/// Verifies tokens against the server's JWKS: RS256 only, signature, expiry, audience and type.
///
/// A [`Sentinel`](crate::Sentinel) over HTTP has one already. **It cannot see that a token was
/// revoked**; a permission check can.
///
/// Keys are fetched on first use, again every 5 minutes in the background, and when a token names
/// an unknown one. Known keys keep working while the JWKS is out of reach.
pub struct TokenVerifier {
    http: HttpBackend,
    sentinel: Issuer,
    /// Set in authz mode.
    provider: Option<Issuer>,
}

/// Someone who signs tokens, and what theirs must say.
struct Issuer {
    keys: KeyCache,
    validation: Validation,
}

#[derive(Deserialize)]
struct SentinelClaims {
    #[serde(rename = "type")]
    kind: String,
    sub: UserId,
    wid: WorkspaceId,
    wrole: Role,
    groups: Option<Vec<GroupId>>,
    name: Option<String>,
    email: Option<String>,
    svc: Option<String>,
    idp_sub: Option<String>,
}

#[derive(Deserialize)]
struct ProviderClaims {
    sub: String,
}

impl TokenVerifier {
    /// A verifier in proxy mode, where the bearer token is a Sentinel access token.
    pub fn new(http: &HttpBackend) -> Self {
        // If another crate turns on its second provider, `jsonwebtoken` panics until one is chosen.
        if CryptoProvider::try_get_default().is_none() {
            let _ = aws_lc::DEFAULT_PROVIDER.install_default();
        }
        let sentinel = Issuer::new(
            KeyCache::new(http.key_set()),
            &["sentinel:access", "duar:access"],
        );
        Self {
            http: http.clone(),
            sentinel,
            provider: None,
        }
    }

    /// Requires this `iss` of Sentinel's tokens: the server's public URL.
    #[must_use]
    pub fn issuer(mut self, issuer: &str) -> Self {
        self.sentinel.require_iss(issuer);
        self
    }

    /// Switches to authz mode: the bearer token is the provider's, and comes with an authz token
    /// for the same subject and for this service. Access tokens are then refused.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if the provider's URL is bad.
    pub fn authz_mode(mut self, provider: &IdentityProvider) -> Result<Self> {
        let keys = KeyCache::new(self.http.key_set_at(&provider.jwks_url)?);
        self.provider
            .insert(Issuer::new(keys, &[&provider.audience]))
            .require_iss(&provider.issuer);
        self.sentinel
            .validation
            .set_audience(&["sentinel:authz", "duar:authz"]);
        Ok(self)
    }

    async fn sentinel_claims(
        &self,
        token: &Token,
        kind: &str,
    ) -> Result<(Identity, SentinelClaims)> {
        let claims: SentinelClaims = self.sentinel.verify(token).await?;
        if claims.kind != kind {
            return Err(Error::token_refused(format!(
                "The token is not of the type {kind}"
            )));
        }
        Ok((
            Identity::new(token.clone(), claims.sub, claims.wid, claims.wrole),
            claims,
        ))
    }
}

#[async_trait]
impl Authenticator for TokenVerifier {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        let Some(provider) = &self.provider else {
            let (mut user, claims) = self.sentinel_claims(&credentials.bearer, "access").await?;
            (user.name, user.email) = (claims.name, claims.email);
            user.groups = claims.groups.unwrap_or_default();
            return Ok(user);
        };
        let authz = credentials.authz.as_ref();
        let authz = authz.ok_or_else(|| Error::token_refused("Missing X-Authz-Token"))?;
        let (user, claims) = self.sentinel_claims(authz, "authz").await?;
        let ProviderClaims { sub } = provider.verify(&credentials.bearer).await?;
        if sub.is_empty() || claims.idp_sub != Some(sub) {
            return Err(Error::token_refused(
                "The two tokens are for different users",
            ));
        }
        if claims.svc.is_none() || claims.svc.as_deref() != self.http.scope() {
            return Err(Error::forbidden(
                "Authz token was issued for a different service",
            ));
        }
        Ok(user)
    }
}

impl Issuer {
    fn new(keys: KeyCache, audiences: &[&str]) -> Self {
        let mut validation = Validation::new(Algorithm::RS256);
        validation.set_audience(audiences);
        validation.set_required_spec_claims(&["exp", "aud"]);
        validation.validate_nbf = true;
        validation.leeway = CLOCK_SKEW_SECS;
        // This takes the leeway off `exp` again, and refuses a token from the second that it names.
        validation.reject_tokens_expiring_in_less_than = CLOCK_SKEW_SECS + 1;
        Self { keys, validation }
    }

    fn require_iss(&mut self, issuer: &str) {
        self.validation.set_issuer(&[issuer]);
        // Otherwise a token with no `iss` at all would pass.
        self.validation.required_spec_claims.insert("iss".into());
    }

    async fn verify<T: DeserializeOwned>(&self, token: &Token) -> Result<T> {
        let header = jsonwebtoken::decode_header(token.expose()).map_err(refusal)?;
        let kid = header.kid.filter(|_| header.alg == Algorithm::RS256);
        let kid = kid.ok_or_else(|| Error::token_refused("The token needs RS256 and a key id"))?;
        let key = self.keys.get(&kid).await?;
        Ok(jsonwebtoken::decode(token.expose(), &key, &self.validation)
            .map_err(refusal)?
            .claims)
    }
}

/// Uses fixed words, since the library's own may quote the token's contents.
fn refusal(error: jsonwebtoken::errors::Error) -> Error {
    Error::token_refused(match error.kind() {
        ErrorKind::ExpiredSignature => "The token has expired",
        ErrorKind::ImmatureSignature => "The token is not valid yet",
        ErrorKind::InvalidAudience => "The token is for another audience",
        ErrorKind::InvalidIssuer => "The token is from another issuer",
        ErrorKind::InvalidSignature => "The token's signature is wrong",
        _ => "The token is malformed",
    })
}

impl fmt::Debug for TokenVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = if self.provider.is_some() {
            "authz"
        } else {
            "proxy"
        };
        f.debug_struct("TokenVerifier")
            .field("mode", &mode)
            .finish_non_exhaustive()
    }
}
