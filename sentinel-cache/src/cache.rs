//! All of a cache that does not depend on the type of its backend.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use sentinel_core::{__private::CacheControls, CacheStats, Error, Result, Token, Uuid};

#[cfg(feature = "redis")]
use crate::peers::Peers;
use crate::{
    invalidation::{Change, Invalidator, Write},
    stats::Counters,
    store::Store,
};

/// A `Sentinel` holds it too, for its controls.
pub(crate) struct Cache {
    pub(crate) invalidator: Arc<Invalidator>,
    pub(crate) store: Store,
    /// False unless the answers are known to be the server's, whose lists agree with its checks.
    pub(crate) lists_answer_checks: bool,
    pub(crate) counters: Counters,
    pub(crate) is_closed: AtomicBool,
    #[cfg(feature = "redis")]
    pub(crate) peers: Option<Peers>,
}

impl CacheControls for Cache {
    fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid) {
        self.invalidator.invalidate(Change::Resource {
            resource_type: resource_type.into(),
            id: resource_id,
            write: Write::Unknown,
            lists_in: None,
        });
    }

    fn invalidate_token(&self, token: &Token) {
        self.invalidator
            .invalidate(Change::Token(token.fingerprint()));
    }

    fn invalidate_all(&self) {
        self.invalidator.invalidate(Change::Everything);
    }

    fn stats(&self) -> CacheStats {
        self.counters
            .stats(&self.store.evictions, self.store.size())
    }

    fn is_caching(&self) -> bool {
        self.require_open().is_ok() && self.is_usable() && !self.invalidator.is_holding_all()
    }
}

impl Cache {
    /// False while the cache must be bypassed.
    #[inline]
    pub(crate) fn is_usable(&self) -> bool {
        #[cfg(feature = "redis")]
        if self.peers.as_ref().is_some_and(|peers| !peers.is_in_step()) {
            return false;
        }
        !self.invalidator.options.ttl.is_zero()
    }

    #[inline]
    pub(crate) fn require_open(&self) -> Result<()> {
        if self.is_closed.load(SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    /// Makes a call to the backend, and reports a token that it refuses.
    pub(crate) async fn pass<T>(
        &self,
        token: Option<&Token>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.require_open()?;
        let outcome = call.await;

        if let (Err(Error::TokenRefused { .. }), Some(token)) = (&outcome, token) {
            self.invalidator.invalidate_refused(token);
        }
        outcome
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt(f)
    }
}
