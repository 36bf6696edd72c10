//! A bound on the work in flight, so that the server is never jammed.
//!
//! The server shares its time among the requests that it has, and finishes those whose client has
//! hung up. Past some amount of work they all time out together. So work waits here, where giving
//! up is free.
//!
//! Invariant: a request is sent only while its cost fits within the limit of its queue. The limit
//! follows the server's replies. Slow ones cut it to what would have been answered in time, and
//! quick ones raise it by their own cost, which doubles it with each round trip.
//!
//! Pages and short requests have a queue each, so that a lone check never waits behind pages.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{Error, Result};
use tokio::{
    runtime::Handle,
    sync::Semaphore,
    time::{Instant, sleep_until, timeout_at},
};

use crate::cost::{Cost, FULL_PAGE};

/// What a server that has not answered yet is trusted with.
const FIRST_LIMIT: usize = 4 * FULL_PAGE;

pub(crate) struct Limiter {
    pages: Arc<Queue>,
    short: Arc<Queue>,
}

struct Queue {
    /// The room under the limit. Waiters get it in the order that they came.
    room: Semaphore,
    /// How long a reply may take before the limit is cut.
    target: Duration,
    min_limit: usize,
    max_limit: usize,
    state: Mutex<State>,
}

struct State {
    limit: usize,
    /// The cost of the requests that the server is working on.
    in_flight: usize,
    /// The semaphore's permits, free or taken. After a cut this falls to `limit` as requests end.
    permits: usize,
    /// How long recent replies took.
    latency: Option<Duration>,
}

/// A request that may be sent. Dropping it unfinished means that its caller has hung up.
pub(crate) struct Admission {
    /// `None` once finished.
    reservation: Option<Reservation>,
    sent: Instant,
    in_flight_when_sent: usize,
}

/// Room in a queue, given back when dropped.
struct Reservation {
    queue: Arc<Queue>,
    cost: usize,
}

impl Limiter {
    pub(crate) fn new(max_limit: usize, target: Duration) -> Self {
        Self {
            pages: Arc::new(Queue::new(max_limit, target)),
            short: Arc::new(Queue::new(max_limit, target)),
        }
    }

    /// Waits for room. Fails with [`Error::Overloaded`] if the reply could not come by `deadline`.
    pub(crate) async fn admit(&self, cost: Cost, deadline: Instant) -> Result<Admission> {
        let queue = if cost.is_page {
            &self.pages
        } else {
            &self.short
        };
        // Any request must fit under the lowest limit, or it would wait for ever.
        let cost = cost.items.min(queue.min_limit);
        let permits = u32::try_from(cost).expect("a cost is at most a full page");

        // A request that finds room is always sent, or we could not learn that the server is well.
        if let Ok(room) = queue.room.try_acquire_many(permits) {
            room.forget();
            return Ok(Admission::new(queue, cost));
        }

        let Ok(Ok(room)) = timeout_at(deadline, queue.room.acquire_many(permits)).await else {
            return Err(overloaded());
        };
        let latency = queue.state.lock().latency.unwrap_or_default();
        if Instant::now() + latency >= deadline {
            return Err(overloaded());
        }

        room.forget();
        Ok(Admission::new(queue, cost))
    }
}

fn overloaded() -> Error {
    Error::overloaded("the request was not sent, as it could not be answered within its deadline")
}

impl Queue {
    fn new(max_limit: usize, target: Duration) -> Self {
        let max_limit = max_limit.min(Semaphore::MAX_PERMITS);
        let limit = FIRST_LIMIT.min(max_limit);
        let state = State {
            limit,
            in_flight: 0,
            permits: limit,
            latency: None,
        };

        Self {
            room: Semaphore::new(limit),
            target,
            min_limit: FULL_PAGE.min(max_limit),
            max_limit,
            state: Mutex::new(state),
        }
    }
}

impl Admission {
    fn new(queue: &Arc<Queue>, cost: usize) -> Self {
        let mut state = queue.state.lock();
        state.in_flight += cost;

        Self {
            reservation: Some(Reservation {
                queue: queue.clone(),
                cost,
            }),
            sent: Instant::now(),
            in_flight_when_sent: state.in_flight,
        }
    }

    /// Ends the request, and adapts the limit to how long it took.
    pub(crate) fn finish(mut self, has_succeeded: bool) {
        let Some(reservation) = self.reservation.take() else {
            return;
        };
        let queue = &reservation.queue;
        let latency = self.sent.elapsed();

        let mut state = queue.state.lock();
        let load = state.in_flight.max(self.in_flight_when_sent);

        if latency > queue.target {
            let in_time = load as u128 * queue.target.as_nanos() / latency.as_nanos();
            let in_time = usize::try_from(in_time).unwrap_or(load);
            state.limit = in_time.clamp(queue.min_limit, state.limit);
        } else if has_succeeded && 2 * load >= state.limit {
            // A quick refusal, or a limit that is hardly used, shows nothing of what more would do.
            state.limit = queue.max_limit.min(state.limit + reservation.cost);
        }

        if has_succeeded {
            let earlier = state.latency.unwrap_or(latency);
            state.latency = Some((earlier + latency) / 2);
        }

        // The reservation takes the lock when it is dropped.
        drop(state);
    }
}

impl Drop for Admission {
    /// The server goes on with an abandoned request, so it keeps its room until it is likely done.
    fn drop(&mut self) {
        let Some(reservation) = self.reservation.take() else {
            return;
        };
        let latency = reservation.queue.state.lock().latency;
        let done = self.sent + latency.unwrap_or(2 * reservation.queue.target);

        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move {
                sleep_until(done).await;
                drop(reservation);
            });
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let room = &self.queue.room;
        let mut state = self.queue.state.lock();
        state.in_flight -= self.cost;
        state.permits -= self.cost;

        if state.permits < state.limit {
            room.add_permits(state.limit - state.permits);
            state.permits = state.limit;
        } else {
            let excess = state.permits - state.limit;
            state.permits -= room.forget_permits(excess);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::join_all};
    use tokio::time::{advance, sleep};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn limiter() -> Limiter {
        Limiter::new(usize::MAX, SECOND)
    }

    fn page() -> Cost {
        Cost::of_check(100)
    }

    /// Takes all the room that there is for this cost.
    fn fill(limiter: &Limiter, cost: Cost) -> Vec<Admission> {
        let deadline = Instant::now() + 10 * SECOND;
        let admit = || tokio::task::unconstrained(limiter.admit(cost, deadline)).now_or_never();
        std::iter::from_fn(admit).map(Result::unwrap).collect()
    }

    /// How many pages were sent at once, when each took `latency`.
    async fn round(limiter: &Limiter, latency: Duration, has_succeeded: bool) -> usize {
        let pages = fill(limiter, page());
        let count = pages.len();

        advance(latency).await;
        for page in pages {
            page.finish(has_succeeded);
        }
        count
    }

    #[tokio::test(start_paused = true)]
    async fn work_is_counted_by_its_cost_and_short_requests_have_their_own_room() {
        let limiter = limiter();

        let pages = fill(&limiter, page());
        let lone_checks = fill(&limiter, Cost::of_check(1));

        assert_eq!((pages.len(), lone_checks.len()), (4, 83));
    }

    #[tokio::test(start_paused = true)]
    async fn quick_replies_raise_the_limit_and_slow_ones_cut_it() {
        let limiter = limiter();
        for _ in 0..6 {
            round(&limiter, SECOND / 10, true).await;
        }

        let at_the_peak = round(&limiter, 4 * SECOND, true).await;
        let after_the_cut = round(&limiter, 3600 * SECOND, false).await;
        let at_the_least = round(&limiter, SECOND, true).await;

        assert!(at_the_peak >= 32, "{at_the_peak}");
        assert!(
            (2..=at_the_peak / 4).contains(&after_the_cut),
            "{after_the_cut}"
        );
        assert_eq!(at_the_least, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn neither_refusals_nor_light_traffic_raise_the_limit() {
        let limiter = limiter();

        round(&limiter, Duration::ZERO, false).await;
        for _ in 0..100 {
            let admission = limiter.admit(page(), Instant::now()).await;
            admission.unwrap().finish(true);
        }

        assert_eq!(fill(&limiter, page()).len(), 4);
    }

    #[tokio::test(start_paused = true)]
    async fn the_cap_holds_and_a_page_still_fits_under_a_small_one() {
        for (cap, pages) in [(1, 1), (250, 2)] {
            let limiter = Limiter::new(cap, SECOND);
            for _ in 0..5 {
                assert_eq!(round(&limiter, Duration::ZERO, true).await, pages);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn work_that_cannot_finish_in_time_is_not_sent() {
        let limiter = Limiter::new(1, SECOND);
        let deadline = Instant::now() + 10 * SECOND;
        let call = async || {
            let admission = limiter.admit(page(), deadline).await?;
            sleep(3 * SECOND).await;
            admission.finish(true);
            Result::<_>::Ok(())
        };

        let outcomes = join_all((0..6).map(|_| call())).await;

        assert!(Instant::now() < deadline);
        assert!(outcomes[..3].iter().all(Result::is_ok));
        for outcome in &outcomes[3..] {
            let error = outcome.as_ref().unwrap_err().to_string();
            assert!(error.starts_with("Sentinel is overloaded"), "{error}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_abandoned_request_keeps_its_room_for_a_while() {
        let limiter = limiter();

        drop(fill(&limiter, page()));
        sleep(SECOND).await;
        assert_eq!(fill(&limiter, page()).len(), 0);

        sleep(2 * SECOND).await;
        assert_eq!(fill(&limiter, page()).len(), 4);
    }
}
