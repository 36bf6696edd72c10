//! A user's bearer token.

use std::{
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::{
    __private::{DecisionMark, Progress},
    Error, GroupId, Result, Role, Secret, UserId, WorkspaceId, validate,
};

/// The first 128 bits of a token's SHA-256 hash. It tells tokens apart without revealing them.
pub type Fingerprint = [u8; 16];

/// A user's bearer token. It is cheap to clone and is never printed.
///
/// ```
/// # use sentinel_core as sentinel_auth;
/// let token = sentinel_auth::Token::new("eyJhbGciOi.eyJzdWIi.c2ln")?;
/// assert_eq!(format!("{token:?}"), "Token([redacted])");
/// # Ok::<(), sentinel_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Token {
    fingerprint: Fingerprint,
    contents: Arc<Contents>,
    is_fresh: bool,
    /// The mark of the request that it came with, behind a layer.
    decision: Option<DecisionMark>,
}

struct Contents {
    text: String,
    /// Read on first use: a cache hit never asks, and a cold page asks for every row.
    claims: OnceLock<UnverifiedClaims>,
}

#[derive(Default)]
struct UnverifiedClaims {
    expires_at: Option<SystemTime>,
    user: Option<UserId>,
    workspace: Option<WorkspaceId>,
    role: Option<Role>,
    groups: Option<Vec<GroupId>>,
}

impl Token {
    /// The longest token that the server accepts, in bytes.
    pub const MAX_LEN: usize = 8192;

    /// The longest token of an identity provider, in bytes. One that lists many groups is long.
    pub const MAX_PROVIDER_LEN: usize = 32 * 1024;

    /// Wraps a token, without the `Bearer ` prefix. This does not verify it.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if the text cannot travel unchanged in a header (it is empty, is not
    /// printable ASCII, or has a space at either end), or is longer than [`Token::MAX_LEN`].
    pub fn new(token: impl Into<String>) -> Result<Self> {
        Self::of_at_most(Self::MAX_LEN, token.into())
    }

    /// Like [`new`](Self::new), for an identity provider's token: up to
    /// [`Token::MAX_PROVIDER_LEN`].
    pub fn from_provider(token: impl Into<String>) -> Result<Self> {
        Self::of_at_most(Self::MAX_PROVIDER_LEN, token.into())
    }

    fn of_at_most(max_len: usize, text: String) -> Result<Self> {
        if text.len() > max_len {
            return Err(Error::invalid_input(too_long(&text, max_len)));
        }
        validate::header_value("the token", &text)?;

        let mut fingerprint = Fingerprint::default();
        fingerprint.copy_from_slice(&Sha256::digest(&text)[..size_of::<Fingerprint>()]);

        let claims = OnceLock::new();
        let contents = Arc::new(Contents { text, claims });
        Ok(Self {
            fingerprint,
            contents,
            is_fresh: false,
            decision: None,
        })
    }

    /// The same token, with a mark: no cache answers a read that is made with it.
    ///
    /// Use it before a sensitive action. The mark passes through any wrapper that passes the token
    /// on. Equality, the hash and the fingerprint ignore it.
    ///
    /// ```
    /// # use sentinel_core as sentinel_auth;
    /// use sentinel_auth::{Action, PermissionBackend, Result, Token, Uuid};
    ///
    /// async fn may_edit_now(backend: &dyn PermissionBackend, token: &Token, id: Uuid) -> Result<bool> {
    ///     backend.can(&token.fresh(), "document", id, Action::Edit).await
    /// }
    /// ```
    #[must_use]
    pub fn fresh(&self) -> Self {
        Self {
            is_fresh: true,
            ..self.clone()
        }
    }

    /// Whether it has the mark of [`fresh`](Self::fresh). A cache of your own must then ask its
    /// backend, with this token.
    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// Makes the checks with this token and its clones count for a request, or for none.
    #[doc(hidden)]
    pub fn set_decision(&mut self, decision: Option<DecisionMark>) {
        self.decision = decision;
    }

    /// The mark of its request.
    #[doc(hidden)]
    pub fn decision(&self) -> Option<&DecisionMark> {
        self.decision.as_ref()
    }

    /// Notes how far its request has got, if it has that mark.
    #[doc(hidden)]
    pub fn note(&self, progress: Progress) {
        if let Some(decision) = &self.decision {
            decision.note(progress);
        }
    }

    /// The same token without its request's mark, for a call that must not count. It stays fresh.
    #[doc(hidden)]
    #[must_use]
    pub fn unmarked(&self) -> Self {
        Self {
            contents: self.contents.clone(),
            decision: None,
            ..*self
        }
    }

    /// The token itself. Keep it out of logs and errors.
    pub fn expose(&self) -> &str {
        &self.contents.text
    }

    /// A hash that stands for the token in keys.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// The `exp` claim, read **without verification**: use it only to trust a token for less long.
    ///
    /// `None` if the token is not a JWT or has no `exp`. An `exp` that is not a time counts as
    /// past.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.claims().expires_at
    }

    /// The `sub` claim, read **without verification**: allow nothing by it, unless the server has
    /// accepted the token.
    #[doc(hidden)]
    pub fn unverified_user(&self) -> Option<UserId> {
        self.claims().user
    }

    /// The `wid` claim, read **without verification**: use it only in a request that the server
    /// holds against the token.
    pub fn unverified_workspace(&self) -> Option<WorkspaceId> {
        self.claims().workspace
    }

    /// The `wrole` claim, read **without verification**: allow nothing by it, unless the server has
    /// accepted the token.
    pub fn unverified_role(&self) -> Option<Role> {
        self.claims().role
    }

    /// The `groups` claim, read **without verification**: never decide by it.
    #[doc(hidden)]
    pub fn unverified_groups(&self) -> Option<&[GroupId]> {
        self.claims().groups.as_deref()
    }

    /// Any claim as text, read **without verification**: use it only to explain a refusal.
    #[doc(hidden)]
    pub fn unverified_claim(&self, name: &str) -> Option<String> {
        match unverified_claims(self.expose())?.get(name)? {
            Value::Null => None,
            Value::String(text) => Some(text.clone()),
            other => Some(other.to_string()),
        }
    }

    /// Refuses a token that is too long for the server.
    #[doc(hidden)]
    pub fn require_fit(&self) -> Result<()> {
        if self.expose().len() <= Self::MAX_LEN {
            return Ok(());
        }
        Err(Error::token_refused(too_long(self.expose(), Self::MAX_LEN)))
    }

    fn claims(&self) -> &UnverifiedClaims {
        let read = || UnverifiedClaims::read(self.expose()).unwrap_or_default();
        self.contents.claims.get_or_init(read)
    }
}

impl UnverifiedClaims {
    fn read(jwt: &str) -> Option<Self> {
        let claims = unverified_claims(jwt)?;
        let expiry = |exp: &Value| exp.as_f64().and_then(time_of_claim).unwrap_or(UNIX_EPOCH);

        Some(Self {
            expires_at: claims.get("exp").map(expiry),
            user: UserId::deserialize(&claims["sub"]).ok(),
            workspace: WorkspaceId::deserialize(&claims["wid"]).ok(),
            role: Role::deserialize(&claims["wrole"]).ok(),
            groups: Vec::deserialize(&claims["groups"]).ok(),
        })
    }
}

/// Names the groups as the cause, if the token would fit without them.
fn too_long(jwt: &str, max_len: usize) -> String {
    /// A UUID with its quotes and comma, in base64.
    const BYTES_PER_GROUP: usize = 52;

    let length = jwt.len();
    let problem = format!("the token has {length} bytes, and may have at most {max_len}");

    let claims = unverified_claims(jwt).unwrap_or_default();
    let groups = claims["groups"].as_array().map_or(0, Vec::len);
    let too_many = (length - max_len).div_ceil(BYTES_PER_GROUP);
    if too_many > groups {
        return problem;
    }

    let fitting = groups - too_many;
    format!("{problem}: the user is in {groups} groups, and only about {fitting} fit in a token")
}

/// `None` if the text is not a JWT.
pub fn unverified_claims(jwt: &str) -> Option<Value> {
    let [_header, payload, _signature] = Vec::from_iter(jwt.split('.'))[..] else {
        return None;
    };

    let payload = BASE64_URL_SAFE_NO_PAD.decode(payload.trim_end_matches('='));
    serde_json::from_slice(&payload.ok()?).ok()
}

/// The time that a claim such as `exp` names. `None` if it is beyond any clock.
pub fn time_of_claim(seconds: f64) -> Option<SystemTime> {
    let since_epoch = Duration::try_from_secs_f64(seconds).ok()?;
    UNIX_EPOCH.checked_add(since_epoch)
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new(text)
    }
}

impl From<&Token> for Secret {
    fn from(token: &Token) -> Self {
        token.expose().into()
    }
}

impl From<Token> for Secret {
    fn from(token: Token) -> Self {
        Self::from(&token)
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint && self.expose() == other.expose()
    }
}

impl Eq for Token {}

impl Hash for Token {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fingerprint.hash(state);
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token([redacted])")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expiry(claims: &str) -> Option<SystemTime> {
        Token::new(format!("h.{}.s", BASE64_URL_SAFE_NO_PAD.encode(claims)))
            .unwrap()
            .expires_at()
    }

    #[test]
    fn what_cannot_be_a_header_value_is_refused_and_not_echoed() {
        let long = "hush".repeat(2049);
        for text in [
            "",
            " hush",
            "hush ",
            "hush\r\nX-Evil: 1",
            "hush\0",
            "hush\x7f",
            "hushé",
            &long,
        ] {
            let error = Token::new(text).unwrap_err();
            assert!(matches!(error, Error::InvalidInput { .. }));
            assert!(!format!("{error} {error:?}").contains("hush"));
        }
        assert!(Token::new("a".repeat(Token::MAX_LEN)).is_ok());
    }

    #[test]
    fn the_fingerprint_is_the_start_of_sha256() {
        let fingerprint = u128::from_be_bytes(Token::new("abc").unwrap().fingerprint());
        assert_eq!(fingerprint, 0xba7816bf_8f01cfea_414140de_5dae2223);
    }

    #[test]
    fn tokens_are_equal_by_their_text_whether_or_not_the_expiry_was_read() {
        let [read, unread, other] = ["abc", "abc", "abd"].map(|text| Token::new(text).unwrap());
        read.expires_at();
        assert!(read == unread && read != other);
    }

    #[test]
    fn expiry_is_read_from_the_claims() {
        assert_eq!(
            expiry(r#"{"exp":90}"#),
            Some(UNIX_EPOCH + Duration::from_secs(90))
        );
        assert_eq!(
            expiry(r#"{"exp":1.5}"#),
            Some(UNIX_EPOCH + Duration::from_millis(1500))
        );
        assert_eq!(expiry("{}"), None);
        assert_eq!(Token::new("opaque").unwrap().expires_at(), None);
    }

    #[test]
    fn an_expiry_that_is_no_time_counts_as_past() {
        for exp in ["-1", "1e300", "\"soon\"", "null"] {
            assert_eq!(expiry(&format!(r#"{{"exp":{exp}}}"#)), Some(UNIX_EPOCH));
        }
    }
}
