//! The lists of resources, within a number of bytes.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use sentinel_core::{
    __private::{into_sorted_ids, list_of_sorted},
    Accessible, Action, Uuid, WorkspaceId,
};

use super::weighted::{ENTRY_BYTES, WeightedLru};
use crate::{
    history::ReadStart,
    ids::Ids,
    key::{ListFamily, ListKey},
    name::Name,
    stats::Evictions,
};

/// A check searches all the lists of its family, so only the newest few are kept.
const MAX_LISTS_IN_FAMILY: usize = 16;

pub(super) struct ResourceLists {
    /// Newest first, with at most one list for each request.
    families: WeightedLru<ListFamily, Arc<[KeptList]>>,
    /// The list that was last kept with a base, for each kind of list. The next one shares that.
    newest: HashMap<Likeness, Weak<Ids>>,
    /// The bytes of every base that is alive.
    base_bytes: Arc<AtomicUsize>,
    /// Once a change has ended, `bytes` is no more than this.
    limit: usize,
    evictions: Arc<Evictions>,
}

/// Lists that agree in these have most of their ids in common.
type Likeness = (WorkspaceId, Name, Action);

#[derive(Clone)]
pub(crate) struct KeptList {
    pub(crate) workspace: WorkspaceId,
    pub(crate) action: Action,
    pub(crate) limit: Option<u32>,
    pub(crate) start: ReadStart,
    pub(crate) ids: Arc<Ids>,
    has_full_access: bool,
    may_be_truncated: bool,
}

/// All that it takes to make a `KeptList` without the store's lock.
pub(super) struct Encoder {
    neighbour: Option<Arc<Ids>>,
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
    pub(super) fn get(&self, family: &ListFamily) -> Option<Arc<[KeptList]>> {
        self.families.get(family).cloned()
    }

    pub(super) fn bytes(&self) -> usize {
        self.families.bytes() + self.base_bytes.load(Relaxed)
    }

    pub(super) fn encoder(&self, key: &ListKey) -> Encoder {
        Encoder {
            neighbour: self.newest.get(&likeness(key)).and_then(Weak::upgrade),
            base_bytes: self.base_bytes.clone(),
        }
    }

    /// False if the list would not fit even alone. The older ones of its family then go too, since
    /// it may contradict them.
    pub(super) fn insert(&mut self, key: &ListKey, list: KeptList) -> bool {
        let fits = ENTRY_BYTES + list.bytes() + list.ids.base_bytes() <= self.limit;
        let mut family = self
            .families
            .remove(&key.family)
            .unwrap_or_default()
            .to_vec();
        if !fits {
            return false;
        }

        if list.ids.base.is_some() {
            self.note_newest(key, &list.ids);
        }
        family.push(list);
        let family = newest_that_agree(family);

        let bytes = ENTRY_BYTES + family.iter().map(KeptList::bytes).sum::<usize>();
        self.families.insert(key.family, family.into(), bytes);

        // Each family is dropped before the bytes are read again, since that may free a base.
        while self.bytes() > self.limit
            && let Some(evicted) = self.families.pop_least_used()
        {
            evicted
                .iter()
                .for_each(|list| self.evictions.count(list.start));
        }
        true
    }

    fn note_newest(&mut self, key: &ListKey, ids: &Arc<Ids>) {
        // Sweeping only before the map would grow spreads its cost over the insertions.
        if self.newest.len() == self.newest.capacity() {
            self.newest.retain(|_, ids| ids.strong_count() > 0);
            self.newest.shrink_to(2 * self.newest.len());
            self.newest.reserve(self.newest.len() / 2);
        }
        self.newest.insert(likeness(key), Arc::downgrade(ids));
    }
}

impl Encoder {
    pub(super) fn encode(self, key: &ListKey, list: &Accessible, start: ReadStart) -> KeptList {
        let sorted = into_sorted_ids(list.clone());

        KeptList {
            workspace: key.workspace,
            action: key.action,
            limit: key.limit,
            start,
            ids: Arc::new(Ids::new(
                sorted,
                self.neighbour.as_deref(),
                &self.base_bytes,
            )),
            has_full_access: list.has_full_access(),
            may_be_truncated: list.may_be_truncated(),
        }
    }
}

impl KeptList {
    pub(crate) fn to_accessible(&self) -> Accessible {
        list_of_sorted(
            self.ids.sorted(),
            self.has_full_access,
            self.may_be_truncated,
        )
    }

    /// As [`Accessible::decision`].
    pub(crate) fn decision(&self, id: Uuid) -> Option<bool> {
        let is_listed = self.ids.contains(id);
        (is_listed || self.is_whole()).then_some(is_listed)
    }

    /// Whether it is an admin's, which has no ids and which no write to a resource can change.
    pub(crate) fn is_bare_full_access(&self) -> bool {
        self.has_full_access && self.limit.is_none() && self.ids.len == 0
    }

    fn is_whole(&self) -> bool {
        !self.may_be_truncated && (self.ids.len > 0 || !self.has_full_access)
    }

    fn bytes(&self) -> usize {
        // The allocator adds a little to each of the three allocations.
        size_of::<Self>() + self.ids.bytes() + 48
    }
}

fn likeness(key: &ListKey) -> Likeness {
    (key.workspace, key.family.resource_type, key.action)
}

/// The newest answer to each request, less those that have an id which a newer list denies.
fn newest_that_agree(mut candidates: Vec<KeptList>) -> Vec<KeptList> {
    candidates.retain(|kept| !kept.start.has_expired());
    candidates.sort_by_key(|kept| Reverse(kept.start.moment));

    let mut family = Vec::<KeptList>::new();
    for older in candidates {
        let replaces = |newer: &KeptList| {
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
