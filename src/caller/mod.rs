//! The permission API, bound to one verified user.
//!
//! This file holds who they are. The others each add one group of methods.

mod decisions;
mod directory;
mod explain;
mod forward;
mod page;
mod until_denied;
mod who_can;
mod writes;

use std::{fmt, sync::Arc, time::SystemTime};

use sentinel_core::{
    __private::{DecisionMark, Progress, has_expired},
    Error, GroupId, Identity, PermissionClient, ResourceAcl, Result, Role, Token, UserId,
    UserOrganization, Uuid, WorkspaceId,
};

use sentinel_http::__private::Purpose;

use crate::stack::{Stack, progress};
pub use explain::Explanation;
pub use who_can::MemberAccess;

/// A verified user, and what they may do. With the feature `axum` it is an extractor.
///
/// ```
/// use sentinel_auth::{Action, Caller, Result, Role, Uuid};
///
/// async fn rename(caller: Caller, id: Uuid) -> Result<String> {
///     caller.require("document", id, Action::Edit).await?;
///     Ok(format!("Renamed by {}", caller.user_id()))
/// }
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// # let mock = sentinel_mock::MockBackend::new();
/// # let author = mock.workspace("acme").member("Author", Role::Editor);
/// # let id = author.resource("document", sentinel_auth::Visibility::Private);
/// # let caller = sentinel_auth::Sentinel::in_process(mock).build()?.caller(&author.token()).await?;
/// # rename(caller, id).await.map(drop) }
/// ```
///
/// Most handlers need only the first row.
///
/// | To | Use |
/// | --- | --- |
/// | Guard a request | [`require`](Self::require), [`require_role`](Self::require_role), [`require_action`](Self::require_action) |
/// | Show or hide a button | [`can`](Self::can), [`can_each`](Self::can_each), [`can_manage`](Self::can_manage) |
/// | List rows | [`page`](Self::page), [`filter`](Self::filter) |
/// | End a stream when the access does | [`until_denied`](Self::until_denied) |
/// | Create, share and delete | [`register`](Self::register), [`share`](Self::share), [`deregister`](Self::deregister) |
/// | Fill a sharing dialog | [`who_can`](Self::who_can), [`enriched_resource_acl`](Self::enriched_resource_acl), [`search_members`](Self::search_members) |
/// | Call another service as them | [`forward_headers`](Self::forward_headers), [`realm_headers`](Self::realm_headers) |
/// | Find out why | [`explain`](Self::explain) |
///
/// Having one proves a valid signature and no more: **a revoked token still gives a `Caller`**
/// until it expires. The methods that reach the server refuse it, as each `require…` and write does.
///
/// Each method fails as its namesake in [`PermissionBackend`](crate::PermissionBackend) does. Each
/// decision is a `tracing` event under [`DECISION_LOG_TARGET`](crate::DECISION_LOG_TARGET).
#[derive(Clone)]
pub struct Caller {
    /// Shared, since each layer and extractor of a request takes a clone.
    identity: Arc<Identity>,
    /// The provider's token that was verified with an authz token.
    provider_token: Option<Token>,
    pub(crate) stack: Arc<Stack>,
}

/// # Who they are
impl Caller {
    pub(crate) fn new(stack: Arc<Stack>, identity: Identity, bearer: &Token) -> Self {
        Self {
            provider_token: identity.is_authz.then(|| bearer.clone()),
            identity: Arc::new(identity),
            stack,
        }
    }

    /// The user.
    pub fn user_id(&self) -> UserId {
        self.identity.user_id
    }

    /// Their name. In authz mode it comes from the provider's token.
    pub fn name(&self) -> Option<&str> {
        self.identity.name.as_deref()
    }

    /// Their email address. In authz mode it comes from the provider's token, unless that calls it
    /// unverified.
    pub fn email(&self) -> Option<&str> {
        self.identity.email.as_deref()
    }

    /// The workspace that they act in.
    pub fn workspace_id(&self) -> WorkspaceId {
        self.identity.workspace_id
    }

    /// That workspace's short name, as in a URL.
    pub fn workspace_slug(&self) -> Option<&str> {
        self.identity.workspace_slug.as_deref()
    }

    /// Their role there.
    pub fn role(&self) -> Role {
        self.identity.role
    }

    /// Their groups there. In authz mode there are none before Sentinel 1.5.1.
    pub fn groups(&self) -> &[GroupId] {
        &self.identity.groups
    }

    /// Their organization, if they have one.
    pub fn organization(&self) -> Option<&UserOrganization> {
        self.identity.organization.as_ref()
    }

    /// The token that Sentinel knows them by. Behind a layer, a check with it through
    /// [`permissions`](crate::Sentinel::permissions) counts as their request's decision.
    pub fn token(&self) -> &Token {
        &self.identity.token
    }

    /// When their credentials end. From then on every check fails with [`Error::TokenRefused`].
    ///
    /// In authz mode it is when the first of the two tokens expires. It is `None` only for a token
    /// with no `exp`. [`until_denied`](Self::until_denied) ends a stream at this time.
    pub fn expires_at(&self) -> Option<SystemTime> {
        let of_token = || self.token().expires_at();
        self.identity.expires_at.or_else(of_token)
    }

    /// All that their token says.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The same caller, with reads that always ask the server. Use it before a sensitive action.
    #[must_use]
    pub fn fresh(&self) -> Self {
        let mut fresh = self.clone();
        Arc::make_mut(&mut fresh.identity).token = self.token().fresh();
        fresh
    }

    /// Tells the layer that this request needs no check, or it would answer 500. It is for a
    /// handler such as `/me`, which shows a user nothing but their own.
    ///
    /// ```
    /// async fn me(caller: sentinel_auth::Caller) -> String {
    ///     caller.skip_decision();
    ///     caller.user_id().to_string()
    /// }
    /// ```
    pub fn skip_decision(&self) {
        self.token().note(Progress::Decided);
    }

    /// Makes their checks count for a request, or for none.
    pub(crate) fn set_decision(&mut self, decision: Option<&DecisionMark>) {
        // An extractor's caller has the mark already, and must not cost a copy of the identity.
        if self.token().decision() != decision {
            let identity = Arc::make_mut(&mut self.identity);
            identity.token.set_decision(decision.cloned());
        }
    }

    /// The same caller, for the SDK's own calls, which must not count as a request's decision.
    fn unmarked(&self) -> Self {
        let mut unmarked = self.clone();
        unmarked.set_decision(None);
        unmarked
    }

    /// Notes the outcome of a `require…`, and hands it on.
    fn note_requirement(&self, outcome: Result<()>) -> Result<()> {
        self.token().note(progress::of_requirement(&outcome));
        outcome
    }

    /// The server cannot always see this itself, since it never gets the provider's token.
    fn require_unexpired(&self) -> Result<()> {
        if has_expired(self.expires_at()) {
            return Err(expired());
        }
        Ok(())
    }

    /// Makes a call that carries no token take their turn, and not that of the whole service.
    fn in_their_turn<F: Future>(&self, call: F) -> impl Future<Output = F::Output> {
        Purpose::User(self.user_id()).of(call)
    }

    async fn acl(&self, resource_type: &str, id: Uuid) -> Result<ResourceAcl> {
        let reading = self.backend()?.get_resource_acl(resource_type, id);
        self.in_their_turn(reading).await
    }

    /// The backend to ask, for as long as their credentials last.
    fn backend(&self) -> Result<&PermissionClient> {
        self.require_unexpired()?;
        Ok(&self.stack.permissions)
    }
}

fn expired() -> Error {
    Error::token_refused("The token has expired")
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller")
            .field("user_id", &self.user_id())
            .field("workspace_id", &self.workspace_id())
            .field("role", &self.role())
            .finish_non_exhaustive()
    }
}
