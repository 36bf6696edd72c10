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
use sentinel_core::shared_call::{SharedCall, WeakCall};

/// The reads in flight. Each asks a `K`, started at an `S`, and ends in a `T`.
pub(crate) struct Flights<K, S, T>(Arc<Table<K, S, T>>);

type Table<K, S, T> = Mutex<HashMap<K, Flight<S, T>>>;

struct Flight<S, T> {
    start: S,
    call: WeakCall<Result<T, Panic>>,
}

/// A read's panic, which the caller that started the read takes out.
type Panic = Arc<Mutex<Option<Box<dyn Any + Send>>>>;

/// Takes a flight out of the table when it ends or its last caller leaves.
struct FlightGuard<K: Eq + Hash, S: PartialEq, T> {
    table: Arc<Table<K, S, T>>,
    key: K,
    start: S,
}

impl<K, S, T> Flights<K, S, T>
where
    K: Clone + Eq + Hash + Send + 'static,
    S: Copy + PartialEq + Send + 'static,
    T: Clone + Send + Sync + 'static,
{
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    /// Joins the flight for `key` if its start `is_current`. Otherwise `read` becomes that flight.
    pub(crate) async fn join_or_start(
        &self,
        key: K,
        start: S,
        is_current: impl Fn(S) -> bool,
        read: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let own = loop {
            let joined = {
                let mut table = self.0.lock();
                let current = table.get(&key).filter(|flight| is_current(flight.start));

                match current.and_then(|flight| flight.call.upgrade()) {
                    Some(joined) => joined,
                    None => break self.start(&mut table, key, start, read),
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
        table: &mut HashMap<K, Flight<S, T>>,
        key: K,
        start: S,
        read: impl Future<Output = T> + Send + 'static,
    ) -> SharedCall<Result<T, Panic>> {
        let guard = FlightGuard {
            table: self.0.clone(),
            key: key.clone(),
            start,
        };
        let own = SharedCall::new(async move {
            let _guard = guard;
            let outcome = AssertUnwindSafe(read).catch_unwind().await;
            outcome.map_err(|panic| Arc::new(Mutex::new(Some(panic))))
        });

        let call = own.downgrade();
        table.insert(key, Flight { start, call });
        own
    }
}

impl<K: Eq + Hash, S: PartialEq, T> Drop for FlightGuard<K, S, T> {
    fn drop(&mut self) {
        let mut table = self.table.lock();

        // A newer flight may have taken the place.
        let listed = table.get(&self.key);
        if listed.is_some_and(|flight| flight.start == self.start) {
            table.remove(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::poll;
    use tokio::task::yield_now;

    use super::*;

    #[tokio::test]
    async fn the_others_finish_when_the_first_read_panics() {
        let flights = Flights::new();
        let buggy = async {
            yield_now().await;
            yield_now().await;
            panic!("a bug in the backend")
        };
        let mut first = Box::pin(flights.join_or_start("key", 0, |_| true, buggy));
        assert!(poll!(&mut first).is_pending());

        let second = flights.join_or_start("key", 0, |_| true, ready("answer"));

        assert_eq!(second.await, "answer");
        let panic = AssertUnwindSafe(first).catch_unwind().await.unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"a bug in the backend"));
        assert!(flights.0.lock().is_empty());
    }
}
