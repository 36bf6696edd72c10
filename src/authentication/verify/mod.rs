//! Verifying callers' tokens by their signatures.

mod claims;
mod expected;
mod issuer;
mod key_cache;
mod key_set;
mod membership;
mod recent;

use std::{fmt, mem, sync::Arc};

use jsonwebtoken::crypto::{CryptoProvider, aws_lc};
use sentinel_core::{
    Authenticator, Credentials, Error, Identity, PermissionBackend, Result, ServiceIdentity, Token,
    async_trait,
};
use sentinel_http::HttpBackend;

use crate::{
    authentication::{AcceptedIssuers, Refusal, RefusalLog},
    config::IdentityProvider,
};
use claims::{MachineClaims, ProviderClaims, UserClaims};
use expected::Expected;
use issuer::{Issuer, Verified};
use key_cache::KeyCache;
use membership::RealmMembership;
use recent::{PresentedTokens, RecentTokens};

/// Verifies tokens against their issuer's JWKS: signature, expiry, audience and type. It needs
/// the feature `verify`.
///
/// A [`Sentinel`](crate::Sentinel) over HTTP has one already. **It cannot see that a token was
/// revoked**; a permission check can.
///
/// Sentinel's tokens must be RS256. A provider's may be RS or PS 256, 384 or 512, ES256, ES384 or
/// EdDSA, as its key allows. Tokens that passed are remembered, until they expire or a key changes.
///
/// Keys are trusted for 5 minutes, and fetched sooner for a token that none of them signed. While
/// the JWKS is out of reach, known keys work until they are an hour old.
///
/// Make one yourself only to verify tokens around a backend of your own:
///
/// ```
/// use sentinel_auth::{HttpBackend, Sentinel, TokenVerifier};
///
/// let http = HttpBackend::builder("https://example.com/sentinel", "docs", "sk_...").build()?;
/// let verifier = TokenVerifier::new(&http).issuer("https://example.com/sentinel");
///
/// let backend = Box::new(http); // your wrapper goes here
/// let sentinel = Sentinel::with_backend(backend).authenticator(verifier).build()?;
/// # Ok::<(), sentinel_auth::Error>(())
/// ```
pub struct TokenVerifier {
    http: HttpBackend,
    sentinel: Issuer,
    /// An access token, or in authz mode an authz token.
    user_token: Expected,
    machine_token: Expected,
    /// Set in authz mode.
    provider: Option<(Issuer, Expected)>,
    recent: RecentTokens,
    membership: Arc<RealmMembership>,
    refusals: RefusalLog,
    /// The setting to look at when a token is for another scope.
    scope_setting: &'static str,
}

impl TokenVerifier {
    /// A verifier in proxy mode, where the bearer token is a Sentinel access token.
    pub fn new(http: &HttpBackend) -> Self {
        // If another crate turns on its second provider, `jsonwebtoken` panics until one is chosen.
        if CryptoProvider::try_get_default().is_none() {
            let _ = aws_lc::DEFAULT_PROVIDER.install_default();
        }

        let hint = "Sentinel's JWKS is not at `url` or `directory_url`";
        Self {
            http: http.clone(),
            sentinel: Issuer::new(KeyCache::new(http.key_set(), hint)),
            user_token: Expected::access_token(),
            machine_token: Expected::machine_token(),
            provider: None,
            membership: Arc::new(RealmMembership::new(http.clone())),
            recent: RecentTokens::new(),
            refusals: RefusalLog::default(),
            scope_setting: "service_name; if the service is in that realm, start it with `connect()`",
        }
    }

    /// Requires this `iss` of Sentinel's tokens: the server's public URL. A trailing slash is
    /// optional on either side.
    #[must_use]
    pub fn issuer(mut self, issuer: &str) -> Self {
        self.user_token.issuers = AcceptedIssuers::Sentinel(issuer.into());
        self.machine_token.issuers = AcceptedIssuers::Sentinel(issuer.into());
        self.recent = RecentTokens::new();
        self
    }

    /// Switches to authz mode: the bearer token is the provider's, and comes with an authz token
    /// for the same subject and for this service. Access tokens are then refused.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if the provider's URL is bad.
    pub fn authz_mode(mut self, provider: &IdentityProvider) -> Result<Self> {
        let source = self.http.key_set_at(&provider.jwks_url)?;
        let issuer = Issuer::new(KeyCache::new(source, "`idp_jwks_url` is not a JWKS"));
        self.provider = Some((issuer, Expected::provider_token(provider)));

        let access_token = mem::replace(&mut self.user_token, Expected::authz_token());
        self.user_token.issuers = access_token.issuers;
        self.recent = RecentTokens::new();
        Ok(self)
    }

    /// Fetches the keys of a backend that has just connected, and warns of what is wrong.
    ///
    /// A wrong URL is an error if the verifier `is_needed` for certain.
    pub(crate) async fn connect(&mut self, is_needed: bool) -> Result<()> {
        // The server has confirmed our scope.
        self.scope_setting = "the realms of this service and its caller, on the server";

        for keys in self.key_caches() {
            keys.load_at_start_up(is_needed).await?;
        }
        Ok(())
    }

    /// Fails unless there are keys to verify a caller with. It is public for `sentinel doctor`.
    #[doc(hidden)]
    pub async fn __ready(&self) -> Result<()> {
        for keys in self.key_caches() {
            keys.ready().await?;
        }
        Ok(())
    }

    fn key_caches(&self) -> impl Iterator<Item = &Arc<KeyCache>> {
        let of_provider = self.provider.as_ref().map(|(issuer, _)| &issuer.keys);
        [&self.sentinel.keys].into_iter().chain(of_provider)
    }

    async fn verify_user(
        &self,
        bearer: &Token,
        authz: Option<&Token>,
    ) -> Result<Verified<UserClaims>> {
        let Some(authz) = authz else {
            return self.sentinel.verify(bearer, &self.user_token).await;
        };

        let mut ours: Verified<UserClaims> = self.sentinel.verify(authz, &self.user_token).await?;
        let theirs = self.verify_providers(bearer).await?;

        if ours.claims.idp_sub.as_ref() != Some(&theirs.claims.sub) {
            let refusal = Refusal::routine("The two tokens are for different users");
            self.refusals
                .note(refusal, "the same subject in both", Some("two subjects"));
            return Err(Error::token_refused(refusal.reason));
        }

        let reason = "Authz token was issued for a different service";
        self.require_our_scope(ours.claims.svc.as_deref(), reason)?;

        ours.claims.join(&theirs.claims);
        ours.key_fresh_until = ours.key_fresh_until.min(theirs.key_fresh_until);
        Ok(ours)
    }

    async fn verify_providers(&self, token: &Token) -> Result<Verified<ProviderClaims>> {
        let Some((issuer, expected)) = &self.provider else {
            return Err(Error::unsupported("provider_subject"));
        };

        let verified: Verified<ProviderClaims> = issuer.verify(token, expected).await?;
        if verified.claims.sub.is_empty() {
            return Err(Error::token_refused("The provider's token names no user"));
        }
        Ok(verified)
    }

    fn require_our_scope(&self, tokens_scope: Option<&str>, reason: &'static str) -> Result<()> {
        let ours = self.http.scope().unwrap_or_default();
        if tokens_scope == Some(ours) {
            return Ok(());
        }

        let refusal = Refusal::by_setting(reason, self.scope_setting);
        self.refusals.note(refusal, ours, tokens_scope);
        Err(Error::forbidden(reason))
    }

    /// Rises whenever either key set changes.
    fn generation(&self) -> u64 {
        self.key_caches().map(|keys| keys.generation()).sum()
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Authenticator for TokenVerifier {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        let bearer = &credentials.bearer;
        let authz = match self.provider {
            Some(_) => Some(credentials.require_authz()?),
            None => None,
        };
        let token_for_sentinel = authz.unwrap_or(bearer);

        // In a realm, an authz token is the realm's too.
        if authz.is_some() && self.http.scope() != Some(self.http.service_name()) {
            Box::pin(self.membership.require()).await?;
        }

        let presented = PresentedTokens {
            bearer: bearer.fingerprint(),
            authz: authz.map(Token::fingerprint),
        };
        // This is read first, so that keys which change during the verification void its result.
        let generation = self.generation();
        if let Some(entry) = self.recent.get(presented, generation) {
            return Ok(entry.verified.claims.identity(token_for_sentinel));
        }

        // Boxed, so that a hit allocates only a small future.
        let verified = Box::pin(self.verify_user(bearer, authz)).await?;
        let identity = verified.claims.identity(token_for_sentinel);

        self.recent.save(presented, generation, verified);
        Ok(identity)
    }

    async fn provider_subject(&self, token: &Token) -> Result<String> {
        Ok(self.verify_providers(token).await?.claims.sub)
    }

    async fn authenticate_service(&self, token: &Token) -> Result<ServiceIdentity> {
        let verified = self.sentinel.verify(token, &self.machine_token).await?;
        let claims: MachineClaims = verified.claims;

        self.require_our_scope(
            claims.svc.as_deref(),
            "The machine token is for another realm",
        )?;

        self.membership.require().await?;

        let our_name = self.http.service_name();
        if let Some(target) = claims
            .aud_target
            .as_deref()
            .filter(|target| *target != our_name)
        {
            let refusal =
                Refusal::by_setting("The machine token is for another service", "service_name");
            self.refusals.note(refusal, our_name, Some(target));
            return Err(Error::forbidden(refusal.reason));
        }
        Ok(claims.identity())
    }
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
