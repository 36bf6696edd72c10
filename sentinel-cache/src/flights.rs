//! One call for identical concurrent reads.
//!
//! Invariant: a read joins only a flight that asks exactly the same, and whose start it accepts as
//! recent enough. It never waits for a flight that asks something else.

use std::{
    any::Any,
    collections::HashMap,
    hash::Hash,
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use sentinel_core::__private::{SharedCall, WeakCall};
use tokio::runtime::{self, Handle};

use crate::kept::{Moment, Stamp};

/// The reads in flight. Each asks a `K`, and ends in a `T`.
pub(crate) struct Flights<K, T>(Arc<Mutex<Table<K, T>>>);

/// The newest flight of each place, from its start until it ends or its last caller leaves.
type Table<K, T> = HashMap<Place<K>, Flight<T>>;

/// What is asked, and on which runtime: see "State for each runtime" in docs/architecture.md.
type Place<K> = (K, Option<runtime::Id>);

struct Flight<T> {
    start: Stamp,
    call: WeakCall<Result<T, Panic>>,
}

/// A read's panic, which the caller that started the read takes out.
type Panic = Arc<Mutex<Option<Box<dyn Any + Send>>>>;

/// Takes a flight out of the table when it ends or its last caller leaves.
struct FlightGuard<K: Eq + Hash, T> {
    table: Arc<Mutex<Table<K, T>>>,
    place: Place<K>,
    /// No two reads start at one moment, so it tells this flight from a newer one.
    started: Moment,
}

impl<K, T> Flights<K, T>
where
    K: Clone + Eq + Hash + Send + 'static,
    T: Clone + Send + Sync + 'static,
{
    /// Joins the flight for `key` if its start `is_current`. Otherwise `read` becomes that flight.
    pub(crate) async fn join_or_start(
        &self,
        key: K,
        start: Stamp,
        is_current: impl Fn(Stamp) -> bool,
        read: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let place = (key, Handle::try_current().ok().map(|runtime| runtime.id()));

        let own = loop {
            let joined = {
                let mut table = self.0.lock();
                let listed = table.get(&place);
                let current = listed.filter(|flight| is_current(flight.start));

                match current.and_then(|flight| flight.call.upgrade()) {
                    Some(joined) => joined,
                    None => break self.start(&mut table, place, start, read),
                }
            };

            // A panic belongs to the caller that started the read. The others ask again.
            if let Ok(outcome) = joined.outcome().await {
                return outcome;
            }
        };

        match own.outcome().await {
            Ok(outcome) => outcome,
            Err(panic) => resume_unwind(panic.lock().take().expect("only the starter takes it")),
        }
    }

    fn start(
        &self,
        table: &mut Table<K, T>,
        place: Place<K>,
        start: Stamp,
        read: impl Future<Output = T> + Send + 'static,
    ) -> SharedCall<Result<T, Panic>> {
        let guard = FlightGuard {
            table: self.0.clone(),
            place: place.clone(),
            started: start.moment,
        };
        let own = SharedCall::new(async move {
            let _guard = guard;
            let outcome = AssertUnwindSafe(read).catch_unwind().await;
            outcome.map_err(|panic| Arc::new(Mutex::new(Some(panic))))
        });

        let call = own.downgrade();
        table.insert(place, Flight { start, call });
        own
    }
}

impl<K: Eq + Hash, T> Drop for FlightGuard<K, T> {
    fn drop(&mut self) {
        let mut flights = self.table.lock();

        // A newer flight may have taken the place.
        let listed = flights.get(&self.place);
        if listed.is_some_and(|flight| flight.start.moment == self.started) {
            flights.remove(&self.place);
        }
    }
}

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::poll;
    use tokio::{task::yield_now, time::Instant};

    use super::*;

    #[tokio::test]
    async fn the_others_finish_when_the_first_read_panics() {
        let flights = Flights::default();
        let start = Stamp {
            moment: 0,
            expires: Instant::now(),
            token_exp: 0,
            user: 0,
        };
        let buggy = async {
            yield_now().await;
            yield_now().await;
            panic!("a bug in the backend")
        };
        let mut first = Box::pin(flights.join_or_start("key", start, |_| true, buggy));
        assert!(poll!(&mut first).is_pending());

        let second = flights.join_or_start("key", start, |_| true, ready("answer"));

        assert_eq!(second.await, "answer");
        let panic = AssertUnwindSafe(first).catch_unwind().await.unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"a bug in the backend"));
        assert!(flights.0.lock().is_empty());
    }
}
