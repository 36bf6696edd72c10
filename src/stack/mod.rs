//! The backends that a `Sentinel` and all its callers share.

mod noting;
pub(crate) mod progress;

use std::sync::Arc;

use sentinel_core::{__private::CacheControls, PermissionClient, Result};

use crate::{page::LongLists, resource_types::ResourceTypes};
use noting::NotingBackend;

pub(crate) struct Stack {
    /// Its top notes each request's decision.
    pub(crate) permissions: PermissionClient,
    /// The same, with reads that always ask the server.
    pub(crate) fresh: PermissionClient,
    /// Innermost first, so that a cache which was just cleared cannot refill from one below it.
    pub(crate) caches: Vec<Arc<dyn CacheControls>>,
    /// Whether the backend at the bottom is one of ours, whose writes check their user.
    pub(crate) guards_writes: bool,
    /// Whether a user's decorator or backend is in it, whose `check` may deny what a list has.
    pub(crate) has_user_code: bool,
    /// What pages have learnt about the lists of all callers.
    pub(crate) long_lists: LongLists,
    /// The decorator of that setting, which is in `permissions` too.
    resource_types: Option<Arc<ResourceTypes>>,
}

impl Stack {
    /// Finds the SDK's own backends in `permissions`, whether the settings or the user put them
    /// there.
    pub(crate) fn new(
        permissions: PermissionClient,
        resource_types: Option<Arc<ResourceTypes>>,
    ) -> Self {
        let mut info = permissions.__stack_info();
        let guards_writes = info.guards_writes;

        // Our own decorator changes no answer.
        info.decorators -= usize::from(resource_types.is_some());
        let has_user_code = !info.is_server();

        let top = |is_fresh| NotingBackend {
            inner: permissions.clone(),
            guards_writes,
            is_fresh,
        };

        Self {
            permissions: Arc::new(top(false)),
            fresh: Arc::new(top(true)),
            caches: info.caches,
            guards_writes,
            has_user_code,
            long_lists: LongLists::new(),
            resource_types,
        }
    }

    /// For work that would send something before the type reaches the backend, or nothing at all.
    pub(crate) fn require_known(&self, resource_type: &str) -> Result<()> {
        match &self.resource_types {
            Some(types) => types.require(resource_type),
            None => Ok(()),
        }
    }
}
