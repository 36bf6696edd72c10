//! What each kind of token must say, and how one that does not is refused.

use jsonwebtoken::{
    Algorithm, AlgorithmFamily, Validation, errors::ErrorKind, get_current_timestamp,
};
use sentinel_core::{Error, Token};

use crate::{
    authentication::{
        AcceptedIssuers,
        refusal_log::{MODE_SETTING, Refusal, RefusalLog},
    },
    config::IdentityProvider,
};

/// How far ahead of ours an issuer's clock may be, for `nbf`. Expiry gets no leeway.
const CLOCK_SKEW_SECS: u64 = 30;

pub(super) struct Expected {
    /// The claim `type` of one of Sentinel's own tokens. `None` for a provider's.
    pub(super) token_type: Option<&'static str>,
    audiences: Vec<String>,
    pub(super) issuers: AcceptedIssuers,
    settings: SettingNames,
}

/// Where to look if a token is not as expected.
struct SettingNames {
    keys: &'static str,
    audience: &'static str,
    issuer: &'static str,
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
            issuers: AcceptedIssuers::of_provider(provider),
            settings: SettingNames {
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
            issuers: AcceptedIssuers::Any,
            settings: SettingNames {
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

/// What can be wrong with a token.
#[derive(Clone, Copy)]
pub(super) enum Flaw {
    Malformed,
    Algorithm(Algorithm),
    UnknownKey,
    Signature,
    Expired,
    NotYetValid,
    Audience,
    Issuer,
    Type,
}

impl From<jsonwebtoken::errors::Error> for Flaw {
    fn from(error: jsonwebtoken::errors::Error) -> Self {
        match error.kind() {
            ErrorKind::ImmatureSignature => Self::NotYetValid,
            ErrorKind::InvalidAudience => Self::Audience,
            _ => Self::Malformed,
        }
    }
}

impl Flaw {
    /// Logs the flaw in full, and gives the caller fixed words that quote nothing.
    pub(super) fn refuse(self, token: &Token, expected: &Expected, log: &RefusalLog) -> Error {
        let settings = &expected.settings;
        let claim = |name| token.unverified_claim(name);
        let our_signer = || "a token that a key of the JWKS signed".to_owned();
        let their_signer =
            || claim("iss").map(|issuer| format!("one that names the issuer {issuer}"));

        let (refusal, wanted, got) = match self {
            Self::Malformed => (
                Refusal::by_setting("The token is malformed", settings.keys),
                "a JWT with the usual claims".to_owned(),
                Some(format!("{} bytes of something else", token.expose().len())),
            ),
            Self::Algorithm(algorithm) => (
                Refusal::by_setting("The token's algorithm is not accepted", settings.keys),
                our_signer(),
                Some(format!("{algorithm:?}")),
            ),
            Self::UnknownKey => (
                Refusal::by_setting("The token is signed with an unknown key", settings.keys),
                our_signer(),
                their_signer(),
            ),
            Self::Signature => (
                Refusal::by_setting("The token's signature is wrong", settings.keys),
                our_signer(),
                their_signer(),
            ),
            Self::Expired => (
                Refusal::routine("The token has expired"),
                format!(
                    "an exp after {}, by this host's clock",
                    get_current_timestamp()
                ),
                claim("exp"),
            ),
            Self::NotYetValid => (
                Refusal::by_setting("The token is not valid yet", "this host's clock"),
                format!("an nbf before {}", get_current_timestamp()),
                claim("nbf"),
            ),
            Self::Audience => (
                Refusal::by_setting("The token is for another audience", settings.audience),
                format!("one of {:?}", expected.audiences),
                claim("aud"),
            ),
            Self::Issuer => (
                Refusal::by_setting("The token is from another issuer", settings.issuer),
                expected.issuers.to_string(),
                claim("iss"),
            ),
            Self::Type => (
                Refusal::by_setting("The token is of another type", settings.audience),
                expected.token_type.unwrap_or_default().to_owned(),
                claim("type"),
            ),
        };

        log.note(refusal, wanted, got.as_deref());
        Error::token_refused(refusal.reason)
    }
}
