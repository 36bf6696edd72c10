//! The cache's handle, and its controls.

use std::{
    borrow::Cow,
    fmt,
    sync::{Arc, OnceLock},
};

use sentinel_core::{__private::CacheControls, Accessible, CacheStats, Result, Token, Uuid};

use crate::{
    cache::Cache,
    flights::Flights,
    key::{ActionsKey, DecisionKeys, ListKey},
    store::ActionNames,
    writing::WriteReporter,
};

/// A cache around any backend, for `can`, `check`, `accessible`, `check_action` and
/// `get_user_actions`. Clones share one cache.
///
/// - Once a write has returned, no later read gets an answer that was fetched before it.
/// - A write that is cancelled, or [may have been applied](sentinel_core::Error::may_have_been_applied) though it
///   failed, keeps what it could change out of the cache for the
///   [settle time](crate::CachedBackendBuilder::settle_time).
/// - No entry outlives the TTL or its token's `exp`. Denials are cached, and errors are not.
/// - Identical concurrent reads make one call.
/// - A kept list also answers checks of the ids in it, and a write drops only the lists that it
///   can change. One with a user's token spares other workspaces' lists, however it ends.
///
/// A decorator below the cache, or a backend of your own, may deny what it lists, fail a write
/// that it has applied, or let a user write in another workspace. So over one of those, lists answer
/// no checks, every failed write counts as applied, and a user's write may drop any workspace's lists.
///
/// It cannot see changes made elsewhere, such as in Sentinel's admin panel, or that a token was
/// revoked. Those take up to the TTL to show; use [`Token::fresh`] where that matters.
pub struct CachedBackend<B> {
    pub(crate) shared: Arc<Shared<B>>,
    pub(crate) is_fresh: bool,
}

pub(crate) struct Shared<B> {
    pub(crate) inner: B,
    pub(crate) cache: Arc<Cache>,
    /// Learnt from a result, if the backend does not tell.
    pub(crate) scope: OnceLock<String>,
    pub(crate) writes: WriteReporter,
    pub(crate) in_flight: InFlight,
}

/// The reads in flight, with one table for each kind.
#[derive(Default)]
pub(crate) struct InFlight {
    pub(crate) decisions: FlightsOf<DecisionKeys, Vec<bool>>,
    pub(crate) lists: FlightsOf<ListKey, Accessible>,
    pub(crate) actions: FlightsOf<ActionsKey, ActionNames>,
}

pub(crate) type FlightsOf<Key, Answer> = Flights<Key, Result<Answer>>;

impl<B> Shared<B> {
    pub(crate) fn scope(&self) -> Option<&str> {
        self.scope.get().map(String::as_str)
    }
}

impl<B> CachedBackend<B> {
    /// The backend beneath the cache. The cache does not see writes made through it.
    pub fn inner(&self) -> &B {
        &self.shared.inner
    }

    /// A handle that makes every read with [`Token::fresh`], so that it asks the backend.
    ///
    /// A fresh answer voids what its user was told on the same topic, under any of their tokens.
    /// Other users keep their answers. It is not kept itself.
    #[must_use]
    pub fn fresh(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            is_fresh: true,
        }
    }

    /// Drops a resource's decisions and its type's lists, on every instance.
    pub fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid) {
        self.shared
            .cache
            .invalidate_resource(resource_type, resource_id);
    }

    /// Drops all that was cached for a token, on every instance. Call it on logout.
    pub fn invalidate_token(&self, token: &Token) {
        self.shared.cache.invalidate_token(token);
    }

    /// Drops everything, on every instance.
    pub fn invalidate_all(&self) {
        self.shared.cache.invalidate_all();
    }

    /// Hits, misses and evictions. Reads count only while the cache [is in use](Self::is_caching).
    pub fn stats(&self) -> CacheStats {
        self.shared.cache.stats()
    }

    /// Whether reads use the cache: not with a TTL of zero, after `close`, without Redis while it
    /// is configured, or while writes with an unknown outcome keep every check out.
    pub fn is_caching(&self) -> bool {
        self.shared.cache.is_caching()
    }

    /// The token as this handle reads with it.
    #[inline]
    pub(crate) fn marked<'a>(&self, token: &'a Token) -> Cow<'a, Token> {
        if self.is_fresh {
            return Cow::Owned(token.fresh());
        }
        Cow::Borrowed(token)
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
