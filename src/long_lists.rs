//! Which users see too much for one list, so that their pages do not keep asking for one.

use std::time::Duration;

use cached::ShardedLruCache;
use sentinel_core::{Action, Identity, UserId, WorkspaceId};
use tokio::time::Instant;

/// The least recently used makes way.
const CAPACITY: usize = 4096;
/// After this a list is tried again, since it may have shrunk.
const LIFETIME: Duration = Duration::from_secs(10 * 60);

/// Until when each list counts as too long.
pub(crate) struct LongLists(ShardedLruCache<ListKey, Instant>);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    user: UserId,
    workspace: WorkspaceId,
    resource_type: String,
    action: Action,
}

impl ListKey {
    pub(crate) fn new(user: &Identity, resource_type: &str, action: Action) -> Self {
        Self {
            user: user.user_id,
            workspace: user.workspace_id,
            resource_type: resource_type.into(),
            action,
        }
    }
}

impl LongLists {
    pub(crate) fn new() -> Self {
        let lists = ShardedLruCache::builder().shards(1).max_size(CAPACITY);
        Self(lists.build().expect("the size is valid"))
    }

    pub(crate) fn contains(&self, key: &ListKey) -> bool {
        self.0.get(key).is_some_and(|until| Instant::now() < until)
    }

    pub(crate) fn insert(&self, key: ListKey) {
        self.0.set(key, Instant::now() + LIFETIME);
    }
}
