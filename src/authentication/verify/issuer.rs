//! Someone who signs tokens: Sentinel, or an identity provider.

use std::sync::Arc;

use sentinel_core::{__private::has_expired, Error, Result, Token};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::Instant;

use super::{
    claims::expiry,
    expected::{Expected, Flaw},
    key_cache::{KeyCache, keys_out_of_reach},
    key_set::{KeySet, SignedToken},
};
use crate::authentication::refusal_log::{Refusal, RefusalLog};

pub(super) struct Issuer {
    pub(super) keys: Arc<KeyCache>,
    refusals: RefusalLog,
}

/// The claims of a token that was verified.
pub(super) struct Verified<T> {
    pub(super) claims: T,
    /// After this, the key that signed it must be looked at again.
    pub(super) key_fresh_until: Instant,
}

/// What is known of a token once the keys could be consulted.
type Checked<T> = Result<Verified<T>, Flaw>;

impl Issuer {
    pub(super) fn new(keys: KeyCache) -> Self {
        Self {
            keys: Arc::new(keys),
            refusals: RefusalLog::default(),
        }
    }

    pub(super) async fn verify<T: DeserializeOwned>(
        &self,
        token: &Token,
        expected: &Expected,
    ) -> Result<Verified<T>> {
        // Only Sentinel's own tokens go on to the server, which has a limit.
        if expected.token_type.is_some() {
            token
                .require_fit()
                .inspect_err(|error| self.note_too_long(error))?;
        }

        let verdict = match read_header(token, expected) {
            Ok(signed) => self.judge(&signed, expected).await?,
            Err(flaw) => Err(flaw),
        };
        verdict.map_err(|flaw| flaw.refuse(token, expected, &self.refusals))
    }

    /// Fails only if there can be no verdict, because the keys are out of reach.
    async fn judge<T: DeserializeOwned>(
        &self,
        signed: &SignedToken,
        expected: &Expected,
    ) -> Result<Checked<T>> {
        let tried = self.keys.current().await;
        if let Some(keys) = &tried
            && let Some(verdict) = decode(keys, signed, expected)
        {
            return Ok(verdict);
        }

        // The issuer may have a new key, under a new id or under the old one. So while the JWKS is
        // down there is no verdict on the caller, whatever status it answers with.
        let loaded = self.keys.load_for(signed).await;
        let keys = loaded.map_err(keys_out_of_reach)?;

        let are_new = tried.is_none_or(|tried| !Arc::ptr_eq(&tried, &keys));
        if are_new && let Some(verdict) = decode(&keys, signed, expected) {
            return Ok(verdict);
        }

        if keys.has_candidate_for(signed) {
            return Ok(Err(Flaw::Signature));
        }
        Ok(Err(Flaw::UnknownKey))
    }

    fn note_too_long(&self, error: &Error) {
        let refusal =
            Refusal::by_setting("The token is too long", "the user's groups, on the server");
        self.refusals.note(
            refusal,
            "a token that the server takes",
            Some(error.detail()),
        );
    }
}

fn read_header(token: &Token, expected: &Expected) -> Result<SignedToken, Flaw> {
    let header = jsonwebtoken::decode_header(token.expose())?;
    if !expected.accepts(header.alg) {
        return Err(Flaw::Algorithm(header.alg));
    }

    Ok(SignedToken {
        token: token.clone(),
        key_id: header.kid,
        algorithm: header.alg,
        validation: expected.validation(header.alg),
    })
}

/// `None` if none of these keys signed the token.
fn decode<T: DeserializeOwned>(
    keys: &KeySet,
    signed: &SignedToken,
    expected: &Expected,
) -> Option<Checked<T>> {
    // The library reads the claims before it validates them. They are read as plain JSON first, so
    // that a token of another kind is refused as that, and not for the claims that it lacks.
    let claims = keys.decode(signed)?.map_err(Flaw::from);
    let claims = claims.and_then(|claims| read_claims(claims, expected));

    Some(claims.map(|claims| Verified {
        claims,
        key_fresh_until: keys.fresh_until,
    }))
}

fn read_claims<T: DeserializeOwned>(claims: Value, expected: &Expected) -> Result<T, Flaw> {
    let exp = claims["exp"].as_f64().ok_or(Flaw::Malformed)?;
    if has_expired(expiry(exp)) {
        return Err(Flaw::Expired);
    }
    if !expected.issuers.accept(&claims) {
        return Err(Flaw::Issuer);
    }

    if expected
        .token_type
        .is_some_and(|token_type| claims["type"] != token_type)
    {
        return Err(Flaw::Type);
    }
    serde_json::from_value(claims).map_err(|_| Flaw::Malformed)
}
