//! Making JWTs and knowing them again.
//!
//! A token is valid because it is in its issuer's table, so the mock needs no key until it is
//! served. An expired token leaves the table, so a mock that runs for weeks does not grow.

use std::collections::HashMap;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sentinel_core::{Fingerprint, Result, Token};
use serde_json::{Value, json};

use super::clock::now;

const SWEEP_INTERVAL_SECS: i64 = 60;

/// Turns claims into a JWT.
type Signer = Box<dyn Fn(&Value) -> String + Send + Sync>;

/// Issues tokens that each stand for a `T`.
pub(crate) struct Mint<T> {
    issued: HashMap<Fingerprint, Issued<T>>,
    /// The second from which the next token that is issued sweeps the expired ones out.
    next_sweep: i64,
    pub(crate) signer: Option<Signer>,
}

struct Issued<T> {
    exp: i64,
    meaning: T,
}

impl<T> Default for Mint<T> {
    fn default() -> Self {
        Self {
            issued: HashMap::new(),
            next_sweep: 0,
            signer: None,
        }
    }
}

impl<T: Clone> Mint<T> {
    /// Like the real server, this mints a token that is longer than the server accepts.
    pub(super) fn issue(&mut self, claims: Value, meaning: T) -> Result<Token> {
        let jwt = match &self.signer {
            Some(sign) => sign(&claims),
            None => unsigned(&claims),
        };
        let token = Token::from_provider(jwt)?;

        let issued = Issued {
            exp: claims["exp"].as_i64().unwrap_or(i64::MAX),
            meaning,
        };
        self.sweep();
        self.issued.insert(token.fingerprint(), issued);
        Ok(token)
    }

    fn sweep(&mut self) {
        let now = now().as_second();
        if now < self.next_sweep {
            return;
        }

        self.next_sweep = now + SWEEP_INTERVAL_SECS;
        self.issued.retain(|_, issued| now < issued.exp);
        self.issued.shrink_to_fit();
    }

    /// The same token under the present key, or `None` if it is not one of ours.
    #[cfg(feature = "server")]
    pub(super) fn reissue(&mut self, token: &Token) -> Option<Result<Token>> {
        let meaning = self.get(token)?.clone();
        let claims = sentinel_core::__private::unverified_claims(token.expose())?;
        Some(self.issue(claims, meaning))
    }

    /// An expired token is found until it is swept out.
    pub(crate) fn get(&self, token: &Token) -> Option<&T> {
        Some(&self.issued.get(&token.fingerprint())?.meaning)
    }

    pub(super) fn get_unexpired(&self, token: &Token) -> Option<&T> {
        let issued = self.issued.get(&token.fingerprint())?;
        (now().as_second() < issued.exp).then_some(&issued.meaning)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &T> {
        self.issued.values().map(|issued| &issued.meaning)
    }
}

fn unsigned(claims: &Value) -> String {
    let header = BASE64_URL_SAFE_NO_PAD.encode(json!({ "alg": "none" }).to_string());
    let claims = BASE64_URL_SAFE_NO_PAD.encode(claims.to_string());
    format!("{header}.{claims}.mock")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn expired_tokens_are_not_kept() {
        let mut mint = Mint::default();

        for number in 0..3600 {
            let claims = json!({ "jti": number, "exp": now().as_second() + 300 });
            let token = mint.issue(claims, ()).unwrap();
            tokio::time::advance(std::time::Duration::from_secs(1)).await;

            assert!(mint.get(&token).is_some() && mint.issued.len() <= 361);
        }
    }
}
