//! One call for identical concurrent reads.

use std::{
    any::Any,
    collections::HashMap,
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use sentinel_core::{
    Result,
    shared_call::{WeakCall, SharedCall},
};
use tokio::time::Instant;

use crate::{key::Key, ledger::Stamp};

pub(crate) type Answers<K> = Result<Vec<<K as Key>::Answer>>;
/// The backend's answers, or its panic.
type Outcome<K> = Result<Answers<K>, Arc<Mutex<Option<Box<dyn Any + Send>>>>>;
type Table<K> = Arc<Mutex<HashMap<Arc<[K]>, (Ticket, WeakCall<Outcome<K>>)>>>;

/// How old a read is: when it started, and when its answers expire.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) stamp: Stamp,
    pub(crate) expires: Instant,
}

/// The reads in flight, by all that they ask. A read never waits for one that asks something else.
pub(crate) struct Flights<K: Key>(Table<K>);

impl<K: Key> Flights<K> {
    /// Joins the read in flight for `keys` if its ticket `is_current`, and else makes `read` that.
    pub(crate) async fn join_or_start<F: Future<Output = Answers<K>> + Send + 'static>(
        &self,
        keys: &Arc<[K]>,
        is_current: impl Fn(Ticket) -> bool,
        ticket: Ticket,
        read: F,
    ) -> Answers<K> {
        let started = loop {
            let joined = {
                let mut table = self.0.lock();
                let current = table.get(keys).filter(|(ticket, _)| is_current(*ticket));
                match current.and_then(|(_, call)| call.upgrade()) {
                    Some(joined) => joined,
                    None => {
                        let slot = Slot {
                            table: self.0.clone(),
                            keys: keys.clone(),
                            ticket,
                        };
                        let started = SharedCall::new(async move {
                            let _slot = slot;
                            let outcome = AssertUnwindSafe(read).catch_unwind().await;
                            outcome.map_err(|panic| Arc::new(Mutex::new(Some(panic))))
                        });
                        table.insert(keys.clone(), (ticket, started.downgrade()));
                        break started;
                    }
                }
            };
            // A panic belongs to the caller that started the read. The others ask again.
            if let Ok(answers) = joined.outcome().await {
                return answers;
            }
        };
        started.outcome().await.unwrap_or_else(|panic| {
            resume_unwind(
                panic
                    .lock()
                    .take()
                    .expect("only the starter takes the panic"),
            )
        })
    }
}

impl<K: Key> Default for Flights<K> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

/// A read's place in the table, given up when it ends or its last caller leaves.
struct Slot<K: Key> {
    table: Table<K>,
    keys: Arc<[K]>,
    ticket: Ticket,
}

impl<K: Key> Drop for Slot<K> {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        // A newer read may have taken the place.
        if table
            .get(&self.keys)
            .is_some_and(|(ticket, _)| *ticket == self.ticket)
        {
            table.remove(&self.keys);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::poll;
    use sentinel_core::{Action, PermissionCheck, Uuid};

    use super::*;
    use crate::key::DecisionKey;

    #[tokio::test]
    async fn the_others_finish_when_the_first_read_panics() {
        let check = PermissionCheck::new("document", Uuid::nil(), Action::View);
        let keys = [DecisionKey::of(&check, [0; 16], None)].into();
        let (flights, ticket) = (
            Flights::default(),
            Ticket {
                stamp: 0,
                expires: Instant::now(),
            },
        );
        let buggy = async move {
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
            panic!("a bug in the backend")
        };
        let mut first = Box::pin(flights.join_or_start(&keys, |_| true, ticket, buggy));
        assert!(poll!(&mut first).is_pending());
        let second = flights.join_or_start(&keys, |_| true, ticket, ready(Ok(vec![true])));
        assert_eq!(second.await.unwrap(), [true]);
        let panic = AssertUnwindSafe(first).catch_unwind().await.unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"a bug in the backend"));
        assert!(flights.0.lock().is_empty());
    }
}
