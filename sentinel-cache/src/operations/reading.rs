//! The five reads that are cached.

use std::{iter::zip, slice, sync::Arc};

use indexmap::IndexMap;
use sentinel_core::{
    Accessible, Action, PermissionBackend, PermissionCheck, PermissionResult, Result, Token, Uuid,
    WorkspaceId, validate,
};

use crate::{
    backend::{CachedBackend, Shared},
    key::{About, ActionsKey, DecisionKey, ListFamily, ListKey},
    reads::{Answers, DecisionKeys, Read},
};

/// Where the decision for one item of a `check` comes from.
enum Decided {
    Cached(bool),
    /// Its position among the items that are fetched.
    Fetched(usize),
}

/// Input is validated only on a miss, since an invalid question never got an answer.
impl<B: PermissionBackend + 'static> CachedBackend<B> {
    pub(super) async fn read_can(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> Result<bool> {
        let about = About::Resource {
            service: None,
            resource_type: resource_type.into(),
            id,
            action,
        };
        let key = DecisionKey::new(token, about);
        if let Some(allowed) = self.look_up(token, |answers| key.look_up(answers))? {
            return Ok(allowed);
        }

        validate::resource_type(resource_type)?;
        let owned_type = resource_type.to_owned();
        let ask = async move |backend: Self, token: Token| {
            Ok(vec![
                backend.inner().can(&token, &owned_type, id, action).await?,
            ])
        };

        let types = [resource_type];

        // Boxed, so that a hit allocates only a small future.
        let fetching = self.fetch(token, DecisionKeys::from([key]), &types, ask);
        Ok(Box::pin(fetching).await?[0])
    }

    pub(super) async fn read_checks(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;
        if self.shared.controls.usable_cache()?.is_none() {
            return self
                .pass(Some(token), self.inner().check(token, checks))
                .await;
        }

        let mut decided = Vec::with_capacity(checks.len());
        let mut missing = IndexMap::new();
        for check in checks {
            // A check that names our own scope is the same as one that names none.
            let mut check = check.clone();
            check
                .service_name
                .take_if(|name| Some(name.as_str()) == self.scope());

            let key = DecisionKey::of_check(token, &check);
            decided.push(match self.look_up(token, |answers| key.look_up(answers))? {
                Some(allowed) => Decided::Cached(allowed),
                None => Decided::Fetched(missing.insert_full(key, check).0),
            });
        }

        let fetched = self.fetch_checks(token, missing).await?;
        let scope = self.learn_scope(token, checks).await?;

        let result = |(check, decided): (&PermissionCheck, Decided)| match decided {
            Decided::Cached(allowed) => check.answer(scope, allowed),
            Decided::Fetched(position) => check.answer(scope, fetched[position]),
        };
        Ok(zip(checks, decided).map(result).collect())
    }

    pub(super) async fn read_list(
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
        if let Some(list) = self.look_up(token, |answers| key.look_up(answers, token))? {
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
        Box::pin(self.fetch(token, key, &[resource_type], ask)).await
    }

    pub(super) async fn read_action(
        &self,
        token: &Token,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<bool> {
        let name = action.into();
        let key = DecisionKey::new(token, About::Action { name, workspace });
        if let Some(allowed) = self.look_up(token, |answers| key.look_up(answers))? {
            return Ok(allowed);
        }

        validate::action_name(action)?;
        let action = action.to_owned();
        let ask = async move |backend: Self, token: Token| {
            let allowed = backend.inner().check_action(&token, &action, workspace);
            Ok(vec![allowed.await?])
        };

        let fetching = self.fetch(token, DecisionKeys::from([key]), &[], ask);
        Ok(Box::pin(fetching).await?[0])
    }

    pub(super) async fn read_actions(
        &self,
        token: &Token,
        workspace: WorkspaceId,
    ) -> Result<Vec<String>> {
        let key = ActionsKey {
            token: token.fingerprint(),
            workspace,
        };
        if let Some(names) = self.look_up(token, |answers| key.look_up(answers, token))? {
            return Ok(names.to_vec());
        }

        let ask = async move |backend: Self, token: Token| {
            let names = backend.inner().get_user_actions(&token, workspace);
            Ok(names.await?.into())
        };
        Ok(Box::pin(self.fetch(token, key, &[], ask)).await?.to_vec())
    }

    /// What `find` finds, if the cache may be used. It counts as a hit or a miss.
    fn look_up<T>(
        &self,
        token: &Token,
        find: impl FnOnce(&Answers) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(cache) = self.shared.controls.usable_cache()? else {
            return Ok(None);
        };

        let found = if token.is_fresh() {
            None
        } else {
            find(&cache.answers)
        };
        cache.counters.count(found.is_some());
        Ok(found)
    }

    /// Gets an answer that the cache lacks. `ask` is given copies of its own, since other callers
    /// may still wait for it when this one has gone. `resource_types` has the type of each item.
    async fn fetch<R, F>(
        &self,
        token: &Token,
        read: R,
        resource_types: &[&str],
        ask: impl FnOnce(Self, Token) -> F,
    ) -> Result<R::Answer>
    where
        R: Read,
        F: Future<Output = Result<R::Answer>> + Send + 'static,
    {
        let backend = self.clone();
        let own_token = token.clone();
        let ask = ask(self.clone(), token.clone());
        let ask = async move { backend.pass(Some(&own_token), ask).await };

        let controls = &self.shared.controls;
        match controls.usable_cache()? {
            Some(cache) if token.is_fresh() => {
                let (answer, findings) = cache.fetch_fresh(token, read, ask).await?;
                for finding in findings {
                    controls.announce(finding.into_change(token, resource_types), None);
                }
                Ok(answer)
            }
            Some(cache) => cache.fetch(token, read, ask).await,
            None => ask.await,
        }
    }

    async fn fetch_checks(
        &self,
        token: &Token,
        missing: IndexMap<DecisionKey, PermissionCheck>,
    ) -> Result<Vec<bool>> {
        if missing.is_empty() {
            return Ok(Vec::new());
        }
        let (keys, checks): (Vec<_>, Vec<_>) = missing.into_iter().unzip();

        let checks = Arc::new(checks);
        let asked = checks.clone();
        let ask = async move |backend: Self, token: Token| {
            backend.shared.ask_checks(&token, &asked).await
        };

        let types = Vec::from_iter(checks.iter().map(|check| check.resource_type.as_str()));
        self.fetch(token, DecisionKeys::from(keys), &types, ask)
            .await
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
}

impl<B: PermissionBackend> Shared<B> {
    /// Asks the backend, and holds it to one result for each check, in order.
    async fn ask_checks(&self, token: &Token, checks: &[PermissionCheck]) -> Result<Vec<bool>> {
        let results = self.inner.check(token, checks).await?;
        PermissionResult::require_answers(&results, checks)?;

        if let Some(own) = checks.iter().position(|check| check.service_name.is_none()) {
            self.scope.get_or_init(|| results[own].service_name.clone());
        }
        Ok(results.iter().map(|result| result.allowed).collect())
    }
}
