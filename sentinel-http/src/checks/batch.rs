//! Gathering concurrent checks with one token into one batch.
//!
//! Invariant: a batch takes no more calls once it is sent, so no call gets an answer that is older
//! than the call.
//!
//! The first call opens a batch and yields to the scheduler until no more calls join. That costs a
//! lone call no timer. Only while another batch of the same token is under way, which shows that
//! calls are arriving one by one, does a new batch also linger.

use std::{collections::HashMap, mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{
    __private::{SharedCall, WeakCall},
    Fingerprint, Token,
};
use tokio::{
    runtime::{self, Handle},
    task::yield_now,
    time::sleep,
};

use super::by_item::{Items, add_items};

const LINGER: Duration = Duration::from_millis(5);
/// Duplicates never fill a batch, so the rounds of yielding need a bound of their own.
const MAX_YIELDS: usize = 1000;

/// Makes batches that each end in a `T`.
pub(super) struct Batcher<T> {
    /// No batch holds more distinct items.
    max_items: usize,
    /// It is locked before any batch's contents, and never after.
    table: Arc<BatchTable<T>>,
}

/// A key is listed only while it has a batch that is open or under way.
type BatchTable<T> = Mutex<HashMap<BatchKey, LiveBatches<T>>>;

/// Whose calls may share a batch. See "State for each runtime" in docs/architecture.md.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct BatchKey {
    token: Fingerprint,
    runtime: runtime::Id,
}

struct LiveBatches<T> {
    /// How many of the key's batches have not ended, which is one for each `BatchGuard`. It is
    /// never zero.
    count: usize,
    /// The only one that a call may join, if it has not been sent by then.
    newest: OpenBatch<T>,
}

struct OpenBatch<T> {
    contents: Arc<Mutex<Contents>>,
    /// Only its callers keep a batch alive, so one that they have all left is never sent.
    call: WeakCall<T>,
}

#[derive(Default)]
struct Contents {
    /// Until the batch is sent this only grows, so a position that a caller was given stays right.
    items: Items,
    /// How many calls have joined. It shows that calls still arrive even if they add no item.
    calls: usize,
    /// Once this is true, `items` is empty and stays so.
    is_sent: bool,
}

/// Counts a batch among its key's until it ends or its last caller leaves.
struct BatchGuard<T> {
    table: Arc<BatchTable<T>>,
    key: BatchKey,
}

impl<T: Clone + Send + Sync + 'static> Batcher<T> {
    pub(super) fn new(max_items: usize) -> Self {
        Self {
            max_items,
            table: Arc::default(),
        }
    }

    /// Adds `items` to the token's open batch, or opens one that will end in `ask`.
    ///
    /// Returns the batch, and the position of each item in it.
    pub(super) fn join<F: Future<Output = T> + Send>(
        &self,
        token: &Token,
        items: &Items,
        ask: impl FnOnce(Items) -> F + Send + 'static,
    ) -> (SharedCall<T>, Vec<usize>) {
        let key = BatchKey {
            token: token.fingerprint(),
            runtime: Handle::current().id(),
        };
        // Held until the new batch is listed, so that two first calls cannot each open one.
        let mut table = self.table.lock();

        let mut earlier_batches = 0;
        if let Some(batches) = table.get(&key) {
            if let Some(joined) = batches.newest.try_join(items, self.max_items) {
                return joined;
            }
            earlier_batches = batches.count;
        }

        let contents = Arc::new(Mutex::new(Contents::default()));
        let positions = contents.lock().add(items);

        let gathering = gather(contents.clone(), self.max_items, earlier_batches > 0);
        let guard = BatchGuard {
            table: self.table.clone(),
            key,
        };
        let batch = SharedCall::new(async move {
            let _guard = guard;
            ask(gathering.await).await
        });

        let newest = OpenBatch {
            contents,
            call: batch.downgrade(),
        };
        table.insert(
            key,
            LiveBatches {
                count: earlier_batches + 1,
                newest,
            },
        );
        (batch, positions)
    }
}

/// Waits until no more calls join, and closes the batch.
async fn gather(contents: Arc<Mutex<Contents>>, max_items: usize, should_linger: bool) -> Items {
    for _ in 0..MAX_YIELDS {
        let calls_before = contents.lock().calls;
        yield_now().await;

        if contents.lock().calls == calls_before {
            break;
        }
    }

    let is_full = contents.lock().items.len() >= max_items;
    if should_linger && !is_full {
        sleep(LINGER).await;
    }

    // The batch is closed and emptied under one lock, so a call is either in it or opens the next.
    let mut contents = contents.lock();
    contents.is_sent = true;
    mem::take(&mut contents.items)
}

impl<T> OpenBatch<T> {
    fn try_join(&self, items: &Items, max_items: usize) -> Option<(SharedCall<T>, Vec<usize>)> {
        let mut contents = self.contents.lock();

        let new_items = items.difference(&contents.items).count();
        if contents.is_sent || contents.items.len() + new_items > max_items {
            return None;
        }

        // A batch whose callers have all left is never sent, so this comes before adding to it.
        let batch = self.call.upgrade()?;
        Some((batch, contents.add(items)))
    }
}

impl Contents {
    fn add(&mut self, items: &Items) -> Vec<usize> {
        self.calls += 1;
        add_items(&mut self.items, items.iter().cloned())
    }
}

impl<T> Drop for BatchGuard<T> {
    fn drop(&mut self) {
        let mut table = self.table.lock();

        match table.get_mut(&self.key) {
            Some(batches) if batches.count > 1 => batches.count -= 1,
            _ => {
                table.remove(&self.key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::{FutureExt, future::join_all, poll};
    use sentinel_core::{Action, PermissionCheck, Uuid};
    use tokio::time::Instant;

    use super::*;

    fn item(id: u128) -> Items {
        [PermissionCheck::new(
            "document",
            Uuid::from_u128(id),
            Action::View,
        )]
        .into()
    }

    /// Gives the size of the batch that the call went out in.
    async fn call(batcher: &Batcher<usize>, id: u128) -> usize {
        let token = Token::new("token").unwrap();
        batcher
            .join(&token, &item(id), |items| ready(items.len()))
            .0
            .outcome()
            .await
    }

    #[tokio::test(start_paused = true)]
    async fn lone_calls_and_a_page_wait_for_no_timer() {
        let batcher = Batcher::new(100);
        let start = Instant::now();
        assert_eq!([call(&batcher, 1).await, call(&batcher, 2).await], [1, 1]);
        for rows in [20, 100] {
            let sizes = join_all((0..rows).map(|id| call(&batcher, id))).await;
            assert!(sizes.iter().all(|&size| size as u128 == rows));
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn calls_that_trickle_in_behind_a_slow_request_share_the_next_one() {
        let batcher = Batcher::new(100);
        let token = Token::new("token").unwrap();
        let ask = |_| sleep(Duration::from_secs(1)).map(|()| 1);
        let mut slow = Box::pin(batcher.join(&token, &item(0), ask).0.outcome());
        assert!(poll!(&mut slow).is_pending() && poll!(&mut slow).is_pending());
        let batcher = &batcher;
        let late = (1..=3u8).map(|id| async move {
            sleep(Duration::from_millis(id.into())).await;
            call(batcher, id.into()).await
        });
        assert_eq!(join_all(late).await, [3, 3, 3]);
    }

    #[tokio::test]
    async fn nothing_is_kept_for_finished_or_cancelled_calls() {
        let batcher = Batcher::new(100);
        call(&batcher, 1).await;
        assert!(poll!(Box::pin(call(&batcher, 2))).is_pending());
        assert!(batcher.table.lock().is_empty());
    }
}
