//! What a `Sentinel` and all its callers share.

use std::sync::Arc;

use sentinel_cache::CachedBackend;
use sentinel_core::PermissionClient;

use crate::long_lists::LongLists;

pub(crate) struct Stack {
    pub(crate) permissions: PermissionClient,
    /// The same, with reads that always ask the server.
    pub(crate) fresh: PermissionClient,
    pub(crate) cache: Option<CachedBackend<PermissionClient>>,
    pub(crate) long_lists: LongLists,
}

impl Stack {
    pub(crate) fn uncached(backend: PermissionClient) -> Self {
        Self {
            permissions: backend.clone(),
            fresh: backend,
            cache: None,
            long_lists: LongLists::new(),
        }
    }

    pub(crate) fn cached(cache: CachedBackend<PermissionClient>) -> Self {
        Self {
            permissions: Arc::new(cache.clone()),
            fresh: Arc::new(cache.fresh()),
            cache: Some(cache),
            long_lists: LongLists::new(),
        }
    }
}
