//! The client that an application holds.

use std::{fmt, sync::Arc};

use sentinel_cache::{CacheStats, CachedBackend};
use sentinel_core::{Authenticator, Credentials, Error, PermissionClient, Result, Token, Uuid};

use crate::Caller;

/// A Sentinel client. Make one at start-up; clones are cheap and share everything.
///
/// The cache's controls work whether or not the settings turn the cache on.
#[derive(Clone)]
pub struct Sentinel(Arc<Layers>);

struct Layers {
    permissions: PermissionClient,
    fresh: PermissionClient,
    cache: Option<CachedBackend<PermissionClient>>,
    authenticator: Option<Arc<dyn Authenticator>>,
}

impl Sentinel {
    pub(crate) fn uncached(
        permissions: PermissionClient,
        authenticator: Option<Arc<dyn Authenticator>>,
    ) -> Self {
        let fresh = permissions.clone();
        Self(Arc::new(Layers {
            permissions,
            fresh,
            cache: None,
            authenticator,
        }))
    }

    pub(crate) fn cached(
        cache: CachedBackend<PermissionClient>,
        authenticator: Option<Arc<dyn Authenticator>>,
    ) -> Self {
        let (permissions, fresh) = (Arc::new(cache.clone()), Arc::new(cache.fresh()));
        Self(Arc::new(Layers {
            permissions,
            fresh,
            cache: Some(cache),
            authenticator,
        }))
    }

    /// The one shared permission client.
    #[inline]
    pub fn permissions(&self) -> &PermissionClient {
        &self.0.permissions
    }

    /// The same client, with reads that always ask the server. Use it before a sensitive action.
    pub fn fresh(&self) -> &PermissionClient {
        &self.0.fresh
    }

    /// Verifies a caller's credentials, locally.
    ///
    /// **This cannot see that a token was revoked**, while a permission check that reaches the
    /// server can.
    ///
    /// # Errors
    ///
    /// Those of [`Authenticator::authenticate`], and [`Error::Config`] if there is nothing to verify
    /// with: no [`authenticator`](crate::SentinelBuilder::authenticator), and either no feature
    /// `verify` or a backend of your own.
    pub async fn authenticate(&self, credentials: &Credentials) -> Result<Caller> {
        let authenticator = self.0.authenticator.as_ref().ok_or_else(|| {
            Error::config(
                "tokens cannot be verified: over HTTP, turn on the feature `verify`; around \
                 another backend, call `SentinelBuilder::authenticator`",
            )
        })?;
        Ok(Caller::new(
            self,
            authenticator.authenticate(credentials).await?,
        ))
    }

    /// Drops a resource's cached decisions and its type's lists.
    pub fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid) {
        self.0
            .cache
            .iter()
            .for_each(|cache| cache.invalidate_resource(resource_type, resource_id));
    }

    /// Drops all that was cached for a token. Call it on logout.
    pub fn invalidate_token(&self, token: &Token) {
        self.0
            .cache
            .iter()
            .for_each(|cache| cache.invalidate_token(token));
    }

    /// Drops all that is cached.
    pub fn invalidate_all(&self) {
        self.0.cache.iter().for_each(CachedBackend::invalidate_all);
    }

    /// The cache's hits, misses and evictions. All are zero without a cache.
    pub fn cache_stats(&self) -> CacheStats {
        self.0
            .cache
            .as_ref()
            .map(CachedBackend::stats)
            .unwrap_or_default()
    }

    /// Whether reads use a cache just now. They do not while its Redis is out of reach.
    pub fn is_caching(&self) -> bool {
        self.0.cache.as_ref().is_some_and(CachedBackend::is_caching)
    }

    /// Announces the last writes, and frees connections and tasks. Call it when requests have
    /// drained: later calls, on any clone, fail with [`Error::Closed`].
    pub async fn close(&self) {
        self.0.permissions.close().await;
    }
}

impl fmt::Debug for Sentinel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sentinel")
            .field("cache", &self.0.cache)
            .finish_non_exhaustive()
    }
}
