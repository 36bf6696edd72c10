//! Holding an authenticator of the user's own to the settings, which it knows nothing of.
//!
//! It has verified the signatures by the time these run, so the tokens' claims can be trusted.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sentinel_core::{Credentials, Error, Identity, Result, Token};
use serde_json::Value;

use super::refusal_log::{MODE_SETTING, Refusal, RefusalLog};
use crate::config::{Config, IdentityProvider};

pub(crate) struct OwnAuthenticatorRules {
    issuer: Option<String>,
    provider: Option<IdentityProvider>,
    refusals: RefusalLog,
}

impl OwnAuthenticatorRules {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            issuer: config.issuer.clone(),
            provider: config.identity_provider.clone(),
            refusals: RefusalLog::default(),
        }
    }

    /// Refuses the user of an authenticator that took the bearer token and ignored the other.
    pub(super) fn require_authz_mode(
        &self,
        credentials: &Credentials,
        user: &Identity,
    ) -> Result<()> {
        if user.token == credentials.bearer && !user.is_authz {
            let refusal = Refusal::by_setting("The token is of another type", MODE_SETTING);
            return Err(self.refuse(refusal, "an authenticator in authz mode", None));
        }
        self.require_provider(&credentials.bearer)
    }

    pub(super) fn require_issuer(&self, token: &Token) -> Result<()> {
        let Some(issuer) = self.issuer.as_deref().filter(|_| is_signed(token)) else {
            return Ok(());
        };

        let named = token.unverified_claim("iss");
        if named
            .as_deref()
            .is_some_and(|named| named.trim_end_matches('/') == issuer.trim_end_matches('/'))
        {
            return Ok(());
        }
        let refusal = Refusal::by_setting("The token is from another issuer", "issuer");
        Err(self.refuse(refusal, issuer, named))
    }

    pub(super) fn require_provider(&self, token: &Token) -> Result<()> {
        let Some(provider) = self.provider.as_ref().filter(|_| is_signed(token)) else {
            return Ok(());
        };

        let issuer = token.unverified_claim("iss");
        if !provider
            .issuers()
            .any(|known| Some(known) == issuer.as_ref())
        {
            let refusal = Refusal::by_setting("The token is from another issuer", "idp_issuer");
            return Err(self.refuse(refusal, &provider.issuer, issuer));
        }

        // The claim is one name, or a list of them.
        let claim = token.unverified_claim("aud").unwrap_or_default();
        let audiences: Vec<String> =
            serde_json::from_str(&claim).unwrap_or_else(|_| vec![claim.clone()]);
        if !provider.audiences().any(|known| audiences.contains(known)) {
            let refusal = Refusal::by_setting("The token is for another audience", "idp_audience");
            return Err(self.refuse(refusal, &provider.audience, Some(claim)));
        }
        Ok(())
    }

    fn refuse(&self, refusal: Refusal, expected: &str, got: Option<String>) -> Error {
        self.refusals.note(refusal, expected, got.as_deref());
        Error::token_refused(refusal.reason)
    }
}

/// No real verifier accepts a token that is not a signed JWT. The mock in process and other test
/// doubles do, and an application's settings must work on them.
fn is_signed(token: &Token) -> bool {
    let header = token.expose().split('.').next().unwrap_or_default();
    let header = BASE64_URL_SAFE_NO_PAD
        .decode(header.trim_end_matches('='))
        .unwrap_or_default();
    let header: Value = serde_json::from_slice(&header).unwrap_or_default();

    header["alg"]
        .as_str()
        .is_some_and(|algorithm| algorithm != "none")
}
