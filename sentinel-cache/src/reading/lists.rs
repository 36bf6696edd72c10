//! `accessible`.
//!
//! A kept list has two uses. It answers `accessible` again, until a write may have changed it. And
//! it proves each id in it, until that one resource is written to, which `decisions` makes use of.

use std::iter::once;

use sentinel_core::{Accessible, Action, PermissionBackend, Result, Token, WorkspaceId, validate};

use super::Read;
use crate::{
    backend::{CachedBackend, FlightsOf, InFlight},
    cache::Cache,
    kept::Stamp,
    key::{ListFamily, ListKey, Topic},
};

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    pub(crate) async fn read_list(
        &self,
        token: &Token,
        resource_type: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let key = ListKey {
            family: ListFamily {
                token: token.fingerprint(),
                resource_type: resource_type.into(),
            },
            action,
            workspace,
            limit,
        };
        if let Some(list) = self.look_up(token, |cache| key.look_up(cache, token))? {
            return Ok(list);
        }

        validate::resource_type(resource_type)?;
        validate::list_limit(limit)?;
        let owned_type = resource_type.to_owned();
        let ask = async move |backend: Self, token: Token| {
            let inner = backend.inner();
            inner
                .accessible(&token, &owned_type, action, workspace, limit)
                .await
        };
        Box::pin(self.fetch(token, key, ask)).await
    }
}

impl Read for ListKey {
    type Answer = Accessible;

    fn flights(all: &InFlight) -> &FlightsOf<Self, Accessible> {
        &all.lists
    }

    fn topics(&self) -> impl Iterator<Item = Topic> {
        once(self.topic())
    }

    fn look_up(&self, cache: &Cache, token: &Token) -> Option<Accessible> {
        let (list, _) = cache.invalidator.open(token, cache.store.list(self)?)?;
        Some(list)
    }

    /// A list that is already out of date is kept too, since it still proves most of its ids.
    fn save(&self, cache: &Cache, token: &Token, list: &Accessible, stamp: Stamp) {
        // A list that is too large to keep cannot overrule older decisions by being looked at.
        if !cache.store.save_list(self, list, stamp) {
            cache.invalidator.invalidate_for_user(token, self.topic());
        }
    }
}
