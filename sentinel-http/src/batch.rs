//! Gathering concurrent checks with one token into one request.
//!
//! The first call opens a batch and yields to the scheduler until no more calls join. That costs a
//! lone call no timer. Only while another batch of the same token is under way, which shows that
//! calls are arriving one by one, does a new batch also linger.

use std::{collections::HashMap, sync::Arc, time::Duration};

use indexmap::IndexSet;
use parking_lot::Mutex;
use sentinel_core::{
    Fingerprint, PermissionCheck, Token,
    shared_call::{WeakCall, SharedCall},
    validate::MAX_CHECKS_PER_REQUEST,
};
use tokio::{task::yield_now, time::sleep};

const LINGER: Duration = Duration::from_millis(5);

/// Distinct checks, in the order that they are sent.
pub(crate) type Items = IndexSet<PermissionCheck>;

/// Batches whose requests each end in a `T`.
pub(crate) struct Batcher<T>(Arc<Mutex<HashMap<Fingerprint, Lane<T>>>>);

/// The batches of one token. It exists only while there are any.
struct Lane<T> {
    batches: usize,
    newest: Option<(Arc<Mutex<Cart>>, WeakCall<T>)>,
}

#[derive(Default)]
struct Cart {
    items: Items,
    calls: usize,
    /// Set before the request is sent, so no call gets an answer that is older than the call.
    is_sealed: bool,
}

impl<T: Clone + Send + Sync + 'static> Batcher<T> {
    /// Adds `items` to the token's open batch, or opens one that will end in `send`.
    ///
    /// Returns the batch, and the position of each item in it.
    pub(crate) fn join<F: Future<Output = T> + Send>(
        &self,
        token: &Token,
        items: &Items,
        send: impl FnOnce(Items) -> F + Send + 'static,
    ) -> (SharedCall<T>, Vec<usize>) {
        let key = token.fingerprint();
        let mut lanes = self.0.lock();
        let lane = lanes.entry(key).or_insert(Lane {
            batches: 0,
            newest: None,
        });
        if let Some((cart, call)) = &lane.newest
            && let mut cart = cart.lock()
            && cart.has_room_for(items)
            && let Some(batch) = call.upgrade()
        {
            return (batch, cart.add(items));
        }
        let cart = Arc::<Mutex<Cart>>::default();
        let positions = cart.lock().add(items);
        let gathered = gather(cart.clone(), lane.batches > 0);
        lane.batches += 1;
        let place = Place {
            batcher: Self(self.0.clone()),
            key,
        };
        let batch = SharedCall::new(async move {
            let _place = place;
            let items = gathered.await;
            send(items).await
        });
        lane.newest = Some((cart, batch.downgrade()));
        (batch, positions)
    }
}

async fn gather(cart: Arc<Mutex<Cart>>, should_linger: bool) -> Items {
    let mut calls = 0;
    // Duplicates never fill a batch, so the rounds are bounded too.
    for _ in 0..10 * MAX_CHECKS_PER_REQUEST {
        let before = std::mem::replace(&mut calls, cart.lock().calls);
        if calls == before {
            break;
        }
        yield_now().await;
    }
    if should_linger && cart.lock().items.len() < MAX_CHECKS_PER_REQUEST {
        sleep(LINGER).await;
    }
    let mut cart = cart.lock();
    cart.is_sealed = true;
    std::mem::take(&mut cart.items)
}

impl Cart {
    fn has_room_for(&self, items: &Items) -> bool {
        let total = self.items.len() + items.difference(&self.items).count();
        !self.is_sealed && total <= MAX_CHECKS_PER_REQUEST
    }

    fn add(&mut self, items: &Items) -> Vec<usize> {
        self.calls += 1;
        items
            .iter()
            .map(|item| self.items.insert_full(item.clone()).0)
            .collect()
    }
}

/// A batch's place in its lane, given up when the batch ends or its last caller leaves.
struct Place<T> {
    batcher: Batcher<T>,
    key: Fingerprint,
}

impl<T> Drop for Place<T> {
    fn drop(&mut self) {
        let mut lanes = self.batcher.0.lock();
        match lanes.get_mut(&self.key) {
            Some(lane) if lane.batches > 1 => lane.batches -= 1,
            _ => drop(lanes.remove(&self.key)),
        }
    }
}

impl<T> Default for Batcher<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_util::{FutureExt, future::join_all, poll};
    use sentinel_core::{Action, Uuid};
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
        let (batcher, start) = (Batcher::default(), Instant::now());
        assert_eq!([call(&batcher, 1).await, call(&batcher, 2).await], [1, 1]);
        for rows in [20, 100] {
            let sizes = join_all((0..rows).map(|id| call(&batcher, id))).await;
            assert!(sizes.iter().all(|&size| size as u128 == rows));
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn calls_that_trickle_in_behind_a_slow_request_share_the_next_one() {
        let (batcher, token) = (Batcher::default(), Token::new("token").unwrap());
        let send = |_| sleep(Duration::from_secs(1)).map(|()| 1);
        let mut slow = Box::pin(batcher.join(&token, &item(0), send).0.outcome());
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
        let batcher = Batcher::default();
        call(&batcher, 1).await;
        assert!(poll!(Box::pin(call(&batcher, 2))).is_pending());
        assert!(batcher.0.lock().is_empty());
    }
}
