//! `can`, `check` and `check_action`.

use std::{iter::zip, slice, sync::Arc};

use indexmap::{IndexMap, IndexSet};
use sentinel_core::{
    Action, PermissionBackend, PermissionCheck, PermissionResult, Result, Token, Uuid, WorkspaceId,
    validate,
};

use super::Read;
use crate::{
    backend::{CachedBackend, FlightsOf, InFlight, Shared},
    cache::Cache,
    invalidation::Sealed,
    kept::{KeptList, Stamp},
    key::{About, DecisionKey, DecisionKeys, Topic, implies},
};

/// Where the decision for one item of a `check` comes from.
enum Origin {
    Cached(bool),
    /// Its position among the items that are fetched.
    Fetched(usize),
}

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    pub(crate) async fn read_can(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> Result<bool> {
        let about = About::Resource {
            resource_type: resource_type.into(),
            id,
            action,
        };
        let key = DecisionKey::new(token, about);
        if let Some(allowed) = self.look_up(token, |cache| key.look_up(cache, token))? {
            return Ok(allowed);
        }

        validate::resource_type(resource_type)?;
        let owned_type = resource_type.to_owned();
        let ask = async move |backend: Self, token: Token| {
            let allowed = backend.inner().can(&token, &owned_type, id, action);
            Ok(vec![allowed.await?])
        };

        // Boxed, so that a hit allocates only a small future.
        let fetching = self.fetch(token, DecisionKeys::from([key]), ask);
        Ok(Box::pin(fetching).await?[0])
    }

    pub(crate) async fn read_checks(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;

        let cache = &self.shared.cache;
        cache.require_open()?;
        if cache.invalidator.options.ttl.is_zero() {
            let call = self.inner().check(token, checks);
            return cache.pass(Some(token), call).await;
        }

        let mut origins = Vec::with_capacity(checks.len());
        let mut missing = IndexMap::new();
        for check in checks {
            // A check that names our own scope is the same as one that names none.
            let mut check = check.clone();
            check
                .service_name
                .take_if(|name| Some(name.as_str()) == self.shared.scope());

            let key = DecisionKey::of_check(token, &check);
            let kept = self.look_up(token, |cache| key.look_up(cache, token))?;
            origins.push(match kept {
                Some(allowed) => Origin::Cached(allowed),
                None => Origin::Fetched(missing.insert_full(key, check).0),
            });
        }

        let fetched = self.fetch_checks(token, missing).await?;
        let scope = self.learn_scope(token, checks).await?;

        let result = |(check, origin): (&PermissionCheck, Origin)| match origin {
            Origin::Cached(allowed) => check.answer(scope, allowed),
            Origin::Fetched(position) => check.answer(scope, fetched[position]),
        };
        Ok(zip(checks, origins).map(result).collect())
    }

    pub(crate) async fn read_action(
        &self,
        token: &Token,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<bool> {
        let name = action.into();
        let key = DecisionKey::new(token, About::Action { name, workspace });
        if let Some(allowed) = self.look_up(token, |cache| key.look_up(cache, token))? {
            return Ok(allowed);
        }

        validate::action_name(action)?;
        let action = action.to_owned();
        let ask = async move |backend: Self, token: Token| {
            let allowed = backend.inner().check_action(&token, &action, workspace);
            Ok(vec![allowed.await?])
        };

        let fetching = self.fetch(token, DecisionKeys::from([key]), ask);
        Ok(Box::pin(fetching).await?[0])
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

        let ask = async move |backend: Self, token: Token| {
            backend.shared.ask_checks(&token, &checks).await
        };

        self.fetch(token, DecisionKeys::from(keys), ask).await
    }

    /// Results name their service. A backend that does not tell its scope shows it in a result.
    async fn learn_scope(&self, token: &Token, checks: &[PermissionCheck]) -> Result<&str> {
        if self.shared.scope().is_none()
            && let Some(own) = checks.iter().find(|check| check.service_name.is_none())
        {
            let ask = self.shared.ask_checks(token, slice::from_ref(own));
            self.shared.cache.pass(Some(token), ask).await?;
        }
        Ok(self.shared.scope().unwrap_or_default())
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

impl Read for DecisionKeys {
    type Answer = Vec<bool>;

    fn flights(all: &InFlight) -> &FlightsOf<Self, Vec<bool>> {
        &all.decisions
    }

    fn topics(&self) -> impl Iterator<Item = Topic> {
        self.iter().map(DecisionKey::topic)
    }

    fn look_up(&self, cache: &Cache, token: &Token) -> Option<Vec<bool>> {
        self.iter().map(|key| key.look_up(cache, token)).collect()
    }

    fn save(&self, cache: &Cache, token: &Token, decisions: &Vec<bool>, stamp: Stamp) {
        for (key, &allowed) in zip(self.iter(), decisions) {
            if cache.invalidator.is_current(token, stamp, key.topic()) {
                cache.store.save_decision(*key, allowed, stamp);
            }

            if !allowed && key.look_up(cache, token) == Some(true) {
                cache.invalidator.invalidate_for_user(token, key.topic());
            }
        }
    }

    fn agreeing_lists(&self, cache: &Cache, fresh: &Vec<bool>) -> Vec<Sealed<Arc<KeptList>>> {
        let items = || zip(self.iter(), fresh.iter().copied());

        // A decorator's word on a check confirms no list.
        let families = self.iter().filter_map(DecisionKey::family);
        let families = IndexSet::<_>::from_iter(families.filter(|_| cache.lists_answer_checks));
        let agreeing = families.iter().flat_map(|family| {
            let theirs = || items().filter(|(key, _)| key.family() == Some(*family));
            let agrees =
                |list: &KeptList| theirs().all(|(key, allowed)| key.confirms(allowed, list));
            cache.store.lists_that(family, agrees)
        });
        agreeing.collect()
    }
}

impl DecisionKey {
    /// The later of a kept decision and a kept list wins. So a row that was just listed opens, and
    /// one that has left the list is asked about again.
    ///
    /// A list never denies, since another instance may just have made the resource.
    #[inline]
    fn look_up(&self, cache: &Cache, token: &Token) -> Option<bool> {
        let open = |sealed| cache.invalidator.open(token, sealed);

        let decision = cache.store.decision(self);
        let listed = cache.store.listed(self);
        let Some(listed) = listed.filter(|l| decision.as_ref().is_none_or(|d| l.is_newer_than(d)))
        else {
            return open(decision?);
        };

        match open(listed)? {
            true if cache.lists_answer_checks => Some(true),
            true => open(decision?),
            false => open(decision?).filter(|allowed| !allowed),
        }
    }

    /// Whether all that the list says about the resource follows from a fresh answer.
    fn confirms(&self, allowed: bool, list: &KeptList) -> bool {
        let About::Resource { id, action, .. } = self.about else {
            return true;
        };

        match list.decision(id) {
            Some(true) => allowed && implies(action, list.action),
            Some(false) => !allowed && implies(list.action, action),
            None => true,
        }
    }
}
