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
use crate::refresh::{SharedTasks, TaskId};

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
    state: Mutex<State>,
}

struct State {
    grants: ExpiringMap<WorkspaceUser, Resolution>,
    /// They are kept apart, so that they cannot push grants out.
    refusals: ExpiringMap<WorkspaceUser, Resolution>,
    /// The sign-ins at the server, each with the provider's token that it was sent with.
    under_way: SharedTasks<(WorkspaceUser, Fingerprint), Resolution>,
    sign_ins: WindowCounter<ProviderAccount>,
}

/// One user in one workspace.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct WorkspaceUser {
    account: ProviderAccount,
    workspace: WorkspaceId,
}

/// A user of an identity provider. Two issuers can have the same subject for different people.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ProviderAccount {
    issuer: Option<String>,
    subject: String,
}

impl WorkspaceUser {
    /// `subject` must be that of `bearer`, and verified.
    pub(super) fn new(bearer: &Token, subject: String, workspace: WorkspaceId) -> Self {
        let issuer = bearer.unverified_claim("iss");
        let account = ProviderAccount { issuer, subject };
        Self { account, workspace }
    }
}

/// The server's answer to a sign-in.
#[derive(Clone)]
struct Resolution {
    grant: Result<Token>,
    /// The provider's token that it was asked with.
    asked_with: Fingerprint,
}

impl AutoResolver {
    pub(crate) fn new(backend: PermissionClient, provider: String) -> Self {
        let state = Mutex::new(State {
            grants: ExpiringMap::new(MAX_GRANTS),
            refusals: ExpiringMap::new(MAX_REFUSALS),
            under_way: SharedTasks::new(),
            sign_ins: WindowCounter::new(MINUTE, MAX_USERS_COUNTED),
        });

        Self {
            backend,
            provider,
            state,
        }
    }

    /// Forgets a grant that has turned out to be useless, unless another has taken its place.
    pub(super) fn discard(&self, user: &WorkspaceUser, grant: &Token) {
        let grants = &mut self.state.lock().grants;

        let kept = grants.cache_get(user);
        if kept.is_some_and(|kept| kept.value.is_grant(grant)) {
            _ = grants.cache_remove(user);
        }
    }

    /// Forgets this grant, or those of the user whom this provider's token names, and any that are
    /// on their way. Gives those that were kept.
    pub(crate) fn forget(&self, token: &Token) -> Vec<Token> {
        let issuer = token.unverified_claim("iss");
        let subject = token.unverified_claim("sub");
        let account = subject.map(|subject| ProviderAccount { issuer, subject });
        let fingerprint = token.fingerprint();
        let is_theirs = |user: &WorkspaceUser, asked_with: Fingerprint| {
            Some(&user.account) == account.as_ref() || asked_with == fingerprint
        };

        let mut forgotten = Vec::new();
        let mut stays = |user: &WorkspaceUser, kept: &Resolution| {
            let is_meant = is_theirs(user, kept.asked_with) || kept.is_grant(token);
            if is_meant && let Ok(grant) = &kept.grant {
                forgotten.push(grant.clone());
            }
            !is_meant
        };

        let mut state = self.state.lock();
        state.grants.retain(|key, kept| stays(key, &kept.value));
        state.refusals.retain(|key, kept| stays(key, &kept.value));
        state
            .under_way
            .discard(|(user, asked_with)| is_theirs(user, *asked_with));
        forgotten
    }

    pub(crate) fn forget_all(&self) {
        let mut state = self.state.lock();

        state.grants.cache_clear();
        state.refusals.cache_clear();
        state.under_way.discard(|_| true);
    }

    /// An authz token.
    pub(super) async fn token_for(
        self: &Arc<Self>,
        user: &WorkspaceUser,
        bearer: &Token,
    ) -> Result<Token> {
        // This goes round again only after joining the sign-in of another token, which was refused.
        loop {
            let resolution = self.resolve(user, bearer).await?;
            if resolution.applies_to(bearer) {
                return resolution.grant;
            }
        }
    }

    /// What is kept, or else the result of the sign-in that is under way, or of a new one.
    async fn resolve(self: &Arc<Self>, user: &WorkspaceUser, bearer: &Token) -> Result<Resolution> {
        let waiter = {
            let mut state = self.state.lock();

            if let Some(grant) = state.grants.cache_get(user) {
                return Ok(grant.value.clone());
            }
            if let Some(refusal) = state.refusals.cache_get(user)
                && refusal.value.applies_to(bearer)
            {
                return Ok(refusal.value.clone());
            }

            if let Some(waiter) = state.under_way.join(|(other, _)| other == user) {
                waiter
            } else {
                state.count_sign_in(user)?;
                let label = (user.clone(), bearer.fingerprint());
                let sign_in = |id| self.clone().sign_in(id, user.clone(), bearer.clone());
                state.under_way.start(label, sign_in)
            }
        };
        waiter.result().await
    }

    async fn sign_in(
        self: Arc<Self>,
        id: TaskId,
        user: WorkspaceUser,
        bearer: Token,
    ) -> Result<Resolution> {
        let started = Instant::now();
        let sign_in = SignIn::new(&self.provider, &bearer);
        let reply = self.backend.resolve(&sign_in, user.workspace).await;

        let state = &mut *self.state.lock();
        let is_wanted = state.under_way.finish(id);

        let (store, grant, until) = match reply {
            Ok(grant) => {
                let until = renewal_time(started, grant.expires_in);
                (&mut state.grants, Ok(grant.token), until)
            }
            Err(error) if error.response_status() < 500 => {
                let until = Instant::now() + REFUSAL_LIFETIME;
                (&mut state.refusals, Err(error), until)
            }
            // An outage is not the user's doing, and must not lock them out after it has ended.
            Err(error) => {
                state.sign_ins.give_back(&user.account);
                return Err(error);
            }
        };

        let asked_with = bearer.fingerprint();
        let resolution = Resolution { grant, asked_with };
        if is_wanted {
            let value = resolution.clone();
            store.cache_set(user, Expiring { value, until });
        }
        Ok(resolution)
    }
}

impl State {
    fn count_sign_in(&mut self, user: &WorkspaceUser) -> Result<()> {
        let account = user.account.clone();
        let counted = self.sign_ins.take(account, SIGN_INS_FOR_A_USER);

        counted.map_err(|wait| {
            let detail =
                format!("this user has signed in {SIGN_INS_FOR_A_USER} times within a minute");
            Error::rate_limited(Some(wait), detail)
        })
    }
}

impl Resolution {
    fn is_grant(&self, token: &Token) -> bool {
        self.grant.as_ref().is_ok_and(|grant| grant == token)
    }

    /// The refusal of one token says nothing about the same user's other tokens.
    fn applies_to(&self, bearer: &Token) -> bool {
        let is_about_the_token = matches!(self.grant, Err(Error::TokenRefused { .. }));
        !is_about_the_token || self.asked_with == bearer.fingerprint()
    }
}
