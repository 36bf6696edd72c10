//! What a backend tells the layers above it about itself and all that is below it.

use std::{fmt::Debug, sync::Arc};

use crate::{CacheStats, Token, Uuid};

/// The default is that of a backend which is not the SDK's own, and of which nothing is known.
#[derive(Debug, Default)]
pub struct StackInfo {
    /// Whether the backend at the bottom is one of ours, whose writes check their user.
    pub guards_writes: bool,
    /// How many decorators there are. Each may change any call or answer.
    pub decorators: usize,
    /// Innermost first, so that a cache which was just cleared cannot refill from one below it.
    pub caches: Vec<Arc<dyn CacheControls>>,
}

/// What `CachedBackend`'s methods of the same names do, whatever the type of its backend.
pub trait CacheControls: Debug + Send + Sync {
    /// Drops a resource's decisions and its type's lists, on every instance.
    fn invalidate_resource(&self, resource_type: &str, resource_id: Uuid);

    /// Drops all that was cached for a token, on every instance.
    fn invalidate_token(&self, token: &Token);

    /// Drops everything, on every instance.
    fn invalidate_all(&self);

    /// Hits, misses and evictions.
    fn stats(&self) -> CacheStats;

    /// Whether reads use the cache.
    fn is_caching(&self) -> bool;
}

impl StackInfo {
    /// That of the HTTP backend and of the mock.
    pub fn of_server() -> Self {
        Self {
            guards_writes: true,
            ..Self::default()
        }
    }

    /// Whether its answers and errors are the server's own, so that its lists agree with its checks.
    /// A backend that is not ours may be a decorator in all but name.
    pub fn is_server(&self) -> bool {
        self.guards_writes && self.decorators == 0
    }
}
