//! Issuing, recognising and revoking tokens.

use std::collections::{HashMap, HashSet};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sentinel_core::{Error, Fingerprint, Identity, Result, Role, Token, UserId, Uuid, WorkspaceId};
use serde_json::{Value, json};

use super::{Directory, Profile, now};

const ACCESS_LIFETIME_SECS: i64 = 15 * 60;
const AUTHZ_LIFETIME_SECS: i64 = 5 * 60;

/// Turns claims into a JWT.
pub(crate) type Signer = Box<dyn Fn(&Value) -> String + Send + Sync>;

/// A token is valid because it is in this table, so the mock needs no key until it is served.
#[derive(Default)]
pub(crate) struct Tokens {
    sessions: HashMap<Fingerprint, Session>,
    revoked: HashSet<Uuid>,
    pub(crate) named: Vec<(String, Token)>,
    signer: Option<Signer>,
}

pub(crate) struct TokenSpec {
    pub(crate) user: UserId,
    pub(crate) workspace: WorkspaceId,
    pub(crate) role: Role,
    pub(crate) expires_in: Option<i64>,
    pub(crate) authz_for: Option<String>,
}

/// What a token says. It is fixed when the token is issued.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) identity: Identity,
    pub(crate) authz_for: Option<String>,
    jti: Uuid,
    exp: i64,
    #[cfg_attr(
        not(feature = "server"),
        expect(dead_code, reason = "only a server signs again")
    )]
    claims: Value,
}

impl Tokens {
    /// Fails if the claims outgrow a token, as they do for a member of some 150 groups.
    pub(crate) fn issue(&mut self, directory: &Directory, spec: TokenSpec) -> Result<Token> {
        let TokenSpec {
            user,
            workspace,
            role,
            expires_in,
            authz_for,
        } = spec;
        let (jti, iat) = (Uuid::new_v4(), now().as_second());
        let (kind, lifetime) = match authz_for {
            Some(_) => ("authz", AUTHZ_LIFETIME_SECS),
            None => ("access", ACCESS_LIFETIME_SECS),
        };
        let exp = iat.saturating_add(expires_in.unwrap_or(lifetime));
        let mut claims = json!({
            "aud": format!("sentinel:{kind}"), "type": kind, "jti": jti, "iat": iat, "exp": exp,
            "sub": user, "wid": workspace, "wslug": directory.slug(workspace), "wrole": role,
        });
        let (mut profile, mut groups) = (Profile::default(), Vec::new());
        if let Some(scope) = &authz_for {
            (claims["svc"], claims["idp_sub"]) = (json!(scope), json!(format!("idp|{user}")));
            claims["actions"] = json!([]);
        } else {
            (profile, groups) = (
                directory.profile(Some(user)),
                directory.groups_with(workspace, user),
            );
            (claims["name"], claims["email"]) = (json!(profile.name), json!(profile.email));
            claims["groups"] = json!(groups);
        }
        let mut identity = Identity::new(self.encode(&claims)?, user, workspace, role);
        (identity.name, identity.email, identity.groups) = (profile.name, profile.email, groups);
        Ok(self.remember(Session {
            identity,
            authz_for,
            jti,
            exp,
            claims,
        }))
    }

    /// Signs all later tokens, and issues the named ones again. Earlier tokens stay valid.
    #[cfg(feature = "server")]
    pub(crate) fn sign_with(&mut self, signer: Signer) -> Result<()> {
        self.signer = Some(signer);
        for index in 0..self.named.len() {
            let mut session = self.sessions[&self.named[index].1.fingerprint()].clone();
            session.identity.token = self.encode(&session.claims)?;
            self.named[index].1 = self.remember(session);
        }
        Ok(())
    }

    pub(crate) fn revoke(&mut self, token: &Token) {
        self.revoked.extend(
            self.sessions
                .get(&token.fingerprint())
                .map(|session| session.jti),
        );
    }

    /// What an application can check by itself: all but revocation.
    pub(crate) fn verify(&self, token: &Token) -> Result<&Session> {
        (self.sessions.get(&token.fingerprint()))
            .filter(|session| now().as_second() < session.exp)
            .ok_or_else(|| Error::token_refused("Invalid or expired token"))
    }

    /// What the server checks.
    pub(crate) fn authenticate(&self, scope: &str, token: &Token) -> Result<&Identity> {
        let session = self.verify(token)?;
        if self.revoked.contains(&session.jti) {
            return Err(Error::token_refused("Token has been revoked"));
        }
        session.identity_for(scope)
    }

    fn encode(&self, claims: &Value) -> Result<Token> {
        Token::new(match &self.signer {
            Some(sign) => sign(claims),
            None => {
                let [header, claims] = [&json!({ "alg": "none" }), claims]
                    .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
                format!("{header}.{claims}.mock")
            }
        })
    }

    fn remember(&mut self, session: Session) -> Token {
        let token = session.identity.token.clone();
        self.sessions.insert(token.fingerprint(), session);
        token
    }
}

impl Session {
    pub(crate) fn identity_for(&self, scope: &str) -> Result<&Identity> {
        if self
            .authz_for
            .as_ref()
            .is_some_and(|bound_to| bound_to != scope)
        {
            return Err(Error::forbidden(
                "Authz token was issued for a different service",
            ));
        }
        Ok(&self.identity)
    }
}
