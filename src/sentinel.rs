//! The client that an application holds.

use std::{fmt, sync::Arc};

use sentinel_cache::CacheStats;
use sentinel_core::{Credentials, PermissionClient, Result, Token, Uuid};

use crate::{
    authentication::{Authentication, MachineTokenSource, ServiceCaller},
    caller::Caller,
    readiness::Readiness,
    stack::Stack,
};

/// A Sentinel client. Make one at start-up; clones are cheap and share everything.
///
/// ```
/// # use sentinel_auth::*; use sentinel_mock::*;
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// # let mock = MockBackend::new();
/// # let server = MockServer::start(&mock).await.unwrap();
/// # let author = mock.workspace("acme").member("Author", Role::Editor);
/// # let (url, token) = (server.url(), author.token());
/// # let id = author.resource("document", Visibility::Private);
/// let sentinel = Sentinel::builder(url, "docs", "sk_test_docs").connect().await?;
///
/// let caller = sentinel.caller(&token).await?;
/// assert!(caller.can("document", id, Action::Edit).await?);
/// # Ok(()) }
/// ```
///
/// | To | Use |
/// | --- | --- |
/// | Make one | [`builder`](Self::builder), [`Config`](crate::Config), or in a test [`in_process`](Self::in_process) |
/// | Verify a user | `layer`, [`authenticate`](Self::authenticate), [`caller`](Self::caller) |
/// | Work with no user | [`permissions`](Self::permissions), [`register_many`](Self::register_many) |
/// | Work with other services | [`machine_token`](Self::machine_token), [`service_caller`](Self::service_caller) |
/// | Run it | [`ready`](Self::ready), [`cache_stats`](Self::cache_stats), [`close`](Self::close) |
///
/// The cache's controls work whether or not the settings turn the cache on. They also reach a
/// [`CachedBackend`](crate::CachedBackend) that you give as the backend, directly or under
/// [`Decorated`](crate::Decorated).
#[derive(Clone)]
pub struct Sentinel(Arc<Inner>);

struct Inner {
    stack: Arc<Stack>,
    authentication: Authentication,
    machine_tokens: Arc<MachineTokenSource>,
    readiness: Arc<Readiness>,
    backfill_per_minute: usize,
}

impl Sentinel {
    pub(crate) fn new(
        stack: Stack,
        authentication: Authentication,
        readiness: Readiness,
        backfill_per_minute: usize,
    ) -> Self {
        let machine_tokens = MachineTokenSource::new(
            stack.permissions.clone(),
            authentication.authenticator.clone(),
        );

        Self(Arc::new(Inner {
            stack: Arc::new(stack),
            authentication,
            machine_tokens: Arc::new(machine_tokens),
            readiness: Arc::new(readiness),
            backfill_per_minute,
        }))
    }

    /// The one shared permission client.
    #[inline]
    pub fn permissions(&self) -> &PermissionClient {
        &self.0.stack.permissions
    }

    /// The same client, with reads that always ask the server. Use it before a sensitive action.
    pub fn fresh(&self) -> &PermissionClient {
        &self.0.stack.fresh
    }

    /// Verifies a caller's credentials. It asks the server only with the setting `auto_resolve`.
    ///
    /// **This cannot see that a token was revoked**, while a permission check that reaches the
    /// server can.
    ///
    /// # Errors
    ///
    /// Those of [`Authenticator::authenticate`](crate::Authenticator::authenticate);
    /// [`Error::Forbidden`](crate::Error::Forbidden) for a workspace that the
    /// setting `allowed_workspaces` leaves out; and [`Error::Config`](crate::Error::Config) if there is nothing to verify
    /// with: no [`authenticator`](crate::SentinelBuilder::authenticator), and either no feature
    /// `verify` or a backend of your own.
    pub async fn authenticate(&self, credentials: &Credentials) -> Result<Caller> {
        let identity = self.0.authentication.user(credentials).await?;
        Ok(Caller::new(
            self.0.stack.clone(),
            identity,
            &credentials.bearer,
        ))
    }

    /// Like [`authenticate`](Self::authenticate), for an access token alone.
    pub async fn caller(&self, token: &Token) -> Result<Caller> {
        let credentials = Credentials::new(token.clone(), None);
        self.authenticate(&credentials).await
    }

    /// A token with which this service calls others of its realm, with no user. Ask for it anew
    /// for each call, and send it as `Authorization: Bearer`.
    ///
    /// One token serves all callers. It is renewed after 80 % of its life, and if the server is
    /// down then, it is used for as long as it is good. [`ServiceCaller`] has an example.
    ///
    /// # Errors
    ///
    /// Those of [`mint_machine_token`](crate::PermissionBackend::mint_machine_token).
    pub async fn machine_token(&self) -> Result<Token> {
        self.0.machine_tokens.token().await
    }

    /// Verifies a machine token, locally. Every few minutes it asks the server whether this service
    /// is still in its realm.
    ///
    /// # Errors
    ///
    /// [`Error::TokenRefused`](crate::Error::TokenRefused) for any other token, and
    /// [`Error::Forbidden`](crate::Error::Forbidden) for one of another realm.
    pub async fn service_caller(&self, token: &Token) -> Result<ServiceCaller> {
        let identity = self.0.authentication.service(token).await?;
        let stack = self.0.stack.clone();
        Ok(ServiceCaller { identity, stack })
    }

    /// Serves a readiness probe: the server answers, takes our key, and there are signing keys to
    /// verify callers with. The error says what is wrong.
    ///
    /// It takes at most 3 seconds, and its answer is kept for 2, so any number of probes cost the
    /// server little. It does not wait behind users' calls, and a rate limit does not fail it.
    /// Redis is left out, since without it answers are only slower.
    ///
    /// ```
    /// # use sentinel_auth::*; use sentinel_mock::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let server = MockServer::start(&MockBackend::new()).await.unwrap();
    /// let sentinel = Sentinel::builder(server.url(), "docs", "sk_wrong").build()?;
    ///
    /// let error = sentinel.ready().await.unwrap_err();
    /// assert_eq!(error.code(), "service_key_refused");
    /// # Ok(()) }
    /// ```
    pub async fn ready(&self) -> Result<()> {
        self.0.readiness.answer().await
    }

    /// Drops a resource's cached decisions and its type's lists.
    pub fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid) {
        if let Err(error) = self.0.stack.require_known(resource_type) {
            tracing::warn!(target: "sentinel_auth", %error, "invalidate_resource drops nothing");
        }

        for cache in &self.0.stack.caches {
            cache.invalidate_resource(resource_type, resource_id);
        }
    }

    /// Drops all that is kept for a token. Call it on logout.
    ///
    /// With `auto_resolve`, that includes this instance's authz tokens for the user whom a
    /// provider's token names, and what was cached for those.
    pub fn invalidate_token(&self, token: &Token) {
        let resolver = self.0.authentication.auto_resolver.as_ref();
        let grants = resolver.map(|resolver| resolver.forget(token));
        self.0.machine_tokens.forget(token);

        for cache in &self.0.stack.caches {
            for token in grants.iter().flatten().chain([token]) {
                cache.invalidate_token(token);
            }
        }
    }

    /// Drops all that is cached, and this instance's machine token and `auto_resolve` tokens.
    pub fn invalidate_all(&self) {
        if let Some(resolver) = &self.0.authentication.auto_resolver {
            resolver.forget_all();
        }
        self.0.machine_tokens.forget_all();

        for cache in &self.0.stack.caches {
            cache.invalidate_all();
        }
    }

    /// The cache's hits, misses and evictions. All are zero without a cache.
    pub fn cache_stats(&self) -> CacheStats {
        // A cache that only announces writes may stand on top of one that is in use.
        let mut outermost_first = self.0.stack.caches.iter().rev().map(|cache| cache.stats());
        outermost_first
            .find(|stats| *stats != CacheStats::default())
            .unwrap_or_default()
    }

    /// Whether reads use a cache just now. They do not while its Redis is out of reach.
    pub fn is_caching(&self) -> bool {
        self.0.stack.caches.iter().any(|cache| cache.is_caching())
    }

    /// Announces the last writes, and frees connections and tasks. Call it when requests have
    /// drained: later calls that need the server or the cache, on any clone, fail with
    /// [`Error::Closed`](crate::Error::Closed). Verifying a token with known keys still works.
    pub async fn close(&self) {
        self.0.machine_tokens.close();
        self.permissions().close().await;
        self.0.readiness.forget();
    }

    pub(crate) fn backfill_per_minute(&self) -> usize {
        self.0.backfill_per_minute
    }

    #[cfg(feature = "tower")]
    pub(crate) fn stack(&self) -> &Arc<Stack> {
        &self.0.stack
    }

    /// Whether a caller with this stack was verified by this client, with its settings.
    #[cfg(feature = "tower")]
    pub(crate) fn has_stack(&self, stack: &Arc<Stack>) -> bool {
        Arc::ptr_eq(&self.0.stack, stack)
    }

    #[cfg(feature = "tower")]
    pub(crate) fn authentication(&self) -> &Authentication {
        &self.0.authentication
    }
}

impl fmt::Debug for Sentinel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sentinel")
            .field("caches", &self.0.stack.caches)
            .finish_non_exhaustive()
    }
}
