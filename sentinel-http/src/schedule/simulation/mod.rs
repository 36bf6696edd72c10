//! The scheduler and the retries against a modelled server, on a paused clock. Arrivals, work and
//! noise are seeded.

mod fairness;
mod no_harm;
mod overload;
mod server;

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::join_all};
use sentinel_core::Error;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep_until, timeout},
};

use super::{Job, Scheduler};
use crate::{
    request::{Request, Requester, Route, cost::Cost},
    retry::{Retrier, RetryConfig},
};
use server::Server;

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// How many lone checks `one_worker` does in a second.
const CAPACITY: u32 = 60;

/// One instance of a service.
#[derive(Clone)]
struct Client {
    scheduler: Arc<Scheduler>,
    retrier: Arc<Retrier>,
    server: Arc<Server>,
    /// After this, a caller hangs up.
    patience: Duration,
    /// Whether it sends each call at once, as a client with no scheduler does.
    is_plain: bool,
}

/// What became of one call.
#[derive(Debug)]
struct Outcome {
    started: Instant,
    took: Duration,
    /// `None` if its caller hung up.
    result: Option<Result<(), Error>>,
}

fn one_worker() -> Arc<Server> {
    Server::start(SECOND / CAPACITY / 5, 0..=0)
}

/// A server with capacity for anything.
fn unlimited(round_trip: u64) -> Arc<Server> {
    Server::start(Duration::ZERO, round_trip..=round_trip)
}

fn user(number: u64) -> Requester {
    Requester::Other(number)
}

impl Client {
    fn new(server: &Arc<Server>) -> Self {
        Self::with(server, RetryConfig::default(), 100_000)
    }

    fn with(server: &Arc<Server>, config: RetryConfig, max_in_flight: usize) -> Self {
        Self {
            scheduler: Arc::new(Scheduler::new(max_in_flight, config.limits())),
            retrier: Arc::new(Retrier::new(config)),
            server: server.clone(),
            patience: 3600 * SECOND,
            is_plain: false,
        }
    }

    fn spawn(&self, requester: Requester, route: Route, items: usize) -> JoinHandle<Outcome> {
        let client = self.clone();
        let started = Instant::now();

        tokio::spawn(async move {
            let call = client.send(requester, route, Cost::of_check(items));
            Outcome {
                result: timeout(client.patience, call).await.ok(),
                took: started.elapsed(),
                started,
            }
        })
    }

    async fn call(&self, requester: Requester, route: Route, items: usize) -> Outcome {
        self.spawn(requester, route, items).await.unwrap()
    }

    async fn send(&self, requester: Requester, route: Route, cost: Cost) -> Result<(), Error> {
        let request = Request::new(route, "http://localhost".parse().unwrap());
        let deadline = Instant::now() + self.retrier.config.deadline;

        if self.is_plain {
            let exchange = self.server.clone().request(route, cost.items);
            let limits = self.scheduler.limits;
            let reply = limits
                .await_reply(limits.cutoff(deadline), deadline, exchange)
                .await;
            return reply.map_err(|failure| failure.error);
        }

        let attempt = |_| {
            let job = Job::new(route, cost, requester, deadline);
            let exchange = self.server.clone().request(route, cost.items);
            self.scheduler.schedule(job, |_| exchange.map(Ok))
        };
        let outcome = self.retrier.retry(&request, deadline, attempt).await;
        outcome.map_err(|gave_up| gave_up.into_error())
    }

    /// This many lone checks at once, from this many users.
    async fn burst(&self, calls: u64, users: u64) -> Vec<Outcome> {
        let call = |number| self.call(user(number % users), Route::Check, 1);
        join_all((0..calls).map(call)).await
    }
}

/// Calls that arrive at random times, whether or not earlier ones have been answered.
struct Arrivals {
    route: Route,
    users: u64,
    random: fastrand::Rng,
    calls: Vec<JoinHandle<Outcome>>,
}

impl Arrivals {
    fn of(users: u64) -> Self {
        Self {
            route: Route::Check,
            users,
            random: fastrand::Rng::with_seed(7),
            calls: Vec::new(),
        }
    }

    async fn run(&mut self, clients: &[Client], per_second: u32, seconds: u32) {
        let end = Instant::now() + seconds * SECOND;
        let mut next = Instant::now();

        while next < end {
            sleep_until(next).await;
            let client = self.random.choice(clients).unwrap();
            let requester = user(self.random.u64(0..self.users));
            self.calls.push(client.spawn(requester, self.route, 1));

            let gap = -(1.0 - self.random.f64()).ln() / f64::from(per_second);
            next += Duration::from_secs_f64(gap);
        }
        sleep_until(end).await;
    }

    async fn outcomes(self) -> Vec<Outcome> {
        // With `join_all`, tokio's budget for a task would have each call polled many times.
        let mut outcomes = Vec::new();
        for call in self.calls {
            outcomes.push(call.await.unwrap());
        }
        outcomes
    }
}

impl Outcome {
    fn is_ok(&self) -> bool {
        matches!(self.result, Some(Ok(())))
    }

    fn is_overloaded(&self) -> bool {
        matches!(self.result, Some(Err(Error::Overloaded { .. })))
    }
}

fn failures<'a>(outcomes: impl IntoIterator<Item = &'a Outcome>) -> usize {
    outcomes.into_iter().filter(|each| !each.is_ok()).count()
}

fn median_success<'a>(outcomes: impl IntoIterator<Item = &'a Outcome>) -> Duration {
    let successes = outcomes.into_iter().filter(|each| each.is_ok());

    let mut times = Vec::from_iter(successes.map(|each| each.took));
    times.sort();
    times[times.len() / 2]
}
