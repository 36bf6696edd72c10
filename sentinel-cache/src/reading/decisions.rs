//! `can`, `check` and `check_action`.

use std::{iter::zip, slice, sync::Arc};

use indexmap::{IndexMap, IndexSet};
use sentinel_core::{
    Action, PermissionBackend, PermissionCheck, PermissionResult, Result, Token, Uuid, WorkspaceId,
    validate,
};

use super::{Comparison, Read, lists::implies};
use crate::{
    backend::{CachedBackend, FlightsOf, InFlight, Shared},
    controls::Controls,
    kept::{KeptList, Stamp},
    key::{About, ActionsKey, DecisionKey, DecisionKeys, Topic},
};

/// Where the decision for one item of a `check` comes from.
enum Decided {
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
        let types = [resource_type];
        let fetching = self.fetch(token, DecisionKeys::from([key]), &types, ask);
        Ok(Box::pin(fetching).await?[0])
    }

    pub(crate) async fn read_checks(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;

        let cache = &self.shared.controls;
        cache.require_open()?;
        if cache.forgetting.ttl.is_zero() {
            let call = self.inner().check(token, checks);
            return cache.pass(Some(token), call).await;
        }

        let mut decided = Vec::with_capacity(checks.len());
        let mut missing = IndexMap::new();
        for check in checks {
            // A check that names our own scope is the same as one that names none.
            let mut check = check.clone();
            check
                .service_name
                .take_if(|name| Some(name.as_str()) == self.shared.scope());

            let key = DecisionKey::of_check(token, &check);
            let kept = self.look_up(token, |cache| key.look_up(cache, token))?;
            decided.push(match kept {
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

        let fetching = self.fetch(token, DecisionKeys::from([key]), &[""], ask);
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
        if self.shared.scope().is_none()
            && let Some(own) = checks.iter().find(|check| check.service_name.is_none())
        {
            let ask = self.shared.ask_checks(token, slice::from_ref(own));
            self.shared.controls.pass(Some(token), ask).await?;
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

    fn look_up(&self, cache: &Controls, token: &Token) -> Option<Vec<bool>> {
        self.iter().map(|key| key.look_up(cache, token)).collect()
    }

    fn save(&self, cache: &Controls, token: &Token, decisions: &Vec<bool>, stamp: Stamp) {
        for (key, &allowed) in zip(self.iter(), decisions) {
            if cache.forgetting.is_current(token, stamp, key.topic()) {
                cache.store.save_decision(*key, allowed, stamp);
            }
        }
    }

    fn compare(&self, cache: &Controls, token: &Token, fresh: &Vec<bool>) -> Comparison {
        let items = || zip(self.iter(), fresh.iter().copied());
        let contradicts = items().map(|(key, allowed)| key.is_contradicted(cache, token, allowed));
        let mut contradicts = Vec::from_iter(contradicts);

        let mut agreeing_lists = Vec::new();
        for family in IndexSet::<_>::from_iter(self.iter().filter_map(DecisionKey::family)) {
            let sealed = cache.store.lists(&family).into_iter();

            for list in sealed.filter_map(|list| cache.forgetting.open_list(token, list)) {
                let mut agrees = true;

                for (place, (key, allowed)) in items().enumerate() {
                    let verdict = key.agrees_with(allowed, &list);
                    let is_theirs = key.family() == Some(family);

                    agrees &= !is_theirs || verdict == Some(true);
                    contradicts[place] |= is_theirs && verdict == Some(false);
                }
                agreeing_lists.extend(agrees.then_some((family.resource_type, list)));
            }
        }

        Comparison {
            contradicts,
            agreeing_lists,
        }
    }
}

impl DecisionKey {
    /// The later of a kept decision and a kept list wins. So a row that was just listed opens, and
    /// one that has left the list is asked about again.
    ///
    /// A list never denies, since another instance may just have made the resource.
    #[inline]
    fn look_up(&self, cache: &Controls, token: &Token) -> Option<bool> {
        let open = |sealed| cache.forgetting.open(token, sealed);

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

    /// Whether the cache would have answered this otherwise, or its opposite follows from another
    /// answer.
    fn is_contradicted(&self, cache: &Controls, token: &Token, allowed: bool) -> bool {
        let opposite = Some(!allowed);

        let implied = match self.about {
            About::Resource {
                resource_type, id, ..
            } => {
                let action = if allowed { Action::View } else { Action::Edit };
                let about = About::Resource {
                    resource_type,
                    id,
                    action,
                };
                Self { about, ..*self }.look_up(cache, token)
            }
            About::Action { name, workspace } => {
                let all = ActionsKey {
                    token: self.asker,
                    workspace,
                };
                let names = all.look_up(cache, token);
                names.map(|names| names.iter().any(|held| name == held.as_str().into()))
            }
        };
        self.look_up(cache, token) == opposite || implied == opposite
    }

    /// `None` if the list says something about the resource that this answer leaves open.
    fn agrees_with(&self, allowed: bool, list: &KeptList) -> Option<bool> {
        let About::Resource { id, action, .. } = self.about else {
            return Some(true);
        };
        let Some(is_listed) = list.decision(id) else {
            return Some(true);
        };

        let follows = match allowed {
            true => implies(action, list.action),
            false => implies(list.action, action),
        };
        follows.then_some(is_listed == allowed)
    }
}
