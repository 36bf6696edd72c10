//! Copies of the decisions in use, which a hit reads without writing to shared memory.
//!
//! A hit in the store takes a shard's lock and reorders its list. That is most of its cost, and
//! makes threads trade cache lines. A copy here is one cache line that is only read.
//!
//! Nothing here is ever invalidated. A copy carries the ledger's stamp, and matches only while
//! nothing at all has changed; after that the store decides, and makes a new copy.

use std::{
    hash::BuildHasher,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use compact_str::CompactString;
use sentinel_core::Uuid;
use tokio::time::Instant;

use crate::{key::DecisionKey, ledger::Stamp, store::Entry};

/// 2 MiB.
const MAX_SLOTS: usize = 1 << 15;
/// Decisions about resource types beyond these are served by the store alone.
const MAX_KINDS: usize = 64;

/// A whole key, with its resource type as a number, and then the stamp.
type Label = [u64; 6];

pub(crate) struct HotDecisions {
    slots: Box<[Slot]>,
    kinds: [OnceLock<CompactString>; MAX_KINDS],
    hasher: foldhash::fast::RandomState,
    epoch: Instant,
}

/// A sequence lock: `version` is odd during a write, and a read counts only if it did not move.
#[derive(Default)]
#[repr(align(64))]
struct Slot {
    version: AtomicU64,
    label: [AtomicU64; 6],
    /// The expiry in nanoseconds since the epoch, doubled, plus 1 for "allowed".
    value: AtomicU64,
}

impl HotDecisions {
    pub(crate) fn new(capacity: usize) -> Self {
        let slots = 1 << (capacity / 2).clamp(1, MAX_SLOTS).ilog2();
        Self {
            slots: std::iter::repeat_with(Slot::default).take(slots).collect(),
            kinds: [const { OnceLock::new() }; MAX_KINDS],
            hasher: Default::default(),
            epoch: Instant::now(),
        }
    }

    #[inline]
    pub(crate) fn get(&self, key: &DecisionKey, now: Stamp) -> Option<bool> {
        // First, since reading the clock would otherwise wait for the slot to come from memory.
        let time = self.nanos(Instant::now());
        let kind = self
            .kinds
            .iter()
            .map_while(OnceLock::get)
            .position(|kind| *kind == key.kind)?;
        let (label, [first, second]) = self.locate(key, kind, now)?;
        let value = first.read(&label).or_else(|| second.read(&label))?;
        (time < value >> 1).then_some(value & 1 == 1)
    }

    pub(crate) fn put(&self, key: &DecisionKey, entry: &Entry<bool>) {
        let mut kinds = self
            .kinds
            .iter()
            .map(|kind| kind.get_or_init(|| key.kind.clone()));
        let kind = kinds.position(|kind| *kind == key.kind);
        let Some((label, slots)) = kind.and_then(|kind| self.locate(key, kind, entry.stamp)) else {
            return;
        };
        // Take a slot that is ours or outdated. Else take either, and its owner will try its other.
        let is_free =
            |slot: &&Slot| slot.read(&label).is_some() || slot.stamp() != Some(entry.stamp);
        let turn = slots
            .iter()
            .map(|slot| slot.version.load(SeqCst) / 2)
            .sum::<u64>();
        let slot = slots
            .into_iter()
            .find(is_free)
            .unwrap_or(slots[usize::from(turn % 2 == 1)]);
        slot.write(
            &label,
            self.nanos(entry.expires) << 1 | u64::from(entry.answer),
        );
    }

    /// The key's label, and the two slots where it may be. Only the own service's keys have any.
    #[inline]
    #[expect(
        clippy::cast_possible_truncation,
        reason = "any bits of a hash will do"
    )]
    fn locate(&self, key: &DecisionKey, kind: usize, stamp: Stamp) -> Option<(Label, [&Slot; 2])> {
        let (token, id) = (
            Uuid::from_bytes(key.token).as_u64_pair(),
            key.id.as_u64_pair(),
        );
        let question = (kind as u64) << 8 | key.action as u64;
        let hash = self.hasher.hash_one((token.0, id, question));
        let slots =
            [hash, hash >> 32].map(|bits| &self.slots[bits as usize & (self.slots.len() - 1)]);
        key.service
            .is_none()
            .then_some(([token.0, token.1, id.0, id.1, question, stamp], slots))
    }

    #[inline]
    fn nanos(&self, time: Instant) -> u64 {
        (time - self.epoch)
            .as_nanos()
            .try_into()
            .unwrap_or_default()
    }
}

impl Slot {
    /// The slot's stamp, or `None` if it was never written.
    fn stamp(&self) -> Option<Stamp> {
        (self.version.load(SeqCst) > 0).then(|| self.label[5].load(SeqCst))
    }

    #[inline]
    fn read(&self, label: &Label) -> Option<u64> {
        let version = self.version.load(SeqCst);
        let matches = self
            .label
            .iter()
            .zip(label)
            .all(|(word, ours)| word.load(SeqCst) == *ours);
        let value = self.value.load(SeqCst);
        (matches && version.is_multiple_of(2) && self.version.load(SeqCst) == version)
            .then_some(value)
    }

    /// Gives up if another thread is writing. A missing copy costs only time.
    fn write(&self, label: &Label, value: u64) {
        let version = self.version.fetch_or(1, SeqCst);
        if version.is_multiple_of(2) {
            self.label
                .iter()
                .zip(label)
                .for_each(|(word, ours)| word.store(*ours, SeqCst));
            self.value.store(value, SeqCst);
            self.version.store(version + 2, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{thread, time::Duration};

    use sentinel_core::Action;

    use super::*;

    fn key() -> DecisionKey {
        let (kind, id, action) = ("document".into(), Uuid::nil(), Action::View);
        DecisionKey {
            token: [0; 16],
            service: None,
            kind,
            id,
            action,
        }
    }

    fn entry(answer: bool) -> Entry<bool> {
        Entry {
            answer,
            expires: Instant::now() + Duration::from_secs(3600),
            stamp: 0,
        }
    }

    #[test]
    fn a_copy_answers_only_its_own_key_at_its_own_stamp() {
        // With one slot, only the label tells keys apart.
        let hot = HotDecisions::new(1);
        let project = DecisionKey {
            kind: "project".into(),
            ..key()
        };
        hot.put(&project, &entry(true));
        hot.put(&key(), &entry(true));
        assert_eq!((hot.get(&key(), 0), hot.get(&key(), 1)), (Some(true), None));
        for other in [
            project,
            DecisionKey {
                token: (1u128).to_be_bytes(),
                ..key()
            },
            DecisionKey {
                token: (1u128).to_le_bytes(),
                ..key()
            },
            DecisionKey {
                id: Uuid::from_u64_pair(1, 0),
                ..key()
            },
            DecisionKey {
                id: Uuid::from_u64_pair(0, 1),
                ..key()
            },
            DecisionKey {
                action: Action::Edit,
                ..key()
            },
            DecisionKey {
                service: Some("billing".to_owned().into()),
                ..key()
            },
        ] {
            assert_eq!(hot.get(&other, 0), None);
        }
    }

    #[test]
    fn a_half_written_slot_is_neither_read_nor_written() {
        let slot = Slot::default();
        slot.write(&[1; 6], 7);
        slot.version.fetch_add(1, SeqCst);
        slot.write(&[1; 6], 8);
        assert_eq!((slot.read(&[1; 6]), slot.value.load(SeqCst)), (None, 7));
    }

    #[test]
    fn threads_that_fight_over_a_slot_never_get_each_others_answer() {
        let slot = &Slot::default();
        thread::scope(|scope| {
            for own in 1..=4 {
                scope.spawn(move || {
                    for _ in 0..200_000 {
                        slot.write(&[own; 6], own);
                        assert!(slot.read(&[own; 6]).is_none_or(|value| value == own));
                    }
                });
            }
        });
    }
}
