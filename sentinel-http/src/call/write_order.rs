//! An earlier write never undoes a later one.
//!
//! A write takes a number, passes its guard, and only then queues for the lock of its slot. So
//! somebody who may not write holds nobody up. A later write can pass its guard sooner and overtake
//! it, and then it sends nothing.
//!
//! Invariant: the writes that hold a slot's lock all have the same effect, and each holds it for as
//! long as it may send a request, or has one out that the server has not answered.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use sentinel_core::{Action, Error, Grantee, Result, Uuid, Visibility};
use tokio::{
    sync::oneshot,
    time::{Instant, timeout_at},
};

use crate::schedule::LONGEST_HOLD;

/// What a write does. Two writes with equal effects cannot undo each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Effect {
    /// It names no owner, since a second registration changes nothing. Any user can send one for
    /// any id, and if they waited for each other, that would hold up the owner's `Deregister`.
    Register,
    Deregister,
    Share(Grantee, Action),
    Unshare(Grantee),
    SetVisibility(Visibility),
}

/// A part of a resource that a write replaces whole.
///
/// Slots need no order among them. A share or a visibility is sent to the server's id for the
/// record, which changes with each registration, so it cannot land on a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Slot {
    Existence,
    Grantee(Grantee),
    Visibility,
}

impl Effect {
    fn slot(self) -> Slot {
        match self {
            Self::Register | Self::Deregister => Slot::Existence,
            Self::Share(grantee, _) | Self::Unshare(grantee) => Slot::Grantee(grantee),
            Self::SetVisibility(_) => Slot::Visibility,
        }
    }
}

/// The slots that one client is writing to. Each is listed for as long as it has a `Place`.
#[derive(Default)]
pub(crate) struct WriteOrder(Mutex<HashMap<SlotId, SlotState>>);

/// A resource's type and id, and one of its slots.
type SlotId = (String, Uuid, Slot);
/// Within a slot, numbers rise with time.
type Number = u64;

/// The writes to one slot.
#[derive(Default)]
struct SlotState {
    last_number: Number,
    /// How many `Place`s there are: in their guard, waiting or holding the lock.
    places: usize,
    /// The lowest number goes first, and is told through its sender.
    waiting: BTreeMap<Number, (QueuedWrite, oneshot::Sender<()>)>,
    holding: BTreeMap<Number, QueuedWrite>,
    /// For each effect, the highest number that overtakes earlier writes. The highest of all would
    /// not do, since that write may not have been applied.
    overtaking: HashMap<Effect, Number>,
}

#[derive(Clone, Copy)]
struct QueuedWrite {
    effect: Effect,
    /// The scheduler sends none of its requests from then on.
    deadline: Instant,
}

/// A write's number in its slot. Dropping it leaves the queue, or frees the lock.
pub(crate) struct Place {
    order: Arc<WriteOrder>,
    slot: SlotId,
    number: Number,
    effect: Effect,
}

/// The right to send a write. Its task and the task of its request share it.
pub(super) struct SlotLock {
    place: Place,
    /// How many of its requests have left and were not refused. With any, it overtakes.
    unrefused: AtomicU32,
}

impl WriteOrder {
    pub(crate) fn take_place(
        self: &Arc<Self>,
        resource_type: &str,
        id: Uuid,
        effect: Effect,
    ) -> Place {
        let slot = (resource_type.to_owned(), id, effect.slot());

        let mut slots = self.0.lock();
        let writes = slots.entry(slot.clone()).or_default();
        writes.places += 1;
        writes.last_number += 1;

        Place {
            order: self.clone(),
            number: writes.last_number,
            slot,
            effect,
        }
    }
}

impl Place {
    /// Whether another write to the slot is under way, which this one could hold up or overtake.
    pub(crate) fn has_rivals(&self) -> bool {
        self.order.0.lock()[&self.slot].places > 1
    }

    /// Joins the queue at once. The future gives the lock, unless the write is overtaken by then.
    pub(super) fn join_queue(self, deadline: Instant) -> impl Future<Output = Result<SlotLock>> {
        let (sender, turn) = oneshot::channel();
        let effect = self.effect;
        let queued = QueuedWrite { effect, deadline };
        self.update(|writes| writes.waiting.insert(self.number, (queued, sender)));

        async move {
            if timeout_at(deadline, turn).await.is_err() {
                return Err(Error::overloaded(
                    "the request was not sent, as an earlier write to its resource has not ended",
                ));
            }
            if self.is_overtaken() {
                return Err(Error::conflict(
                    "the change was not made, since it would undo a later one",
                ));
            }

            Ok(SlotLock {
                place: self,
                unrefused: 0.into(),
            })
        }
    }

    fn is_overtaken(&self) -> bool {
        let overtakes =
            |(&effect, &number): (&Effect, &Number)| effect != self.effect && number > self.number;

        let slots = self.order.0.lock();
        self.effect.slot() != Slot::Existence && slots[&self.slot].overtaking.iter().any(overtakes)
    }

    /// Changes the slot, and then gives its lock to whoever may have it.
    fn update<T>(&self, change: impl FnOnce(&mut SlotState) -> T) -> T {
        let mut slots = self.order.0.lock();
        let writes = slots.get_mut(&self.slot).expect("it outlives its places");

        let outcome = change(writes);
        let admitted = writes.admit(Instant::now());
        if writes.places == 0 {
            slots.remove(&self.slot);
        }

        // Waking can drop a task whose runtime is gone, and dropping its place takes the mutex.
        drop(slots);
        for sender in admitted {
            let _ = sender.send(());
        }
        outcome
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.update(|writes| {
            writes.places -= 1;
            writes.holding.remove(&self.number);
            // This is returned, so that its sender is dropped outside the mutex.
            writes.waiting.remove(&self.number)
        });
    }
}

impl SlotLock {
    /// Notes that a request leaves. It may be applied, unless its failure says otherwise.
    pub(super) fn note_request(&self) {
        self.unrefused.fetch_add(1, SeqCst);
    }

    /// An unshare that finds nothing is no refusal: an earlier share must not land after it.
    pub(super) fn note_failure(&self, error: &Error) {
        if !error.may_have_been_applied() && !matches!(error, Error::NotFound { .. }) {
            self.unrefused.fetch_sub(1, SeqCst);
        }
    }
}

/// This runs before the place is dropped, so the next write to get the lock sees it.
impl Drop for SlotLock {
    fn drop(&mut self) {
        if *self.unrefused.get_mut() == 0 {
            return;
        }

        self.place.update(|writes| {
            let highest = writes.overtaking.entry(self.place.effect).or_default();
            *highest = self.place.number.max(*highest);
        });
    }
}

impl SlotState {
    /// Gives the lock to those at the head of the queue who can share it, and returns their senders.
    fn admit(&mut self, now: Instant) -> Vec<oneshot::Sender<()>> {
        // A write on a runtime that has gone idle cannot free the lock itself.
        while let Some(oldest) = self.holding.first_entry()
            && now >= oldest.get().deadline + LONGEST_HOLD
        {
            oldest.remove();
        }

        let mut admitted = Vec::new();
        while let Some(next) = self.waiting.first_entry() {
            let (queued, _) = next.get();
            let holder = self.holding.values().next();
            if holder.is_some_and(|holder| holder.effect != queued.effect) {
                break;
            }

            let (number, (queued, sender)) = next.remove_entry();
            self.holding.insert(number, queued);
            admitted.push(sender);
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;
    use sentinel_core::Visibility::{Private, Workspace};
    use tokio::time::advance;

    use super::*;

    const OPEN: Effect = Effect::SetVisibility(Workspace);
    const CLOSE: Effect = Effect::SetVisibility(Private);
    const DEADLINE: Duration = Duration::from_secs(10);

    fn places<const N: usize>(effects: [Effect; N]) -> (Arc<WriteOrder>, [Place; N]) {
        let order = Arc::<WriteOrder>::default();
        let places = effects.map(|effect| order.take_place("row", Uuid::nil(), effect));
        (order, places)
    }

    fn queue(place: Place) -> impl Future<Output = Result<SlotLock>> + Unpin {
        Box::pin(place.join_queue(Instant::now() + DEADLINE))
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_overtakes_unless_all_its_requests_were_refused() {
        let lost = || Error::timeout("slow");
        let refused = || Error::token_refused("revoked");

        for (failures, overtakes) in [
            (vec![], false),
            (vec![Some(refused())], false),
            (
                vec![Some(Error::rate_limited(None, "")), Some(refused())],
                false,
            ),
            (vec![None], true),
            (vec![Some(lost())], true),
            (vec![Some(Error::not_found("Share not found"))], true),
            (vec![Some(lost()), Some(refused())], true),
        ] {
            let (order, [same, other, later]) = places([CLOSE, OPEN, CLOSE]);

            let lock = queue(later).await.unwrap();
            for failure in &failures {
                lock.note_request();
                failure.iter().for_each(|error| lock.note_failure(error));
            }
            drop(lock);

            let code = queue(other).await.err().map(|error| error.code());
            assert_eq!(code, overtakes.then_some("conflict"), "{failures:?}");
            assert!(queue(same).await.is_ok());
            assert!(order.0.lock().is_empty());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn registering_and_deregistering_are_never_overtaken() {
        let (_, [earlier, later]) = places([Effect::Deregister, Effect::Register]);

        queue(later).await.unwrap().note_request();

        assert!(queue(earlier).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn identical_writes_share_the_lock_but_do_not_pass_one_that_waits() {
        let (_, places) = places([OPEN, OPEN, CLOSE, OPEN]);
        let [first, second, mut other, mut last] = places.map(queue);

        let locks = [first.await.unwrap(), second.await.unwrap()];
        assert!((&mut other).now_or_never().is_none());
        assert!((&mut last).now_or_never().is_none());

        drop(locks);
        assert!((&mut last).now_or_never().is_none());
        drop(other.await.unwrap());
        assert!(last.await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_lock_that_is_never_freed_lapses_when_its_request_must_have_ended() {
        let (_, [stuck, too_early, in_time]) = places([OPEN, CLOSE, CLOSE]);
        let _stuck = queue(stuck).await.unwrap();

        let error = queue(too_early).await.err().unwrap();
        assert_eq!(error.code(), "overloaded");

        advance(LONGEST_HOLD).await;
        assert!(queue(in_time).await.is_ok());
    }
}
