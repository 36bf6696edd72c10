//! The ids of a kept list, with what it has in common with others kept once.
//!
//! The lists of one workspace are nearly the same. So one of them serves as a *base*, and each list
//! is a bitmap over that base, plus its own few ids. A list is exact whatever its base is, and a
//! base never changes. It is freed with the last list that uses it.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;

use sentinel_core::Uuid;

/// A shorter list costs no more than a bitmap would.
pub(crate) const SHORTEST_WITH_A_BASE: usize = 32;

/// What a base takes beside its ids.
const BASE_OVERHEAD: usize = 256;

pub(crate) struct Ids {
    pub(crate) base: Option<Arc<Base>>,
    /// One bit for each id of the base, set if this list has it.
    in_base: Box<[u64]>,
    /// The ids that the base lacks, sorted.
    pub(crate) own: Box<[Uuid]>,
    pub(crate) len: usize,
}

pub(crate) struct Base {
    /// Sorted.
    pub(crate) ids: Arc<[Uuid]>,
    pub(crate) writes: Mutex<WritesToBase>,
    /// The bytes of all the store's bases. This one is counted there for as long as it lives.
    all_bytes: Arc<AtomicUsize>,
}

/// What the history has found out about writes to a base's ids, so that it looks at each write once
/// and not for each list.
pub(crate) struct WritesToBase {
    /// The number of the first write that has not been looked at.
    pub(crate) unseen: u64,
    /// Of the writes before that, those that void up to the latest moments: each such moment, and
    /// the id. A slot that is still free has the moment zero.
    pub(crate) latest: Box<[(u64, Uuid)]>,
    /// The latest moment that any of the others voids up to.
    pub(crate) others_until: u64,
}

impl WritesToBase {
    fn new(ids: usize) -> Self {
        Self {
            unseen: 0,
            latest: vec![(0, Uuid::nil()); Self::slots(ids)].into(),
            others_until: 0,
        }
    }

    fn slots(ids: usize) -> usize {
        (ids / 32).min(64)
    }

    pub(crate) fn note(&mut self, until: u64, id: Uuid) {
        let mut left_out = (until, id);

        if let Some(earliest) = self.latest.iter_mut().min()
            && *earliest < left_out
        {
            std::mem::swap(earliest, &mut left_out);
        }
        self.others_until = self.others_until.max(left_out.0);
    }
}

impl Ids {
    /// Shares the base of `neighbour`, a recent list like this one, unless that has stopped paying.
    pub(crate) fn new(
        sorted: Arc<[Uuid]>,
        neighbour: Option<&Self>,
        all_bytes: &Arc<AtomicUsize>,
    ) -> Self {
        if sorted.len() < SHORTEST_WITH_A_BASE {
            return Self::over(None, &sorted);
        }

        if let Some(neighbour) = neighbour {
            let shared = Self::over(neighbour.base.clone(), &sorted);
            if shared.is_well_based(neighbour) {
                return shared;
            }
        }

        let base = Base {
            ids: sorted.clone(),
            writes: WritesToBase::new(sorted.len()).into(),
            all_bytes: all_bytes.clone(),
        };
        all_bytes.fetch_add(base.bytes(), Relaxed);
        Self::over(Some(Arc::new(base)), &sorted)
    }

    pub(crate) fn contains(&self, id: Uuid) -> bool {
        match self.base_ids().binary_search(&id) {
            Ok(at) => self.in_base[at / 64] >> (at % 64) & 1 == 1,
            Err(_) => self.own.binary_search(&id).is_ok(),
        }
    }

    pub(crate) fn sorted(&self) -> Arc<[Uuid]> {
        if let Some(base) = &self.base
            && self.own.is_empty()
            && self.len == base.ids.len()
        {
            return base.ids.clone();
        }

        // The few own ids go between runs of the base's.
        let mut ids = Vec::with_capacity(self.len);
        let mut from = 0;
        for &own in &self.own {
            let to = from + self.base_ids()[from..].partition_point(|id| *id < own);
            self.copy_from_base(from, to, &mut ids);
            ids.push(own);
            from = to;
        }
        self.copy_from_base(from, self.base_ids().len(), &mut ids);
        ids.into()
    }

    /// What it takes on the heap, beside its base.
    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.in_base) + size_of_val(&*self.own)
    }

    pub(crate) fn base_bytes(&self) -> usize {
        self.base.as_ref().map_or(0, |base| base.bytes())
    }

    fn over(base: Option<Arc<Base>>, sorted: &[Uuid]) -> Self {
        let base_ids = base.as_ref().map_or(&[][..], |base| &base.ids);
        let mut in_base = vec![0; base_ids.len().div_ceil(64)];
        let mut own = Vec::new();

        let mut at = 0;
        for id in sorted {
            at += base_ids[at..]
                .iter()
                .take_while(|known| *known < id)
                .count();

            match base_ids.get(at) {
                Some(known) if known == id => in_base[at / 64] |= 1 << (at % 64),
                _ => own.push(*id),
            }
        }

        Self {
            base,
            in_base: in_base.into(),
            own: own.into(),
            len: sorted.len(),
        }
    }

    /// A base is out of date once two lists have many of the same ids beside it, as when rows were
    /// added, or once little of it is used.
    fn is_well_based(&self, neighbour: &Self) -> bool {
        let is_common = |id: &&Uuid| neighbour.own.binary_search(id).is_ok();
        let common = self.own.iter().filter(is_common).count();
        let used = self.len - self.own.len();

        common <= 8 + self.len / 128 && 4 * used >= self.base_ids().len().max(self.len)
    }

    fn base_ids(&self) -> &[Uuid] {
        self.base.as_ref().map_or(&[], |base| &base.ids)
    }

    /// Adds the ids that this list has at the places `from..to` of the base, a run at a time.
    fn copy_from_base(&self, mut from: usize, to: usize, ids: &mut Vec<Uuid>) {
        while from < to {
            let bits = self.in_base[from / 64] >> (from % 64);

            if bits & 1 == 1 {
                let end = to.min(from + bits.trailing_ones() as usize);
                ids.extend_from_slice(&self.base_ids()[from..end]);
                from = end;
            } else {
                from += (bits.trailing_zeros() as usize).min(64 - from % 64);
            }
        }
    }
}

impl Base {
    fn bytes(&self) -> usize {
        BASE_OVERHEAD
            + size_of_val(&*self.ids)
            + WritesToBase::slots(self.ids.len()) * size_of::<(u64, Uuid)>()
    }
}

impl Drop for Base {
    fn drop(&mut self) {
        self.all_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::{
        collection::btree_set,
        prelude::*,
        test_runner::{Config, RngSeed},
    };

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_list_is_exact_whatever_its_base_and_the_base_goes_with_its_lists(
            first in btree_set(0..300_u128, 0..250),
            changes in prop::collection::vec(btree_set(0..300_u128, 0..40), 1..6),
        ) {
            let all_bytes = Arc::default();
            let mut kept = Vec::<Ids>::new();

            for change in [BTreeSet::new()].iter().chain(&changes) {
                let numbers = &first ^ change;
                let sorted = Arc::<[Uuid]>::from_iter(numbers.iter().copied().map(Uuid::from_u128));
                let ids = Ids::new(sorted.clone(), kept.last(), &all_bytes);

                prop_assert_eq!(ids.sorted(), sorted);
                prop_assert!((0..300).all(|id| ids.contains(Uuid::from_u128(id)) == numbers.contains(&id)));
                kept.push(ids);
            }

            drop(kept);
            prop_assert_eq!(all_bytes.load(Relaxed), 0);
        }
    }
}
