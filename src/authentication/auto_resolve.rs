//! Getting an authz token for a caller who brings only the provider's token and a workspace.
//!
//! Invariant: a grant is given only to a caller whose verified token names the user that it was
//! asked for. A refusal of one token is never given to the bearer of another. No user causes more
//! than ten sign-ins a minute, whether or not they wait for the answers.

use std::{sync::Arc, time::Duration};

use cached::Cached;
use parking_lot::Mutex;
use sentinel_core::{
    __private::{Expiring, ExpiringMap, WindowCounter},
    Error, Fingerprint, PermissionClient, Result, SignIn, Token, WorkspaceId,
};
use tokio::time::Instant;

use super::lifetime::renewal_time;
use crate::keeper::{Asked, Keeper};

/// A token is about 1 kB. Beyond this many, the least recently used makes way.
const MAX_GRANTS: usize = 10_000;
const MAX_REFUSALS: usize = 1000;
const REFUSAL_LIFETIME: Duration = Duration::from_secs(10);

/// The server allows the whole service only 60 sign-ins a minute.
const SIGN_INS_FOR_A_USER: u32 = 10;
const MINUTE: Duration = Duration::from_secs(60);
/// Far more than can sign in within a minute.
const MAX_USERS_COUNTED: usize = 4096;

pub(crate) struct AutoResolver {
    backend: PermissionClient,
    provider: String,
    grants: Keeper<Visitor, Resolution>,
    /// They are kept apart, so that they cannot push grants out.
    refusals: Mutex<ExpiringMap<Visitor, Resolution>>,
    sign_ins: Mutex<WindowCounter<Account>>,
}

/// One user in one workspace.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Visitor {
    account: Account,
    workspace: WorkspaceId,
}

/// A user of an identity provider. Two issuers can have the same subject for different people.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Account {
    issuer: Option<String>,
    subject: String,
}

impl Visitor {
    /// `subject` must be that of `bearer`, and verified.
    pub(super) fn new(bearer: &Token, subject: String, workspace: WorkspaceId) -> Self {
        let issuer = bearer.unverified_claim("iss");
        let account = Account { issuer, subject };
        Self { account, workspace }
    }
}

#[derive(Clone)]
struct Resolution {
    outcome: Result<Token>,
    /// The provider's token that it was asked with.
    asked_with: Fingerprint,
}

impl AutoResolver {
    pub(crate) fn new(backend: PermissionClient, provider: String) -> Self {
        Self {
            backend,
            provider,
            grants: Keeper::new(MAX_GRANTS),
            refusals: ExpiringMap::new(MAX_REFUSALS).into(),
            sign_ins: WindowCounter::new(MINUTE, MAX_USERS_COUNTED).into(),
        }
    }

    /// Forgets a grant that has turned out to be useless.
    pub(super) fn discard(&self, visitor: &Visitor, grant: &Token) {
        self.grants.forget_if(visitor, |kept| {
            kept.outcome.as_ref().is_ok_and(|kept| kept == grant)
        });
    }

    /// Forgets this grant, or those of the user whom this provider's token names. Gives them.
    pub(crate) fn forget(&self, token: &Token) -> Vec<Token> {
        let issuer = token.unverified_claim("iss");
        let account = token
            .unverified_claim("sub")
            .map(|subject| Account { issuer, subject });
        let fingerprint = token.fingerprint();

        let is_meant = move |visitor: &Visitor, kept: &Resolution| {
            Some(&visitor.account) == account.as_ref()
                || kept.asked_with == fingerprint
                || kept
                    .outcome
                    .as_ref()
                    .is_ok_and(|grant| grant.fingerprint() == fingerprint)
        };
        self.refusals
            .lock()
            .retain(|visitor, kept| !is_meant(visitor, &kept.value));

        let forgotten = self.grants.purge(is_meant).into_iter();
        forgotten.filter_map(|kept| kept.outcome.ok()).collect()
    }

    pub(crate) fn forget_all(&self) {
        self.grants.purge(|_, _| true);
        self.refusals.lock().cache_clear();
    }

    /// An authz token.
    pub(super) async fn token_for(
        self: &Arc<Self>,
        visitor: &Visitor,
        bearer: &Token,
    ) -> Result<Token> {
        // This goes round again only after joining the flight of another token, which was refused.
        loop {
            let asking = || self.clone().ask(visitor.clone(), bearer.clone());
            let answer = self.grants.get_or_ask(visitor.clone(), asking).await;

            if answer.applies_to(bearer) {
                return answer.outcome;
            }
        }
    }

    async fn ask(self: Arc<Self>, visitor: Visitor, bearer: Token) -> Asked<Resolution> {
        let started = Instant::now();
        let answer = |outcome| Resolution {
            outcome,
            asked_with: bearer.fingerprint(),
        };

        if let Some(refusal) = self.refusals.lock().cache_get(&visitor)
            && refusal.value.applies_to(&bearer)
        {
            return (refusal.value.clone(), None);
        }
        if let Err(error) = self.count_sign_in(&visitor) {
            return (answer(Err(error)), None);
        }

        let sign_in = SignIn::new(&self.provider, &bearer);
        match self.backend.resolve(&sign_in, visitor.workspace).await {
            Ok(grant) => {
                let until = renewal_time(started, grant.expires_in);
                (answer(Ok(grant.token)), Some(until))
            }
            Err(error) if error.response_status() < 500 => {
                let refusal = Expiring::new(answer(Err(error)), REFUSAL_LIFETIME);
                self.refusals.lock().cache_set(visitor, refusal.clone());
                (refusal.value, None)
            }
            // An outage is not the user's doing, and must not lock them out after it has ended.
            Err(error) => {
                self.sign_ins.lock().give_back(&visitor.account);
                (answer(Err(error)), None)
            }
        }
    }

    fn count_sign_in(&self, visitor: &Visitor) -> Result<()> {
        let account = visitor.account.clone();
        let counted = self.sign_ins.lock().take(account, SIGN_INS_FOR_A_USER);

        counted.map_err(|wait| {
            let detail =
                format!("this user has signed in {SIGN_INS_FOR_A_USER} times within a minute");
            Error::rate_limited(Some(wait), detail)
        })
    }
}

impl Resolution {
    /// The refusal of one token says nothing about the same user's other tokens.
    fn applies_to(&self, bearer: &Token) -> bool {
        let is_about_the_token = matches!(self.outcome, Err(Error::TokenRefused { .. }));
        !is_about_the_token || self.asked_with == bearer.fingerprint()
    }
}
