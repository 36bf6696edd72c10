//! Holding an authenticator of the user's own to the settings, which it knows nothing of.
//!
//! It has verified the signatures by the time these run, so the tokens' claims can be trusted.

use std::fmt::Display;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sentinel_core::{__private::unverified_claims, Credentials, Error, Identity, Result, Token};
use serde_json::Value;

use super::{
    accepted_issuers::{AcceptedIssuers, names},
    refusal_log::{MODE_SETTING, Refusal, RefusalLog},
};
use crate::config::{Config, IdentityProvider};

pub(crate) struct OwnAuthenticatorRules {
    issuers: AcceptedIssuers,
    provider: Option<(IdentityProvider, AcceptedIssuers)>,
    refusals: RefusalLog,
}

impl OwnAuthenticatorRules {
    pub(crate) fn new(config: &Config) -> Self {
        let with_issuers = |provider: &IdentityProvider| {
            (provider.clone(), AcceptedIssuers::of_provider(provider))
        };

        Self {
            issuers: config
                .issuer
                .clone()
                .map_or(AcceptedIssuers::Any, AcceptedIssuers::Sentinel),
            provider: config.identity_provider.as_ref().map(with_issuers),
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
        if matches!(self.issuers, AcceptedIssuers::Any) || !is_signed(token) {
            return Ok(());
        }
        self.claims_from(&self.issuers, token, "issuer").map(drop)
    }

    pub(super) fn require_provider(&self, token: &Token) -> Result<()> {
        let Some((provider, issuers)) = self.provider.as_ref().filter(|_| is_signed(token)) else {
            return Ok(());
        };
        let claims = self.claims_from(issuers, token, "idp_issuer")?;

        if names(&claims["aud"]).any(|named| provider.audiences().any(|known| known == named)) {
            return Ok(());
        }
        let refusal = Refusal::by_setting("The token is for another audience", "idp_audience");
        Err(self.refuse(refusal, &provider.audience, token.unverified_claim("aud")))
    }

    fn claims_from(
        &self,
        issuers: &AcceptedIssuers,
        token: &Token,
        setting: &'static str,
    ) -> Result<Value> {
        let claims = unverified_claims(token.expose()).unwrap_or_default();
        if issuers.accept(&claims) {
            return Ok(claims);
        }

        let refusal = Refusal::by_setting("The token is from another issuer", setting);
        Err(self.refuse(refusal, issuers, token.unverified_claim("iss")))
    }

    fn refuse(&self, refusal: Refusal, expected: impl Display, got: Option<String>) -> Error {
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
