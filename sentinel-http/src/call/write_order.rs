//! Writes that could undo each other take effect in the order in which they began.
//!
//! Each write takes a place in its resource's line when it begins, and gets its turn once no earlier
//! write that conflicts with it can still reach the server.
//!
//! Invariant: a place counts for as long as its write may send a request, or has one out that the
//! server has not answered. That can be after its caller has gone. Both end by themselves, so a write
//! that nobody polls cannot stop a line for good.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use parking_lot::Mutex;
use sentinel_core::{Error, Result, Uuid};
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use super::Effect;
use crate::{schedule::LONGEST_HOLD, wire::DAY};

tokio::task_local! {
    static RESERVATION: Arc<Place>;
}

/// The lines of one client.
#[derive(Debug, Default)]
pub struct WriteOrder(Mutex<Lines>);

#[derive(Debug, Default)]
struct Lines {
    /// A line lasts as long as any of its places.
    by_resource: HashMap<Resource, Line>,
    last_id: PlaceId,
}

/// A type and an id.
type Resource = (String, Uuid);
/// Ids rise with time.
type PlaceId = u64;

#[derive(Debug, Default)]
struct Line {
    entries: BTreeMap<PlaceId, Entry>,
    /// Told whenever an entry may have stopped holding others up.
    changed: Arc<Notify>,
}

#[derive(Clone, Debug)]
struct Entry {
    /// Its own id, or that of the reservation that it was made under.
    began: PlaceId,
    effect: Arc<Effect>,
    stage: Stage,
    /// It sends nothing from then on.
    open_until: Instant,
    /// While it has a request out: when the server must have given that up.
    out_until: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// It has kept the place since then, for a write that is still to be made.
    Reserved(Instant),
    Waiting,
    HasTurn,
}

/// A write's place. The call and the task of each of its requests share it.
pub(super) struct Place {
    order: Arc<WriteOrder>,
    resource: Resource,
    id: PlaceId,
}

impl WriteOrder {
    /// Makes the writes to this resource in `work` count as begun now, whatever `work` does first.
    pub fn reserving<F: Future>(
        self: &Arc<Self>,
        resource_type: &str,
        id: Uuid,
        effect: Effect,
        work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let resource = (resource_type.to_owned(), id);
        let now = Instant::now();
        let place = self.add(resource, effect, Stage::Reserved(now), now + DAY);
        RESERVATION.scope(place, work)
    }

    pub(super) fn join(
        self: &Arc<Self>,
        resource: Resource,
        effect: Effect,
        deadline: Instant,
    ) -> Arc<Place> {
        self.add(resource, effect, Stage::Waiting, deadline)
    }

    fn add(
        self: &Arc<Self>,
        resource: Resource,
        effect: Effect,
        stage: Stage,
        open_until: Instant,
    ) -> Arc<Place> {
        let is_ours = |place: &Place| Arc::ptr_eq(&place.order, self) && place.resource == resource;
        let reservation = RESERVATION.try_with(|place| is_ours(place).then_some(place.id));

        let mut lines = self.0.lock();
        lines.last_id += 1;
        let id = lines.last_id;
        let entries = &mut lines
            .by_resource
            .entry(resource.clone())
            .or_default()
            .entries;

        // A write whose reservation was passed over is too late as well.
        let reserved = reservation.ok().flatten().map(|id| &entries[&id]);
        let entry = Entry {
            began: reserved.map_or(id, |reserved| reserved.began),
            open_until: reserved.map_or(open_until, |reserved| reserved.open_until.min(open_until)),
            effect: effect.into(),
            stage,
            out_until: None,
        };
        entries.insert(id, entry);

        Arc::new(Place {
            order: self.clone(),
            resource,
            id,
        })
    }
}

impl Place {
    /// Waits for the earlier writes that conflict with this one.
    ///
    /// Anyone can keep a share waiting that the server will then refuse, and that must not keep their
    /// own access from being taken away. So halfway to its deadline a revocation passes over the
    /// earlier writes, and they fail without sending more. It still waits for what they have out.
    pub(super) async fn wait_for_turn(&self, deadline: Instant) -> Result<()> {
        let started = Instant::now();
        let halfway = started + (deadline - started) / 2;
        let changed = self.with_line(|line| line.changed.clone());

        loop {
            // This is made before the line is read, so that it misses no change in between.
            let change = changed.notified();
            let now = Instant::now();

            let held_until = self.with_line(|line| line.take_turn(self.id, now >= halfway, now))?;
            let Some(held_until) = held_until else {
                return Ok(());
            };
            let next_step = if now < halfway { halfway } else { deadline };
            let _ = timeout_at(held_until.min(next_step), change).await;
        }
    }

    /// Notes that a request leaves now, unless it is too late for that.
    pub(super) fn send(&self) -> Result<()> {
        self.with_line(|line| {
            let now = Instant::now();
            line.open_entry(self.id, now)?.out_until = Some(now + LONGEST_HOLD);
            Ok(())
        })
    }

    /// Notes that the request has ended. If it was the write's last, others need not wait until its
    /// caller is polled.
    pub(super) fn end_request(&self, is_last: bool) {
        self.with_line(|line| {
            let entry = line.entries.get_mut(&self.id).expect("its place is alive");
            entry.out_until = None;
            if is_last {
                entry.open_until = Instant::now();
            }
        });
        self.wake_line();
    }

    /// Waking can drop a task whose runtime is gone, and with it a place. So the lock is not held.
    fn wake_line(&self) {
        self.with_line(|line| line.changed.clone()).notify_waiters();
    }

    fn with_line<T>(&self, work: impl FnOnce(&mut Line) -> T) -> T {
        let mut lines = self.order.0.lock();
        let line = lines.by_resource.get_mut(&self.resource);
        work(line.expect("a line outlives its places"))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut lines = self.order.0.lock();
        let Some(line) = lines.by_resource.get_mut(&self.resource) else {
            return;
        };

        let changed = line.changed.clone();
        line.entries.remove(&self.id);
        if line.entries.is_empty() {
            lines.by_resource.remove(&self.resource);
        }

        drop(lines);
        changed.notify_waiters();
    }
}

impl Line {
    /// Gives a write its turn, or the time until which another may hold it up.
    fn take_turn(
        &mut self,
        id: PlaceId,
        is_impatient: bool,
        now: Instant,
    ) -> Result<Option<Instant>> {
        let ours = self.open_entry(id, now)?.clone();

        // One that has its turn is ahead too, since a write under a reservation joins out of order.
        let is_in_the_way = |other_id: PlaceId, other: &Entry| {
            let is_earlier = (other.began, other_id) < (ours.began, id);
            let is_ahead = other_id != ours.began && (is_earlier || other.stage == Stage::HasTurn);
            is_ahead && ours.effect.conflicts_with(&other.effect)
        };

        if is_impatient {
            for (&other_id, other) in &mut self.entries {
                let is_stuck =
                    matches!(other.stage, Stage::Reserved(since) if now - since > LONGEST_HOLD);
                let may_pass = is_stuck || ours.effect.is_revocation();
                if may_pass && is_in_the_way(other_id, other) {
                    other.open_until = other.open_until.min(now);
                }
            }
        }

        let in_the_way = self
            .entries
            .iter()
            .filter(|(id, other)| is_in_the_way(**id, other));
        let mut ends =
            in_the_way.map(|(_, other)| other.out_until.unwrap_or(now).max(other.open_until));
        let held_until = ends.find(|&end| end > now);

        if held_until.is_none() {
            self.open_entry(id, now)?.stage = Stage::HasTurn;
        }
        Ok(held_until)
    }

    fn open_entry(&mut self, id: PlaceId, now: Instant) -> Result<&mut Entry> {
        let entry = self
            .entries
            .get_mut(&id)
            .filter(|entry| now < entry.open_until);

        entry.ok_or_else(|| {
            Error::overloaded("the request was not sent, as it could not keep its order among the writes to its resource")
        })
    }
}
