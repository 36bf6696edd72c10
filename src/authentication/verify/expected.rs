//! What each kind of token must say, and which setting says so.

use jsonwebtoken::{Algorithm, AlgorithmFamily, Validation};

use crate::{
    authentication::{Issuers, refusal_log::MODE_SETTING},
    config::IdentityProvider,
};

/// How far ahead of ours an issuer's clock may be, for `nbf`. Expiry gets no leeway.
const CLOCK_SKEW_SECS: u64 = 30;

pub(super) struct Expected {
    /// The claim `type` of one of Sentinel's own tokens. `None` for a provider's.
    pub(super) token_type: Option<&'static str>,
    pub(super) audiences: Vec<String>,
    pub(super) issuers: Issuers,
    pub(super) settings: Settings,
}

/// Where to look if a token is not as expected.
pub(super) struct Settings {
    pub(super) keys: &'static str,
    pub(super) audience: &'static str,
    pub(super) issuer: &'static str,
}

impl Expected {
    pub(super) fn access_token() -> Self {
        let keys = "url or directory_url; or idp_jwks_url, if callers use authz mode";
        Self::of_sentinel("access", keys, MODE_SETTING)
    }

    pub(super) fn authz_token() -> Self {
        Self::of_sentinel("authz", "url or directory_url", MODE_SETTING)
    }

    pub(super) fn machine_token() -> Self {
        Self::of_sentinel("m2m", "url or directory_url", "service_layer")
    }

    pub(super) fn provider_token(provider: &IdentityProvider) -> Self {
        Self {
            token_type: None,
            audiences: provider.audiences().cloned().collect(),
            issuers: Issuers::of_provider(provider),
            settings: Settings {
                keys: "idp_jwks_url",
                audience: "idp_audience",
                issuer: "idp_issuer",
            },
        }
    }

    /// The server's audiences changed with its name, at 1.0.
    fn of_sentinel(token_type: &'static str, keys: &'static str, audience: &'static str) -> Self {
        Self {
            token_type: Some(token_type),
            audiences: vec![
                format!("duar:{token_type}"),
                format!("sentinel:{token_type}"),
            ],
            issuers: Issuers::Any,
            settings: Settings {
                keys,
                audience,
                issuer: "issuer",
            },
        }
    }

    /// Sentinel signs with RS256. A provider may use any algorithm that has a public key.
    pub(super) fn accepts(&self, algorithm: Algorithm) -> bool {
        match self.token_type {
            Some(_) => algorithm == Algorithm::RS256,
            None => algorithm.family() != AlgorithmFamily::Hmac,
        }
    }

    pub(super) fn validation(&self, algorithm: Algorithm) -> Validation {
        let mut validation = Validation::new(algorithm);
        validation.set_audience(&self.audiences);
        validation.set_required_spec_claims(&["exp", "aud"]);

        validation.validate_nbf = true;
        validation.leeway = CLOCK_SKEW_SECS;
        // The library has a clock of its own, so `exp` is tested where the claims are read.
        validation.validate_exp = false;
        validation
    }
}
