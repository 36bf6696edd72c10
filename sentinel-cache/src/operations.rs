//! The cache as a [`PermissionBackend`].

use std::{
    slice,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use async_trait::async_trait;
use indexmap::IndexMap;
use sentinel_core::{
    Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl, Error, Grantee, Group,
    GroupId, GroupMember, PermissionBackend, PermissionCheck, PermissionResult, RegisteredAction,
    ResourceAcl, Result, SignIn, Token, UserId, UserWorkspaces, Uuid, Visibility, WorkspaceId,
    WorkspaceMember, validate,
};
use tokio::time::Instant;

use crate::{
    backend::{CachedBackend, Shared},
    key::{Answer, Key, Question},
    ledger::Change,
    read_through::ReadThrough,
};

/// Where the decision for one item of a `check` comes from.
enum Source {
    Cached(bool),
    /// Its position among the items that are fetched.
    Fetched(usize),
}

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    /// The answer to one question, from the cache if it may be used and has it.
    async fn read(&self, token: &Token, question: Question) -> Result<Answer> {
        let key = Key::new(token, question);

        if let Some(cache) = self.cache()?
            && let Some(answer) = self.look_up(cache, &key)
        {
            return Ok(answer);
        }
        // Boxed, so that a hit allocates only a small future.
        Box::pin(self.fetch_one(token, key)).await
    }

    fn look_up(&self, cache: &ReadThrough, key: &Key) -> Option<Answer> {
        // After a fresh read, no later one may contradict it with an older answer.
        if self.is_fresh {
            cache.ledger.forget_target(key);
        }
        cache.look_up(key)
    }

    async fn fetch_one(&self, token: &Token, key: Key) -> Result<Answer> {
        key.question.validate()?;

        let shared = self.shared.clone();
        let user = token.clone();
        let question = key.question.clone();
        let ask = async move { Ok(vec![shared.ask(&user, question).await?]) };

        Ok(self.fetch(token, [key].into(), ask).await?.remove(0))
    }

    async fn fetch_checks(
        &self,
        token: &Token,
        missing: IndexMap<Key, PermissionCheck>,
    ) -> Result<Vec<Answer>> {
        if missing.is_empty() {
            return Ok(Vec::new());
        }
        let (keys, checks): (Vec<_>, Vec<_>) = missing.into_iter().unzip();

        let shared = self.shared.clone();
        let user = token.clone();
        let ask = async move { shared.ask_checks(&user, &checks).await };

        self.fetch(token, keys.into(), ask).await
    }

    /// Gets the answers that the cache lacks, through it unless it must be bypassed.
    async fn fetch(
        &self,
        token: &Token,
        keys: Arc<[Key]>,
        ask: impl Future<Output = Result<Vec<Answer>>> + Send + 'static,
    ) -> Result<Vec<Answer>> {
        match self.cache()? {
            Some(cache) => cache.fetch(token, keys, ask).await,
            None => self.pass(Some(token), ask).await,
        }
    }

    /// Results name their service. A backend that does not tell its scope shows it in a result.
    async fn learn_scope(&self, token: &Token, checks: &[PermissionCheck]) -> Result<&str> {
        if self.scope().is_none()
            && let Some(own) = checks.iter().find(|check| check.service_name.is_none())
        {
            let ask = self.shared.ask_checks(token, slice::from_ref(own));
            self.pass(Some(token), ask).await?;
        }
        Ok(self.scope().unwrap_or_default())
    }

    /// A call that is not cached.
    async fn pass<T>(
        &self,
        token: Option<&Token>,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.require_open()?;
        let outcome = call.await;

        if let Err(error) = &outcome
            && let Some(token) = token
            && let Some(cache) = &self.shared.cache
        {
            cache.note_error(token, error);
        }
        outcome
    }

    async fn write<T>(
        &self,
        token: Option<&Token>,
        kind: &str,
        id: Uuid,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        validate::resource_type(kind)?;
        self.require_open()?;

        let mut guard = WriteGuard {
            backend: self,
            kind,
            id,
            may_land_later: true,
        };
        let outcome = self.pass(token, call).await;

        guard.may_land_later = outcome.as_ref().is_err_and(Error::may_have_been_applied);
        outcome
    }
}

impl<B: PermissionBackend> Shared<B> {
    async fn ask(&self, token: &Token, question: Question) -> Result<Answer> {
        let inner = &self.inner;

        Ok(match question {
            Question::Can {
                kind, id, action, ..
            } => Answer::Decision(inner.can(token, &kind, id, action).await?),
            Question::Accessible {
                kind,
                action,
                workspace,
                limit,
            } => {
                let list = inner.accessible(token, &kind, action, workspace, limit);
                Answer::Resources(list.await?)
            }
            Question::CheckAction { action, workspace } => {
                Answer::Decision(inner.check_action(token, &action, workspace).await?)
            }
            Question::UserActions { workspace } => {
                Answer::Actions(inner.get_user_actions(token, workspace).await?.into())
            }
        })
    }

    /// Asks the backend, and holds it to one result for each check, in order.
    async fn ask_checks(&self, token: &Token, checks: &[PermissionCheck]) -> Result<Vec<Answer>> {
        let results = self.inner.check(token, checks).await?;
        PermissionResult::require_answers(&results, checks)?;

        if let Some(own) = checks.iter().position(|check| check.service_name.is_none()) {
            self.scope.get_or_init(|| results[own].service_name.clone());
        }

        let decisions = results.iter().map(|result| result.allowed);
        Ok(decisions.map(Answer::Decision).collect())
    }
}

/// A write under way. It invalidates when dropped, so also when it is cancelled or panics.
struct WriteGuard<'a, B> {
    backend: &'a CachedBackend<B>,
    kind: &'a str,
    id: Uuid,
    may_land_later: bool,
}

impl<B> Drop for WriteGuard<'_, B> {
    fn drop(&mut self) {
        let settled = Instant::now() + self.backend.shared.settle_time;
        let hold = self.may_land_later.then_some(settled);

        let change = Change::Resource(self.kind.into(), self.id);
        self.backend.invalidate(change, hold);
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl<B: PermissionBackend + 'static> PermissionBackend for CachedBackend<B> {
    async fn can(&self, token: &Token, kind: &str, id: Uuid, action: Action) -> Result<bool> {
        let question = Question::Can {
            service: None,
            kind: kind.into(),
            id,
            action,
        };
        Ok(self.read(token, question).await?.decision())
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;
        let Some(cache) = self.cache()? else {
            let call = self.inner().check(token, checks);
            return self.pass(Some(token), call).await;
        };

        let mut sources = Vec::with_capacity(checks.len());
        let mut missing = IndexMap::new();
        for check in checks {
            // A check that names our own scope is the same as one that names none.
            let mut check = check.clone();
            check
                .service_name
                .take_if(|name| Some(name.as_str()) == self.scope());

            let key = Key::of_check(token, &check);
            sources.push(match self.look_up(cache, &key) {
                Some(answer) => Source::Cached(answer.decision()),
                None => Source::Fetched(missing.insert_full(key, check).0),
            });
        }

        let fetched = self.fetch_checks(token, missing).await?;
        let scope = self.learn_scope(token, checks).await?;

        let result = |(check, source): (&PermissionCheck, Source)| match source {
            Source::Cached(allowed) => check.answer(scope, allowed),
            Source::Fetched(position) => check.answer(scope, fetched[position].decision()),
        };
        Ok(checks.iter().zip(sources).map(result).collect())
    }

    async fn accessible(
        &self,
        token: &Token,
        kind: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let question = Question::Accessible {
            kind: kind.into(),
            action,
            workspace,
            limit,
        };
        Ok(self.read(token, question).await?.resources())
    }

    async fn register_resource(
        &self,
        kind: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let inner = self.inner();
        let call = inner.register_resource(kind, id, workspace, owner, visibility);
        self.write(None, kind, id, call).await
    }

    async fn deregister_resource(&self, kind: &str, id: Uuid) -> Result<()> {
        let call = self.inner().deregister_resource(kind, id);
        self.write(None, kind, id, call).await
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
        self.write(Some(token), kind, id, call).await
    }

    async fn unshare(&self, token: &Token, kind: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        let call = self.inner().unshare(token, kind, id, grantee);
        self.write(Some(token), kind, id, call).await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = self.inner().update_visibility(token, kind, id, visibility);
        self.write(Some(token), kind, id, call).await
    }

    async fn get_resource_acl(&self, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        let call = self.inner().get_resource_acl(kind, id);
        self.pass(None, call).await
    }

    async fn get_enriched_resource_acl(&self, kind: &str, id: Uuid) -> Result<EnrichedResourceAcl> {
        let call = self.inner().get_enriched_resource_acl(kind, id);
        self.pass(None, call).await
    }

    async fn search_workspace_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>> {
        let inner = self.inner();
        let call = inner.search_workspace_members(token, workspace, query, limit);
        self.pass(Some(token), call).await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let call = self.inner().list_groups(token, workspace);
        self.pass(Some(token), call).await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let call = self.inner().get_group_members(token, workspace, group);
        self.pass(Some(token), call).await
    }

    /// Registering gives nobody an action and takes none away, so it drops nothing.
    async fn register_actions(
        &self,
        actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        let call = self.inner().register_actions(actions);
        self.pass(None, call).await
    }

    async fn check_action(
        &self,
        token: &Token,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<bool> {
        let question = Question::CheckAction {
            action: action.into(),
            workspace,
        };
        Ok(self.read(token, question).await?.decision())
    }

    async fn get_user_actions(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<String>> {
        let question = Question::UserActions { workspace };
        Ok(self.read(token, question).await?.actions())
    }

    async fn resolve_workspaces(&self, sign_in: &SignIn) -> Result<UserWorkspaces> {
        let call = self.inner().resolve_workspaces(sign_in);
        self.pass(None, call).await
    }

    async fn resolve(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<AuthzGrant> {
        let call = self.inner().resolve(sign_in, workspace);
        self.pass(None, call).await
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
