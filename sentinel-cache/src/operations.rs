//! The cache as a [`PermissionBackend`].

use std::sync::{Arc, atomic::Ordering::SeqCst};

use async_trait::async_trait;
use indexmap::IndexSet;
use sentinel_core::{
    Accessible, Action, EnrichedResourceAcl, Grantee, Group, GroupId, GroupMember,
    PermissionBackend, PermissionCheck, PermissionResult, ResourceAcl, Result, Token, UserId, Uuid,
    Visibility, WorkspaceId, WorkspaceMember, validate,
};
use tokio::time::Instant;

use crate::{
    CachedBackend,
    backend::Shared,
    cache::Cache,
    key::{DecisionKey, Key, ListKey},
    ledger::Change,
};

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    /// The cache to look `key` up in. For a fresh handle, it then has no older answer.
    #[inline]
    fn cache_for(&self, key: &impl Key) -> Result<Option<&Cache>> {
        let cache = self.cache()?.map(Arc::as_ref);
        Ok(cache.inspect(|cache| self.refresh(cache, key)))
    }

    #[inline]
    fn refresh(&self, cache: &Cache, key: &impl Key) {
        if self.is_fresh {
            cache.distrust(key);
        }
    }

    /// Gets the answers that the cache lacks, through it unless it must be bypassed.
    async fn fetch<K: Key>(
        &self,
        token: &Token,
        keys: Arc<[K]>,
        read: impl Future<Output = Result<Vec<K::Answer>>> + Send + 'static,
    ) -> Result<Vec<K::Answer>> {
        match self.cache()? {
            Some(cache) => cache.fetch(token, keys, read).await,
            None => self.pass(Some(token), read).await,
        }
    }

    /// A call that is not cached.
    async fn pass<T>(
        &self,
        token: Option<&Token>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.require_open()?;
        let outcome = call.await;
        if let (Some(cache), Some(token), Err(error)) = (&self.shared.cache, token, &outcome) {
            cache.note_error(token, error);
        }
        outcome
    }

    async fn write<T>(
        &self,
        token: Option<&Token>,
        (kind, id): (&str, Uuid),
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        validate::resource_type(kind)?;
        self.require_open()?;
        let mut write = Write {
            backend: self,
            kind,
            id,
            is_confirmed: false,
        };
        let outcome = self.pass(token, call).await;
        write.is_confirmed = outcome.is_ok();
        outcome
    }

    async fn fetch_decision(&self, token: &Token, key: DecisionKey) -> Result<bool> {
        validate::resource_type(&key.kind)?;
        let (shared, user, keys) = (self.shared.clone(), token.clone(), [key.clone()].into());
        let read = async move {
            Ok(vec![
                shared
                    .inner
                    .can(&user, &key.kind, key.id, key.action)
                    .await?,
            ])
        };
        Ok(self.fetch(token, keys, read).await?[0])
    }

    async fn fetch_list(&self, token: &Token, key: ListKey) -> Result<Accessible> {
        validate::resource_type(&key.kind)?;
        validate::list_limit(key.limit)?;
        let (shared, user, keys) = (self.shared.clone(), token.clone(), [key.clone()].into());
        let read = async move {
            let ListKey {
                kind,
                action,
                workspace,
                limit,
                ..
            } = key;
            Ok(vec![
                shared
                    .inner
                    .accessible(&user, &kind, action, workspace, limit)
                    .await?,
            ])
        };
        Ok(self.fetch(token, keys, read).await?.remove(0))
    }
}

impl<B: PermissionBackend> Shared<B> {
    /// Asks the backend, and holds it to one result for each check, in order.
    async fn decide(&self, token: &Token, checks: &[PermissionCheck]) -> Result<Vec<bool>> {
        let results = self.inner.check(token, checks).await?;
        PermissionResult::require_answers(&results, checks)?;
        if let Some((own, _)) = results
            .iter()
            .zip(checks)
            .find(|(_, c)| c.service_name.is_none())
        {
            self.scope.get_or_init(|| own.service_name.clone());
        }
        Ok(results.iter().map(|result| result.allowed).collect())
    }
}

/// A write under way. It invalidates when dropped, so also when it is cancelled or panics.
struct Write<'a, B> {
    backend: &'a CachedBackend<B>,
    kind: &'a str,
    id: Uuid,
    /// Even a refusal leaves the outcome open: an earlier attempt may be on its way.
    is_confirmed: bool,
}

impl<B> Drop for Write<'_, B> {
    fn drop(&mut self) {
        let hold = (!self.is_confirmed).then(|| Instant::now() + self.backend.shared.settle_time);
        self.backend
            .invalidate(Change::Resource(self.kind.into(), self.id), hold);
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl<B: PermissionBackend + 'static> PermissionBackend for CachedBackend<B> {
    async fn can(&self, token: &Token, kind: &str, id: Uuid, action: Action) -> Result<bool> {
        let (token_key, kind) = (token.fingerprint(), kind.into());
        let key = DecisionKey {
            token: token_key,
            service: None,
            kind,
            id,
            action,
        };
        match self.cache_for(&key)?.and_then(|cache| cache.decision(&key)) {
            Some(allowed) => Ok(allowed),
            // Boxed, so that a hit allocates only a small future.
            None => Box::pin(self.fetch_decision(token, key)).await,
        }
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;
        let Some(cache) = self.cache()? else {
            return self
                .pass(Some(token), self.inner().check(token, checks))
                .await;
        };
        let (scope, mut missing) = (self.scope(), IndexSet::new());
        // For each check, its cached answer or its place among the missing.
        let places = Vec::from_iter(checks.iter().map(|check| {
            let key = DecisionKey::of(check, token.fingerprint(), scope);
            self.refresh(cache, &key);
            cache
                .decision(&key)
                .ok_or_else(|| missing.insert_full(key).0)
        }));
        let mut fetched = Vec::new();
        if !missing.is_empty() {
            let asked = Vec::from_iter(missing.iter().map(DecisionKey::to_check));
            let (shared, user) = (self.shared.clone(), token.clone());
            let read = async move { shared.decide(&user, &asked).await };
            fetched = self
                .fetch(token, missing.into_iter().collect(), read)
                .await?;
        }
        // Results name their service. A backend that does not tell its scope shows it in a result.
        if let (None, Some(own)) = (
            self.scope(),
            checks.iter().find(|c| c.service_name.is_none()),
        ) {
            self.pass(
                Some(token),
                self.shared.decide(token, std::slice::from_ref(own)),
            )
            .await?;
        }
        let scope = self.scope().unwrap_or_default();
        let decisions = places
            .into_iter()
            .map(|place| place.unwrap_or_else(|at| fetched[at]));
        Ok(checks
            .iter()
            .zip(decisions)
            .map(|(check, allowed)| check.answer(scope, allowed))
            .collect())
    }

    async fn accessible(
        &self,
        token: &Token,
        kind: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let key = ListKey {
            token: token.fingerprint(),
            kind: kind.into(),
            action,
            workspace,
            limit,
        };
        match self.cache_for(&key)?.and_then(|cache| cache.list(&key)) {
            Some(list) => Ok(list),
            None => Box::pin(self.fetch_list(token, key)).await,
        }
    }

    async fn register_resource(
        &self,
        kind: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = self
            .inner()
            .register_resource(kind, id, workspace, owner, visibility);
        self.write(None, (kind, id), call).await
    }

    async fn deregister_resource(&self, kind: &str, id: Uuid) -> Result<()> {
        self.write(None, (kind, id), self.inner().deregister_resource(kind, id))
            .await
    }

    async fn share(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let call = self.inner().share(token, kind, id, grantee, permission);
        self.write(Some(token), (kind, id), call).await
    }

    async fn unshare(&self, token: &Token, kind: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        self.write(
            Some(token),
            (kind, id),
            self.inner().unshare(token, kind, id, grantee),
        )
        .await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = self.inner().update_visibility(token, kind, id, visibility);
        self.write(Some(token), (kind, id), call).await
    }

    async fn get_resource_acl(&self, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        self.pass(None, self.inner().get_resource_acl(kind, id))
            .await
    }

    async fn get_enriched_resource_acl(&self, kind: &str, id: Uuid) -> Result<EnrichedResourceAcl> {
        self.pass(None, self.inner().get_enriched_resource_acl(kind, id))
            .await
    }

    async fn search_workspace_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>> {
        let call = self
            .inner()
            .search_workspace_members(token, workspace, query, limit);
        self.pass(Some(token), call).await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        self.pass(Some(token), self.inner().list_groups(token, workspace))
            .await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        self.pass(
            Some(token),
            self.inner().get_group_members(token, workspace, group),
        )
        .await
    }

    async fn close(&self) {
        self.shared.is_closed.store(true, SeqCst);
        self.inner().close().await;
        #[cfg(feature = "redis")]
        if let Some(peers) = &self.shared.peers {
            peers.close().await;
        }
    }

    fn scope(&self) -> Option<&str> {
        self.shared.scope.get().map(String::as_str)
    }
}
