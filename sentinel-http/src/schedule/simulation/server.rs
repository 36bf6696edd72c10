//! A model of one worker. It shares its time among its requests, and finishes those whose client
//! has left.

use std::{
    collections::{BTreeMap, HashSet},
    future::pending,
    ops::RangeInclusive,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep, timeout},
};

use crate::request::Route;

pub(super) struct Server {
    pub(super) state: Mutex<State>,
    arrival: Notify,
}

pub(super) struct State {
    /// The time that it spends on each unit of cost.
    pub(super) per_item: Duration,
    /// Each piece of work takes up to this share more or less than that.
    pub(super) jitter: f64,
    /// What the network adds to each reply, in milliseconds.
    pub(super) round_trip: RangeInclusive<u64>,
    /// Requests to these routes vanish with no reply.
    pub(super) stalled: HashSet<Route>,
    pub(super) received: usize,
    pub(super) most_at_once: usize,
    pub(super) random: fastrand::Rng,
    /// The time that a request would have been given by `as_of`, had it been there from the start.
    given: Duration,
    as_of: Instant,
    /// Each request, under the value of `given` at which it is done.
    working_on: BTreeMap<(Duration, usize), oneshot::Sender<()>>,
}

impl Server {
    pub(super) fn start(per_item: Duration, round_trip: RangeInclusive<u64>) -> Arc<Self> {
        // The retries take their jitter from this thread's generator.
        fastrand::seed(1);

        let state = State {
            per_item,
            jitter: 0.0,
            round_trip,
            stalled: HashSet::new(),
            received: 0,
            most_at_once: 0,
            random: fastrand::Rng::with_seed(1),
            given: Duration::ZERO,
            as_of: Instant::now(),
            working_on: BTreeMap::new(),
        };
        let server = Arc::new(Self {
            state: state.into(),
            arrival: Notify::new(),
        });

        tokio::spawn(server.clone().work());
        server
    }

    pub(super) async fn request(self: Arc<Self>, route: Route, cost: usize) {
        let Some((done, round_trip)) = self.state.lock().accept(route, cost) else {
            return pending().await;
        };
        self.arrival.notify_one();

        done.await.unwrap();
        if !round_trip.is_zero() {
            sleep(round_trip).await;
        }
    }

    /// Another client, which keeps this many lone checks at the server and never backs off.
    pub(super) fn add_neighbour(self: &Arc<Self>, requests: usize) {
        for _ in 0..requests {
            let server = self.clone();
            tokio::spawn(async move {
                loop {
                    server.clone().request(Route::Check, 5).await;
                }
            });
        }
    }

    async fn work(self: Arc<Self>) {
        loop {
            let until_next_end = self.state.lock().catch_up();
            let _ = timeout(until_next_end, self.arrival.notified()).await;
        }
    }
}

impl State {
    fn accept(&mut self, route: Route, cost: usize) -> Option<(oneshot::Receiver<()>, Duration)> {
        self.received += 1;
        if self.stalled.contains(&route) {
            return None;
        }
        self.catch_up();

        let luck = 1.0 + self.jitter * (2.0 * self.random.f64() - 1.0);
        let work = self.per_item.mul_f64(cost as f64 * luck);
        let (finish, done) = oneshot::channel();
        self.working_on
            .insert((self.given + work, self.received), finish);
        self.most_at_once = self.most_at_once.max(self.working_on.len());

        let round_trip = self.random.u64(self.round_trip.clone());
        Some((done, Duration::from_millis(round_trip)))
    }

    /// Does the work up to now, and gives the time until the next request is done.
    fn catch_up(&mut self) -> Duration {
        let mut time = self.as_of.elapsed();
        self.as_of = Instant::now();

        while let Some(&(end, _)) = self.working_on.keys().next() {
            let sharers = u32::try_from(self.working_on.len()).unwrap();
            let needed = end.saturating_sub(self.given) * sharers;
            if needed > time {
                self.given += time / sharers;
                return needed - time;
            }

            time -= needed;
            self.given = self.given.max(end);
            let _ = self.working_on.pop_first().unwrap().1.send(());
        }
        Duration::from_secs(3600)
    }
}
