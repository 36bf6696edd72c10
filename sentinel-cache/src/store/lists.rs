//! The lists of resources, within a number of bytes.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use sentinel_core::{__private::into_sorted_ids, Accessible, Action, Uuid, WorkspaceId};

use super::weighted::{ENTRY_BYTES, WeightedLru};
use crate::{
    ids::Ids,
    kept::{KeptList, Stamp},
    key::{ListFamily, ListKey, Name},
    stats::Evictions,
};

/// A check searches all the lists of its family, so only the newest few are kept.
const MAX_LISTS_IN_FAMILY: usize = 16;

/// Newest first, with at most one list for each request.
pub(super) type Family = Arc<[Arc<KeptList>]>;

pub(super) struct ResourceLists {
    families: WeightedLru<ListFamily, Family>,
    /// The list that was last kept with a base, for each kind of list. The next one shares that.
    newest: HashMap<ListKind, Weak<KeptList>>,
    /// The bytes of every base that is alive.
    base_bytes: Arc<AtomicUsize>,
    /// Once a change has ended, `bytes` is no more than this.
    limit: usize,
    evictions: Arc<Evictions>,
}

/// Lists that agree in these have most of their ids in common.
type ListKind = (WorkspaceId, Name, Action);

/// All that it takes to make a `KeptList` without the store's lock.
pub(super) struct Encoder {
    neighbour: Option<Arc<KeptList>>,
    base_bytes: Arc<AtomicUsize>,
}

impl ResourceLists {
    pub(super) fn new(limit: usize, evictions: Arc<Evictions>) -> Self {
        Self {
            families: WeightedLru::new(),
            newest: HashMap::new(),
            base_bytes: Arc::default(),
            limit,
            evictions,
        }
    }

    #[inline]
    pub(super) fn get(&self, family: &ListFamily) -> Option<Family> {
        self.families.get(family).cloned()
    }

    pub(super) fn bytes(&self) -> usize {
        self.families.bytes() + self.base_bytes.load(Relaxed)
    }

    pub(super) fn encoder(&self, key: &ListKey) -> Encoder {
        Encoder {
            neighbour: self.newest.get(&kind_of(key)).and_then(Weak::upgrade),
            base_bytes: self.base_bytes.clone(),
        }
    }

    /// False if the list would not fit even alone.
    pub(super) fn insert(&mut self, key: &ListKey, list: Arc<KeptList>) -> bool {
        if ENTRY_BYTES + list.bytes() + list.ids.base_bytes() > self.limit {
            return false;
        }
        if list.ids.base.is_some() {
            self.note_newest(key, &list);
        }

        let older = self.families.remove(&key.family).unwrap_or_default();
        let family = newest_that_agree(older.iter().cloned().chain([list]).collect());
        drop(older);

        let bytes = ENTRY_BYTES + family.iter().map(|list| list.bytes()).sum::<usize>();
        self.families.insert(key.family, family.into(), bytes);

        // Each family is dropped before the bytes are read again, since that may free a base.
        while self.bytes() > self.limit
            && let Some(evicted) = self.families.pop_least_used()
        {
            evicted
                .iter()
                .for_each(|list| self.evictions.count(list.stamp));
        }
        true
    }

    fn note_newest(&mut self, key: &ListKey, list: &Arc<KeptList>) {
        // Sweeping only before the map would grow spreads its cost over the insertions.
        if self.newest.len() == self.newest.capacity() {
            self.newest.retain(|_, list| list.strong_count() > 0);
            self.newest.shrink_to(2 * self.newest.len());
            self.newest.reserve(self.newest.len() / 2);
        }
        self.newest.insert(kind_of(key), Arc::downgrade(list));
    }
}

impl Encoder {
    pub(super) fn encode(self, key: &ListKey, list: &Accessible, stamp: Stamp) -> Arc<KeptList> {
        let sorted = into_sorted_ids(list.clone());
        let neighbour = self.neighbour.as_ref().map(|list| &list.ids);

        Arc::new(KeptList {
            workspace: key.workspace,
            action: key.action,
            limit: key.limit,
            ids: Ids::new(sorted, neighbour, &self.base_bytes),
            has_full_access: list.has_full_access(),
            may_be_truncated: list.may_be_truncated(),
            stamp,
            confirmed: 0.into(),
        })
    }
}

fn kind_of(key: &ListKey) -> ListKind {
    (key.workspace, key.family.resource_type, key.action)
}

/// The newest answer to each request, less those that have an id which a newer list denies.
fn newest_that_agree(mut candidates: Vec<Arc<KeptList>>) -> Vec<Arc<KeptList>> {
    candidates.retain(|kept| !kept.stamp.has_expired());
    candidates.sort_by_key(|kept| Reverse(kept.stamp.moment));

    let mut family = Vec::new();
    for older in candidates {
        let replaces = |newer: &Arc<KeptList>| {
            let is_denied = |id: &Uuid| newer.decision(*id) == Some(false);

            (newer.workspace, newer.action) == (older.workspace, older.action)
                && (newer.limit == older.limit || older.ids.sorted().iter().any(is_denied))
        };
        if family.len() < MAX_LISTS_IN_FAMILY && !family.iter().any(replaces) {
            family.push(older);
        }
    }
    family
}
