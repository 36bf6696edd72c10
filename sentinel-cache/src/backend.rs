//! The cache's handle, and its controls.

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use sentinel_core::{Error, Result, Token, Uuid};
use tokio::time::Instant;

#[cfg(feature = "redis")]
use crate::peers::Peers;
use crate::{
    change::{Change, Write},
    read_through::ReadThrough,
    stats::CacheStats,
};

/// A cache around any backend, for `can`, `check`, `accessible`, `check_action` and
/// `get_user_actions`. Clones share one cache.
///
/// - Once a write has returned, no later read gets an answer that was fetched before it.
/// - A write that is cancelled, or [may have been applied](Error::may_have_been_applied) though it
///   failed, keeps its resource out of the cache for the
///   [settle time](crate::CachedBackendBuilder::settle_time).
/// - No entry outlives the TTL or its token's `exp`. Denials are cached, and errors are not.
/// - Identical concurrent reads make one call.
/// - A kept list also answers checks of the ids in it, and a write drops only the lists that it
///   can change.
///
/// It cannot see changes made elsewhere, such as in Sentinel's admin panel, or that a token was
/// revoked. Those take up to the TTL to show; use [`fresh`](Self::fresh) where that matters.
pub struct CachedBackend<B> {
    pub(crate) shared: Arc<Shared<B>>,
    pub(crate) is_fresh: bool,
}

pub(crate) struct Shared<B> {
    pub(crate) inner: B,
    /// `None` for a TTL of zero.
    pub(crate) cache: Option<Arc<ReadThrough>>,
    /// Learnt from a result, if the backend does not tell.
    pub(crate) scope: OnceLock<String>,
    pub(crate) settle_time: Duration,
    pub(crate) is_closed: AtomicBool,
    #[cfg(feature = "redis")]
    pub(crate) peers: Option<Peers>,
}

impl<B> CachedBackend<B> {
    /// The backend beneath the cache. The cache does not see writes made through it.
    pub fn inner(&self) -> &B {
        &self.shared.inner
    }

    /// A handle whose reads always ask the backend, for use before a sensitive action.
    ///
    /// No later read with the same token contradicts a fresh answer with an older one. Other
    /// tokens' entries are dropped only if the answer shows that something has changed.
    #[must_use]
    pub fn fresh(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            is_fresh: true,
        }
    }

    /// Drops a resource's decisions and its type's lists, on every instance.
    pub fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid) {
        let change = Change::Resource {
            resource_type: resource_type.into(),
            id: resource_id,
            write: Write::Unknown,
        };
        self.invalidate(change, None);
    }

    /// Drops all that was cached for a token, on every instance. Call it on logout.
    pub fn invalidate_token(&self, token: &Token) {
        self.invalidate(Change::Token(token.fingerprint()), None);
    }

    /// Drops everything, on every instance.
    pub fn invalidate_all(&self) {
        self.invalidate(Change::Everything, None);
    }

    /// Hits, misses and evictions. Reads count only while the cache [is in use](Self::is_caching).
    pub fn stats(&self) -> CacheStats {
        match &self.shared.cache {
            Some(cache) => cache.stats(),
            None => CacheStats::default(),
        }
    }

    /// Whether reads use the cache: not with a TTL of zero, after `close`, or without Redis while
    /// it is configured.
    pub fn is_caching(&self) -> bool {
        matches!(self.cache(), Ok(Some(_)))
    }

    /// The cache, unless it must be bypassed.
    #[inline]
    pub(crate) fn cache(&self) -> Result<Option<&Arc<ReadThrough>>> {
        self.require_open()?;

        #[cfg(feature = "redis")]
        if let Some(peers) = &self.shared.peers
            && !peers.is_in_step()
        {
            return Ok(None);
        }
        Ok(self.shared.cache.as_ref())
    }

    #[inline]
    pub(crate) fn require_open(&self) -> Result<()> {
        if self.shared.is_closed.load(SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    pub(crate) fn invalidate(&self, change: Change, hold: Option<Instant>) {
        if let Some(cache) = &self.shared.cache {
            cache.answers.history.record(&change, hold);
        }

        #[cfg(feature = "redis")]
        if let Some(peers) = &self.shared.peers {
            peers.announce(change, hold);
        }
    }
}

impl<B> Clone for CachedBackend<B> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            is_fresh: self.is_fresh,
        }
    }
}

impl<B> fmt::Debug for CachedBackend<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedBackend")
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
