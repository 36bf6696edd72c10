//! `get_user_actions`.

use std::{collections::BTreeSet, iter::once};

use sentinel_core::{PermissionBackend, Result, Token, WorkspaceId};

use super::Read;
use crate::{
    backend::{CachedBackend, FlightsOf, InFlight},
    cache::Cache,
    kept::Stamp,
    key::{ActionsKey, Topic},
    store::ActionNames,
};

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    pub(crate) async fn read_actions(
        &self,
        token: &Token,
        workspace: WorkspaceId,
    ) -> Result<Vec<String>> {
        let key = ActionsKey {
            token: token.fingerprint(),
            workspace,
        };
        if let Some(names) = self.look_up(token, |cache| key.look_up(cache, token))? {
            return Ok(names.to_vec());
        }

        let ask = async move |backend: Self, token: Token| {
            let names = backend.inner().get_user_actions(&token, workspace);
            Ok(names.await?.into())
        };
        Ok(Box::pin(self.fetch(token, key, ask)).await?.to_vec())
    }
}

impl Read for ActionsKey {
    type Answer = ActionNames;

    fn flights(all: &InFlight) -> &FlightsOf<Self, ActionNames> {
        &all.actions
    }

    fn topics(&self) -> impl Iterator<Item = Topic> {
        once(Topic::Actions(self.workspace))
    }

    fn look_up(&self, cache: &Cache, token: &Token) -> Option<ActionNames> {
        cache.invalidator.open(token, cache.store.actions(self)?)
    }

    fn save(&self, cache: &Cache, token: &Token, names: &ActionNames, stamp: Stamp) {
        let topic = Topic::Actions(self.workspace);

        if cache.invalidator.is_current(token, stamp, topic) {
            cache.store.save_actions(*self, names.clone(), stamp);
        }

        let has_more = |kept: ActionNames| !set_of(&kept).is_subset(&set_of(names));
        if self.look_up(cache, token).is_some_and(has_more) {
            cache.invalidator.invalidate_for_user(token, topic);
        }
    }
}

fn set_of(names: &[String]) -> BTreeSet<&String> {
    names.iter().collect()
}
