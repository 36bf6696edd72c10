//! Where answers are kept, within one capacity. Whether they still hold is decided in `reads`.
//!
//! The capacity is counted in decisions, and a list is charged by its size. Lists of resources may
//! take three quarters of it, lists of actions an eighth, and decisions get what they leave.

mod sharded;
mod weighted;

use std::{cmp::Reverse, sync::Arc};

use cached::ShardedLruCache;
use parking_lot::RwLock;
use sentinel_core::{Accessible, Result, WorkspaceId};
use tokio::time::Instant;

use crate::{
    history::Moment,
    key::{ActionsKey, DecisionKey, ListFamily, ListKey},
};
use weighted::WeightedLru;

/// A list is charged one decision for each this many bytes, which is eight ids.
const BYTES_PER_DECISION: usize = 128;
/// What a list is charged for its key and its place in the map.
const LIST_OVERHEAD: usize = 4;
/// A check searches all the lists of its family, so only the newest few are kept.
const MAX_LISTS_IN_FAMILY: usize = 8;

/// When a read started, which decides how long its answers hold.
#[derive(Clone, Copy)]
pub(crate) struct ReadStart {
    pub(crate) moment: Moment,
    pub(crate) expires: Instant,
}

#[derive(Clone)]
pub(crate) struct KeptList {
    pub(crate) workspace: WorkspaceId,
    pub(crate) limit: Option<u32>,
    pub(crate) list: Accessible,
    pub(crate) start: ReadStart,
}

pub(crate) type ActionNames = Arc<[String]>;

pub(crate) struct Store {
    capacity: usize,
    decisions: ShardedLruCache<DecisionKey, (bool, ReadStart)>,
    lists: RwLock<Lists>,
}

struct Lists {
    of_resources: WeightedLru<ListFamily, Arc<[KeptList]>>,
    of_actions: WeightedLru<ActionsKey, (ActionNames, ReadStart)>,
}

impl ReadStart {
    pub(crate) fn has_expired(self) -> bool {
        self.expires <= Instant::now()
    }
}

impl Store {
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        let lists = Lists {
            of_resources: WeightedLru::new(capacity / 4 * 3),
            of_actions: WeightedLru::new(capacity / 8),
        };

        Ok(Self {
            capacity,
            decisions: sharded::lru(capacity)?,
            lists: RwLock::new(lists),
        })
    }

    pub(crate) fn decision(&self, key: &DecisionKey) -> Option<(bool, ReadStart)> {
        self.decisions.get(key)
    }

    /// The lists of a family, newest first.
    pub(crate) fn lists(&self, family: &ListFamily) -> Arc<[KeptList]> {
        let lists = self.lists.read();
        lists.of_resources.get(family).cloned().unwrap_or_default()
    }

    pub(crate) fn actions(&self, key: &ActionsKey) -> Option<(ActionNames, ReadStart)> {
        self.lists.read().of_actions.get(key).cloned()
    }

    pub(crate) fn save_decision(&self, key: DecisionKey, allowed: bool, start: ReadStart) {
        self.decisions.set(key, (allowed, start));
    }

    pub(crate) fn save_list(&self, key: &ListKey, list: Accessible, start: ReadStart) {
        let mut lists = self.lists.write();
        let answers = lists.of_resources.get(&key.family);

        let mut candidates = answers.map(|answers| answers.to_vec()).unwrap_or_default();
        candidates.push(KeptList {
            workspace: key.workspace,
            limit: key.limit,
            list,
            start,
        });

        let (family, weight) = newest_that_fit(candidates, lists.of_resources.room());
        if !family.is_empty() {
            let of_resources = &mut lists.of_resources;
            of_resources.insert(key.family.clone(), family.into(), weight);
        }
        self.leave_room_for(&lists);
    }

    pub(crate) fn save_actions(&self, key: ActionsKey, names: ActionNames, start: ReadStart) {
        // Each name is an allocation of its own, with some bytes of overhead.
        let bytes = names.iter().map(|name| name.len() + 48).sum();

        let mut lists = self.lists.write();
        lists.of_actions.insert(key, (names, start), weigh(bytes));
        self.leave_room_for(&lists);
    }

    /// How much of the capacity is in use.
    pub(crate) fn size(&self) -> usize {
        self.decisions.len() + self.lists.read().weight()
    }

    pub(crate) fn evictions(&self) -> u64 {
        let of_decisions = self.decisions.metrics().evictions.unwrap_or_default();

        let lists = self.lists.read();
        of_decisions + lists.of_resources.evictions + lists.of_actions.evictions
    }

    /// This is called under the lists' lock, so that two saves cannot resize in the wrong order.
    fn leave_room_for(&self, lists: &Lists) {
        sharded::resize(&self.decisions, self.capacity - lists.weight());
    }
}

impl Lists {
    fn weight(&self) -> usize {
        self.of_resources.weight + self.of_actions.weight
    }
}

/// The newest answer to each request, for as many as fit in `room`, and their weight.
fn newest_that_fit(mut candidates: Vec<KeptList>, room: usize) -> (Vec<KeptList>, usize) {
    candidates.sort_by_key(|kept| Reverse(kept.start.moment));

    let mut family = Vec::<KeptList>::new();
    let mut total = 0;
    for candidate in candidates {
        let is_replaced = family
            .iter()
            .any(|newer| newer.workspace == candidate.workspace && newer.limit == candidate.limit);
        let weight = weigh(size_of_val(candidate.list.resource_ids()));
        let fits = total + weight <= room && family.len() < MAX_LISTS_IN_FAMILY;

        if fits && !is_replaced && !candidate.start.has_expired() {
            family.push(candidate);
            total += weight;
        }
    }
    (family, total)
}

fn weigh(bytes: usize) -> usize {
    LIST_OVERHEAD + bytes.div_ceil(BYTES_PER_DECISION)
}
