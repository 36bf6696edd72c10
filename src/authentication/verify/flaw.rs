//! What can be wrong with a token, and how each flaw is explained.

use jsonwebtoken::{Algorithm, errors::ErrorKind, get_current_timestamp};
use sentinel_core::{Error, Token};

use super::expected::Expected;
use crate::authentication::refusal_log::{Refusal, RefusalLog};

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
