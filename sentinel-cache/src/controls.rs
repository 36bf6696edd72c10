//! All of a cache that does not depend on the type of its backend.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use sentinel_core::{__private::has_expired, Error, Result, Token, Uuid};
use tokio::time::Instant;

#[cfg(feature = "redis")]
use crate::peers::Peers;
use crate::{
    change::{Change, Write},
    read_through::ReadThrough,
    stats::CacheStats,
};

/// What `CachedBackend`'s methods of the same names do. A `Sentinel` holds these, too.
pub struct Controls {
    /// `None` for a TTL of zero.
    pub(crate) cache: Option<Arc<ReadThrough>>,
    pub(crate) is_closed: AtomicBool,
    #[cfg(feature = "redis")]
    pub(crate) peers: Option<Peers>,
}

impl Controls {
    /// Drops a resource's decisions and its type's lists, on every instance.
    pub fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid) {
        let change = Change::Resource {
            resource_type: resource_type.into(),
            id: resource_id,
            write: Write::Unknown,
        };
        self.invalidate(change, None);
    }

    /// Drops all that was cached for a token, on every instance.
    pub fn invalidate_token(&self, token: &Token) {
        self.invalidate(Change::Token(token.fingerprint()), None);
    }

    /// Drops everything, on every instance.
    pub fn invalidate_all(&self) {
        self.invalidate(Change::Everything, None);
    }

    /// Hits, misses and evictions.
    pub fn stats(&self) -> CacheStats {
        let stats = self.cache.as_ref().map(|cache| cache.stats());
        stats.unwrap_or_default()
    }

    /// Whether reads use the cache.
    pub fn is_caching(&self) -> bool {
        matches!(self.usable_cache(), Ok(Some(cache)) if !cache.answers.history.is_holding_all())
    }

    /// The cache, unless it must be bypassed.
    #[inline]
    pub(crate) fn usable_cache(&self) -> Result<Option<&Arc<ReadThrough>>> {
        self.require_open()?;

        #[cfg(feature = "redis")]
        if let Some(peers) = &self.peers
            && !peers.is_in_step()
        {
            return Ok(None);
        }
        Ok(self.cache.as_ref())
    }

    #[inline]
    pub(crate) fn require_open(&self) -> Result<()> {
        if self.is_closed.load(SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    pub(crate) fn invalidate(&self, change: Change, hold: Option<Instant>) {
        if let Some(cache) = &self.cache {
            cache.answers.history.record(&change, hold);
        }

        self.announce(change, hold);
    }

    /// Stops serving a token that the server refused.
    pub(crate) fn note_refusal(&self, token: &Token) {
        let Some(cache) = &self.cache else {
            return;
        };
        let change = Change::Token(token.fingerprint());
        cache.answers.history.record(&change, None);

        // Others drop an expired token's answers by themselves, and a forged one never had any.
        if cache.answers.store.tokens.remove(token.fingerprint())
            && !has_expired(token.expires_at())
        {
            self.announce(change, None);
        }
    }

    /// Tells the other instances, if there are any.
    #[cfg_attr(
        not(feature = "redis"),
        expect(unused_variables, reason = "nobody listens")
    )]
    pub(crate) fn announce(&self, change: Change, hold: Option<Instant>) {
        #[cfg(feature = "redis")]
        if let Some(peers) = &self.peers {
            peers.announce(change, hold);
        }
    }
}

impl fmt::Debug for Controls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt(f)
    }
}
