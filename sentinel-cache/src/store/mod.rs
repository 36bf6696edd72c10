//! Where answers are kept, within one capacity. Whether they still hold is decided in `reads`.
//!
//! The capacity is counted in decisions, and a list is charged one for each 128 bytes. Lists of
//! resources may take three quarters of it, lists of actions an eighth, and decisions get what they
//! leave. Memory is taken as the store fills, and given back as one part makes way for another.

mod decisions;
mod lists;
mod tokens;
mod weighted;

use std::sync::Arc;

use parking_lot::RwLock;
use sentinel_core::{Accessible, Fingerprint};

use crate::{
    history::ReadStart,
    key::{ActionsKey, DecisionKey, ListFamily, ListKey},
    stats::Evictions,
};
use decisions::Decisions;
pub(crate) use lists::KeptList;
use lists::ResourceLists;
use tokens::KnownTokens;
use weighted::WeightedLru;

const BYTES_PER_DECISION: usize = 128;

/// Beyond this, the bytes would not fit in an address.
pub(crate) const MAX_CAPACITY: usize = usize::MAX / 4 / BYTES_PER_DECISION;

pub(crate) type ActionNames = Arc<[String]>;

pub(crate) struct Store {
    capacity: usize,
    decisions: Decisions,
    lists: RwLock<Lists>,
    pub(crate) tokens: KnownTokens,
    pub(crate) evictions: Arc<Evictions>,
}

struct Lists {
    of_resources: ResourceLists,
    of_actions: WeightedLru<ActionsKey, (ActionNames, ReadStart)>,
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
            tokens: KnownTokens::new(capacity),
            evictions,
        }
    }

    #[inline]
    pub(crate) fn decision(&self, key: &DecisionKey) -> Option<(bool, ReadStart)> {
        self.decisions.get(key)
    }

    /// The lists of a family, newest first.
    #[inline]
    pub(crate) fn lists(&self, family: &ListFamily) -> Option<Arc<[KeptList]>> {
        self.lists.read().of_resources.get(family)
    }

    pub(crate) fn actions(&self, key: &ActionsKey) -> Option<(ActionNames, ReadStart)> {
        self.lists.read().of_actions.get(key).cloned()
    }

    pub(crate) fn save_decision(&self, key: DecisionKey, allowed: bool, start: ReadStart) {
        self.tokens.add(key.token);
        self.decisions.set(key, (allowed, start));
    }

    /// Keeps a list if it `is_wanted`, and says whether it did.
    ///
    /// That is asked under the lock, so whoever voids it and then looks finds it kept or never to be.
    pub(crate) fn save_list(
        &self,
        key: &ListKey,
        list: &Accessible,
        start: ReadStart,
        is_wanted: impl FnOnce() -> bool,
    ) -> bool {
        // This takes time in proportion to the list, so it is done outside the lock.
        let encoder = self.lists.read().of_resources.encoder(key);
        let kept = encoder.encode(key, list, start);

        self.change_lists(key.family.token, |lists| {
            is_wanted() && lists.of_resources.insert(key, kept)
        })
    }

    pub(crate) fn save_actions(&self, key: ActionsKey, names: ActionNames, start: ReadStart) {
        let limit = self.capacity / 8 * BYTES_PER_DECISION;

        // Each name is an allocation of its own, with some bytes of overhead.
        let text: usize = names.iter().map(|name| name.len() + 48).sum();
        let bytes = weighted::ENTRY_BYTES + text;
        if bytes > limit {
            return;
        }

        self.change_lists(key.token, |lists| {
            lists.of_actions.insert(key, (names, start), bytes);

            while lists.of_actions.bytes() > limit
                && let Some((_, start)) = lists.of_actions.pop_least_used()
            {
                self.evictions.count(start);
            }
        });
    }

    /// How much of the capacity is in use.
    pub(crate) fn size(&self) -> usize {
        self.decisions.len() + self.lists.read().size()
    }

    /// The decisions are limited under the lists' lock, so that two saves cannot do that in the
    /// wrong order.
    fn change_lists<T>(&self, token: Fingerprint, change: impl FnOnce(&mut Lists) -> T) -> T {
        self.tokens.add(token);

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
