//! Making JWTs and knowing them again.
//!
//! A token is valid because it is in its issuer's table, so the mock needs no key until it is
//! served. An expired token leaves the table, so a mock that runs for weeks does not grow.

use std::collections::HashMap;

use base64::{Engine as _, prelude::BASE64_URL_SAFE_NO_PAD};
use sentinel_core::{Fingerprint, Result, Token};
use serde_json::{Value, json};

use super::clock::now;

const SWEEP_INTERVAL_SECS: i64 = 60;

/// Turns a payload into a JWT.
type Signer = Box<dyn Fn(&Value) -> String + Send + Sync>;

/// Issues tokens, and keeps the claims of each as a `T`.
pub(crate) struct Issuer<T> {
    issued: HashMap<Fingerprint, Issued<T>>,
    /// The second from which the next token that is issued sweeps the expired ones out.
    next_sweep: i64,
    pub(crate) signer: Option<Signer>,
}

struct Issued<T> {
    exp: i64,
    claims: T,
}

impl<T> Default for Issuer<T> {
    fn default() -> Self {
        Self {
            issued: HashMap::new(),
            next_sweep: 0,
            signer: None,
        }
    }
}

impl<T: Clone> Issuer<T> {
    /// Like the real server, this mints a token that is longer than the server accepts.
    pub(super) fn issue(&mut self, payload: Value, claims: T) -> Result<Token> {
        let jwt = match &self.signer {
            Some(sign) => sign(&payload),
            None => unsigned(&payload),
        };
        let token = Token::from_provider(jwt)?;

        let issued = Issued {
            exp: payload["exp"].as_i64().unwrap_or(i64::MAX),
            claims,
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
        let claims = self.get(token)?.clone();
        let payload = sentinel_core::__private::unverified_claims(token.expose())?;
        Some(self.issue(payload, claims))
    }

    /// An expired token is found until it is swept out.
    pub(crate) fn get(&self, token: &Token) -> Option<&T> {
        Some(&self.issued.get(&token.fingerprint())?.claims)
    }

    pub(super) fn get_unexpired(&self, token: &Token) -> Option<&T> {
        let issued = self.issued.get(&token.fingerprint())?;
        (now().as_second() < issued.exp).then_some(&issued.claims)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &T> {
        self.issued.values().map(|issued| &issued.claims)
    }
}

fn unsigned(payload: &Value) -> String {
    let header = BASE64_URL_SAFE_NO_PAD.encode(json!({ "alg": "none" }).to_string());
    let payload = BASE64_URL_SAFE_NO_PAD.encode(payload.to_string());
    format!("{header}.{payload}.mock")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn expired_tokens_are_not_kept() {
        let mut issuer = Issuer::default();

        for number in 0..3600 {
            let payload = json!({ "jti": number, "exp": now().as_second() + 300 });
            let token = issuer.issue(payload, ()).unwrap();
            tokio::time::advance(std::time::Duration::from_secs(1)).await;

            assert!(issuer.get(&token).is_some() && issuer.issued.len() <= 361);
        }
    }
}
