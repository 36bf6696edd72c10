//! Where answers are kept, within one capacity. They are handed out sealed, since only
//! `invalidation` knows whether they still hold. Replies can overtake each other, so of two answers
//! to one question, the one with the later stamp is kept.
//!
//! The capacity is counted in decisions, and a list is charged one for each 128 bytes. Lists of
//! resources may take three quarters of it, lists of actions an eighth, and decisions get what they
//! leave. Memory is taken as the store fills, and given back as one part makes way for another.

mod decisions;
mod lists;
mod weighted;

use std::sync::Arc;

use parking_lot::RwLock;
use sentinel_core::Accessible;

use crate::{
    invalidation::Sealed,
    kept::{KeptList, Stamp},
    key::{About, ActionsKey, DecisionKey, ListFamily, ListKey, Topic},
    stats::Evictions,
};
use decisions::Decisions;
use lists::ResourceLists;
use weighted::WeightedLru;

const BYTES_PER_DECISION: usize = 128;

/// Beyond this, the bytes would not fit in an address.
pub(crate) const MAX_CAPACITY: usize = usize::MAX / 4 / BYTES_PER_DECISION;

pub(crate) type ActionNames = Arc<[String]>;

pub(crate) struct Store {
    capacity: usize,
    decisions: Decisions,
    lists: RwLock<Lists>,
    pub(crate) evictions: Arc<Evictions>,
}

struct Lists {
    of_resources: ResourceLists,
    of_actions: WeightedLru<ActionsKey, (ActionNames, Stamp)>,
}

impl Store {
    pub(crate) fn new(capacity: usize) -> Self {
        let evictions = Arc::new(Evictions::default());
        let lists = Lists {
            of_resources: ResourceLists::new(
                capacity / 4 * 3 * BYTES_PER_DECISION,
                evictions.clone(),
            ),
            of_actions: WeightedLru::new(),
        };

        Self {
            capacity,
            decisions: Decisions::new(capacity, evictions.clone()),
            lists: RwLock::new(lists),
            evictions,
        }
    }

    #[inline]
    pub(crate) fn decision(&self, key: &DecisionKey) -> Option<Sealed<bool>> {
        let (allowed, stamp) = self.decisions.get(key)?;
        Some(Sealed::new(allowed, stamp, key.topic()))
    }

    /// What the newest list that says anything about this decision says.
    #[inline]
    pub(crate) fn listed(&self, key: &DecisionKey) -> Option<Sealed<bool>> {
        let About::Resource { id, action, .. } = key.about else {
            return None;
        };
        let family = self.lists.read().of_resources.get(&key.family()?)?;

        let mut for_action = family.iter().filter(|list| list.action == action);
        for_action.find_map(|list| Some(Sealed::new(list.decision(id)?, list.stamp, key.topic())))
    }

    /// It comes with a copy of its ids. Making that first brings them into the processor's cache, for
    /// the searches that open it.
    pub(crate) fn list(&self, key: &ListKey) -> Option<Sealed<(Accessible, Arc<KeptList>)>> {
        let family = self.lists.read().of_resources.get(&key.family)?;
        let request = (key.workspace, key.action, key.limit);

        let mut lists = family.iter();
        let list = lists.find(|list| (list.workspace, list.action, list.limit) == request)?;

        let answer = (list.to_accessible(), list.clone());
        Some(Sealed::new(answer, list.stamp, key.topic()))
    }

    /// The lists of a family that pass a test.
    pub(crate) fn lists_that(
        &self,
        family: &ListFamily,
        test: impl Fn(&KeptList) -> bool,
    ) -> Vec<Sealed<Arc<KeptList>>> {
        let lists = self.lists.read().of_resources.get(family);

        let seal = |list: &Arc<KeptList>| {
            let topic = Topic::List(family.resource_type, list.workspace, list.action);
            Sealed::new(list.clone(), list.stamp, topic)
        };
        lists
            .unwrap_or_default()
            .iter()
            .filter(|list| test(list))
            .map(seal)
            .collect()
    }

    pub(crate) fn actions(&self, key: &ActionsKey) -> Option<Sealed<ActionNames>> {
        let (names, stamp) = self.lists.read().of_actions.get(key).cloned()?;
        Some(Sealed::new(names, stamp, Topic::Actions(key.workspace)))
    }

    pub(crate) fn save_decision(&self, key: DecisionKey, allowed: bool, stamp: Stamp) {
        self.decisions.set(key, (allowed, stamp));
    }

    /// False if the list is too large to keep.
    pub(crate) fn save_list(&self, key: &ListKey, list: &Accessible, stamp: Stamp) -> bool {
        // This takes time in proportion to the list, so it is done outside the lock.
        let encoder = self.lists.read().of_resources.encoder(key);
        let kept = encoder.encode(key, list, stamp);

        self.change_lists(|lists| lists.of_resources.insert(key, kept))
    }

    pub(crate) fn save_actions(&self, key: ActionsKey, names: ActionNames, stamp: Stamp) {
        let limit = self.capacity / 8 * BYTES_PER_DECISION;

        // Each name is an allocation of its own, with some bytes of overhead.
        let text: usize = names.iter().map(|name| name.len() + 48).sum();
        let bytes = weighted::ENTRY_BYTES + text;
        if bytes > limit {
            return;
        }

        self.change_lists(|lists| {
            let kept = lists.of_actions.get(&key);
            if kept.is_some_and(|kept| kept.1.is_newer_than(stamp)) {
                return;
            }
            lists.of_actions.insert(key, (names, stamp), bytes);

            while lists.of_actions.bytes() > limit
                && let Some((_, stamp)) = lists.of_actions.pop_least_used()
            {
                self.evictions.count(stamp);
            }
        });
    }

    /// How much of the capacity is in use.
    pub(crate) fn size(&self) -> usize {
        self.decisions.len() + self.lists.read().size()
    }

    /// The decisions are limited under the lists' lock, so that two saves cannot do that in the
    /// wrong order.
    fn change_lists<T>(&self, change: impl FnOnce(&mut Lists) -> T) -> T {
        let mut lists = self.lists.write();
        let outcome = change(&mut lists);
        self.decisions
            .limit_to(self.capacity.saturating_sub(lists.size()));
        outcome
    }
}

impl Lists {
    fn size(&self) -> usize {
        (self.of_resources.bytes() + self.of_actions.bytes()).div_ceil(BYTES_PER_DECISION)
    }
}
