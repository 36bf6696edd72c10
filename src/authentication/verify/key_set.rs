//! The keys in a JWKS, and finding the one that signed a token.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use sentinel_core::Token;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tokio::time::Instant;

/// A token with no `kid` costs a signature check for each key, so only this many are tried.
const MAX_KEYS_TRIED: usize = 10;

/// Far more than any issuer publishes. It bounds what a key set takes in memory.
const MAX_KEYS: usize = 256;

/// A JWKS as it is published. A key that we cannot read does not spoil the others.
#[derive(Deserialize)]
pub(super) struct Jwks {
    keys: Vec<Box<RawValue>>,
}

/// The fields of a key that we read.
#[derive(PartialEq, Deserialize)]
struct Jwk {
    kty: Option<String>,
    kid: Option<String>,
    alg: Option<Algorithm>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

pub(super) struct KeySet {
    keys: Vec<Key>,
    /// When it is due to be fetched again.
    pub(super) fresh_until: Instant,
}

struct Key {
    published: Jwk,
    /// What its kind allows, or the one that its `alg` names. Never HMAC.
    algorithms: Vec<Algorithm>,
    public: DecodingKey,
}

/// A token, what its header claims, and what it must say.
#[derive(Clone)]
pub(super) struct SignedToken {
    pub(super) token: Token,
    pub(super) key_id: Option<String>,
    pub(super) algorithm: Algorithm,
    pub(super) validation: Validation,
}

impl KeySet {
    pub(super) fn new(published: Jwks, fresh_until: Instant) -> Self {
        let usable = published.keys.iter().filter_map(|jwk| Key::read(jwk));
        Self {
            keys: usable.take(MAX_KEYS).collect(),
            fresh_until,
        }
    }

    pub(super) fn has_the_keys_of(&self, other: &Self) -> bool {
        let published = other.keys.iter().map(|key| &key.published);
        self.keys.iter().map(|key| &key.published).eq(published)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether any key could have signed the token, by its id and algorithm.
    pub(super) fn has_candidate_for(&self, signed: &SignedToken) -> bool {
        self.candidates(signed).next().is_some()
    }

    /// The token's claims or what is wrong with it. `None` if no key of this set signed it.
    pub(super) fn decode<T: DeserializeOwned>(
        &self,
        signed: &SignedToken,
    ) -> Option<jsonwebtoken::errors::Result<T>> {
        for key in self.candidates(signed) {
            match jsonwebtoken::decode(signed.token.expose(), &key.public, &signed.validation) {
                Ok(data) => return Some(Ok(data.claims)),
                Err(error) if is_wrong_key(error.kind()) => {}
                Err(error) => return Some(Err(error)),
            }
        }
        None
    }

    fn candidates(&self, signed: &SignedToken) -> impl Iterator<Item = &Key> {
        let fits = |key: &&Key| {
            let id = &key.published.kid;
            let has_another_id = id.is_some() && signed.key_id.is_some() && *id != signed.key_id;
            !has_another_id && key.algorithms.contains(&signed.algorithm)
        };
        self.keys.iter().filter(fits).take(MAX_KEYS_TRIED)
    }
}

fn is_wrong_key(error: &ErrorKind) -> bool {
    matches!(
        error,
        ErrorKind::InvalidSignature
            | ErrorKind::InvalidKeyFormat
            | ErrorKind::InvalidRsaKey(_)
            | ErrorKind::InvalidEcdsaKey
            | ErrorKind::InvalidEddsaKey
    )
}

impl Key {
    fn read(jwk: &RawValue) -> Option<Self> {
        let jwk: Jwk = serde_json::from_str(jwk.get()).ok()?;
        if jwk
            .purpose
            .as_deref()
            .is_some_and(|purpose| purpose != "sig")
        {
            return None;
        }

        let (public, mut algorithms) = match (jwk.kty.as_deref(), jwk.crv.as_deref()) {
            (Some("RSA") | None, _) => {
                (jwk.rsa()?, Algorithm::RS256.family().algorithms().to_vec())
            }
            (Some("EC"), Some("P-256")) => (jwk.curve_point(32)?, vec![Algorithm::ES256]),
            (Some("EC"), Some("P-384")) => (jwk.curve_point(48)?, vec![Algorithm::ES384]),
            (Some("OKP"), Some("Ed25519")) => (jwk.edwards_point()?, vec![Algorithm::EdDSA]),
            _ => return None,
        };
        if let Some(only) = jwk.alg {
            algorithms.retain(|algorithm| *algorithm == only);
        }

        Some(Self {
            published: jwk,
            algorithms,
            public,
        })
    }
}

impl Jwk {
    fn rsa(&self) -> Option<DecodingKey> {
        let modulus = number(self.n.as_deref()?)?;
        let exponent = number(self.e.as_deref()?)?;
        Some(DecodingKey::from_rsa_raw_components(&modulus, &exponent))
    }

    /// Each coordinate is padded to the curve's `size` in bytes.
    fn curve_point(&self, size: usize) -> Option<DecodingKey> {
        let coordinate = |text: &Option<String>| {
            let digits = number(text.as_deref()?)?;
            let zeros = vec![0; size.checked_sub(digits.len())?];
            Some(BASE64.encode([zeros, digits].concat()))
        };
        DecodingKey::from_ec_components(&coordinate(&self.x)?, &coordinate(&self.y)?).ok()
    }

    fn edwards_point(&self) -> Option<DecodingKey> {
        let point = bytes(self.x.as_deref()?)?;
        DecodingKey::from_ed_components(&BASE64.encode(point)).ok()
    }
}

/// A big-endian number, without the zero that some encoders put in front as a sign.
fn number(text: &str) -> Option<Vec<u8>> {
    let digits = bytes(text)?.into_iter();
    Some(digits.skip_while(|&digit| digit == 0).collect())
}

/// Base64 of either alphabet, with or without padding.
fn bytes(text: &str) -> Option<Vec<u8>> {
    let text = text
        .trim_end_matches('=')
        .replace('+', "-")
        .replace('/', "_");
    BASE64.decode(text).ok()
}
