//! `accessible`, and what its replies teach about how long lists are.
//!
//! Only lengths are remembered, and they only choose between two ways to the same answer.

use std::time::Duration;

use cached::ShardedLruCache;
use reqwest::Method;
use sentinel_core::{Accessible, Action, Result, Role, Token, Uuid, WorkspaceId};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{cost::Cost, operation::Operation, request::Request, server::Server};

/// How many lengths are remembered. The least recently used makes way.
const MAX_LENGTHS: usize = 4096;
/// After this a list is tried again, since it may have shrunk.
const LENGTH_LIFETIME: Duration = Duration::from_secs(10 * 60);
const FAILURE_LIFETIME: Duration = Duration::from_secs(60);
/// What a list of unknown length is taken to hold, for its cost.
const TYPICAL_LENGTH: usize = 500;

/// What a list is of. Users with one role in one workspace tend to have lists of like length.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    pub(crate) workspace: WorkspaceId,
    pub(crate) kind: String,
    pub(crate) action: Action,
    pub(crate) role: Option<Role>,
}

#[derive(Clone, Copy)]
pub(crate) enum Length {
    Unknown,
    /// The last list had this many ids, or was cut off there.
    AtLeast(usize),
    /// The last list failed, where a check may work.
    Unavailable,
}

pub(crate) struct Lists {
    lengths: ShardedLruCache<ListKey, Remembered>,
}

#[derive(Clone)]
struct Remembered {
    length: Length,
    until: Instant,
}

#[derive(Serialize)]
struct ListBody<'a> {
    service_name: &'a str,
    resource_type: &'a str,
    action: Action,
    workspace_id: WorkspaceId,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<u32>,
}

#[derive(Deserialize)]
struct ListReply {
    resource_ids: Vec<Uuid>,
    has_full_access: bool,
}

impl ListKey {
    pub(crate) fn new(token: &Token, workspace: WorkspaceId, kind: &str, action: Action) -> Self {
        Self {
            workspace,
            kind: kind.into(),
            action,
            role: token.unverified_role(),
        }
    }
}

impl Lists {
    pub(crate) fn new() -> Self {
        let lengths = ShardedLruCache::builder().shards(1).max_size(MAX_LENGTHS);
        Self {
            lengths: lengths.build().expect("the size is valid"),
        }
    }

    pub(crate) async fn fetch(
        &self,
        server: &Server,
        operation: &Operation,
        token: &Token,
        key: &ListKey,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let body = ListBody {
            service_name: &server.scope,
            resource_type: &key.kind,
            action: key.action,
            workspace_id: key.workspace,
            limit,
        };
        let url = server.url.join(&["permissions", "accessible"]);
        let request = Request::read(Method::POST, url)
            .token(token)
            .json(&body)
            .cost(self.cost(key));

        let reply: ListReply = server.transport.send(operation, request).await?.json()?;
        let list = Accessible::new(reply.resource_ids, reply.has_full_access, limit);

        self.learn(key, &list);
        Ok(list)
    }

    pub(crate) fn length(&self, key: &ListKey) -> Length {
        match self.lengths.get(key) {
            Some(remembered) if Instant::now() < remembered.until => remembered.length,
            _ => Length::Unknown,
        }
    }

    pub(crate) fn mark_unavailable(&self, key: &ListKey) {
        self.remember(key, Length::Unavailable, FAILURE_LIFETIME);
    }

    fn cost(&self, key: &ListKey) -> Cost {
        match self.length(key) {
            Length::AtLeast(ids) => Cost::of_list(ids),
            Length::Unknown | Length::Unavailable => Cost::of_list(TYPICAL_LENGTH),
        }
    }

    fn learn(&self, key: &ListKey, list: &Accessible) {
        let ids = list.resource_ids().len();

        // A list that was cut short, or an admin's empty one, must not hide a longer length.
        let is_whole = !list.may_be_truncated() && (ids > 0 || !list.has_full_access());
        let is_news = match self.length(key) {
            Length::AtLeast(known) => is_whole || ids >= known,
            Length::Unknown | Length::Unavailable => true,
        };

        if is_news {
            self.remember(key, Length::AtLeast(ids), LENGTH_LIFETIME);
        }
    }

    fn remember(&self, key: &ListKey, length: Length, lifetime: Duration) {
        let until = Instant::now() + lifetime;
        self.lengths.set(key.clone(), Remembered { length, until });
    }
}
