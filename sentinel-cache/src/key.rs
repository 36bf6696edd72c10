//! The two kinds of question that are cached. Keys hold every field whole, so they cannot collide.

use std::{hash::Hash, sync::Arc};

use compact_str::CompactString;
use sentinel_core::{Accessible, Action, Fingerprint, PermissionCheck, Uuid, WorkspaceId};

use crate::{
    cache::Cache,
    flight::Flights,
    ledger::{Ledger, Subject},
    store::{Entry, Store},
};

pub(crate) trait Key: Clone + Eq + Hash + Send + Sync + 'static {
    type Answer: Clone + Send + Sync + 'static;

    /// What the answer depends on: its token, and then what writes change.
    fn subjects(&self, ledger: &Ledger) -> [Subject; 2];
    fn load(&self, store: &Store) -> Option<Entry<Self::Answer>>;
    fn save(&self, store: &Store, entry: Entry<Self::Answer>);
    fn flights(cache: &Cache) -> &Flights<Self>;
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct DecisionKey {
    pub(crate) token: Fingerprint,
    /// `None` is the backend's own scope, as it nearly always is. A thin pointer keeps keys small.
    pub(crate) service: Option<Arc<String>>,
    pub(crate) kind: CompactString,
    pub(crate) id: Uuid,
    pub(crate) action: Action,
}

impl DecisionKey {
    pub(crate) fn of(check: &PermissionCheck, token: Fingerprint, scope: Option<&str>) -> Self {
        let service = check
            .service_name
            .as_ref()
            .filter(|name| Some(name.as_str()) != scope);
        let (kind, id) = (check.resource_type.as_str().into(), check.resource_id);
        Self {
            token,
            service: service.cloned().map(Arc::new),
            kind,
            id,
            action: check.action,
        }
    }

    pub(crate) fn to_check(&self) -> PermissionCheck {
        let mut check = PermissionCheck::new(&*self.kind, self.id, self.action);
        check.service_name = self.service.as_deref().cloned();
        check
    }
}

impl Key for DecisionKey {
    type Answer = bool;

    fn subjects(&self, ledger: &Ledger) -> [Subject; 2] {
        [
            ledger.token(self.token),
            ledger.resource(&self.kind, self.id),
        ]
    }

    fn load(&self, store: &Store) -> Option<Entry<bool>> {
        store.decision(self)
    }

    fn save(&self, store: &Store, entry: Entry<bool>) {
        store.save_decision(self.clone(), entry);
    }

    fn flights(cache: &Cache) -> &Flights<Self> {
        &cache.decision_flights
    }
}

/// A list is always for the backend's own scope.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    pub(crate) token: Fingerprint,
    pub(crate) kind: CompactString,
    pub(crate) action: Action,
    pub(crate) workspace: WorkspaceId,
    pub(crate) limit: Option<u32>,
}

impl Key for ListKey {
    type Answer = Accessible;

    fn subjects(&self, ledger: &Ledger) -> [Subject; 2] {
        [ledger.token(self.token), ledger.lists(&self.kind)]
    }

    fn load(&self, store: &Store) -> Option<Entry<Accessible>> {
        store.list(self)
    }

    fn save(&self, store: &Store, entry: Entry<Accessible>) {
        store.save_list(self.clone(), entry);
    }

    fn flights(cache: &Cache) -> &Flights<Self> {
        &cache.list_flights
    }
}
