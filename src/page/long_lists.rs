//! Whose lists were lately too long for the largest limit, so that a page does not ask in vain.
//!
//! No id is remembered here. What is only chooses between two ways to the same page.

use std::time::Duration;

use cached::Cached;
use parking_lot::Mutex;
use sentinel_core::{
    __private::{Expiring, ExpiringMap},
    Action, UserId, WorkspaceId,
};

/// Beyond this many lists, the one that was least recently used is forgotten.
const CAPACITY: usize = 8192;
/// After this a list is tried again, since it may have shrunk.
const LIFETIME: Duration = Duration::from_secs(10 * 60);

pub(crate) struct LongLists(Mutex<ExpiringMap<ListKey, ()>>);

/// It names the user and not their role, since a wrong guess would cost them a scan of the database.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    pub(crate) user: UserId,
    pub(crate) workspace: WorkspaceId,
    pub(crate) resource_type: String,
    pub(crate) action: Action,
}

impl LongLists {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(ExpiringMap::new(CAPACITY)))
    }

    pub(crate) fn contains(&self, list: &ListKey) -> bool {
        self.0.lock().cache_get(list).is_some()
    }

    pub(crate) fn insert(&self, list: ListKey) {
        self.0.lock().cache_set(list, Expiring::new((), LIFETIME));
    }
}
