//! Where a client with no scheduler would lose no call, we lose none.
//!
//! That client sends each call at once, and waits for `timeout`. Each load here is run through it
//! first, to show that the law applies.

use std::ops::Range;

use fastrand::Rng;
use tokio::time::sleep;

use super::*;

/// Runs a load on a new server through each kind of client, and gives how many calls we lost.
async fn lost(
    server: impl Fn() -> Arc<Server>,
    load: impl AsyncFn(Client) -> Vec<Outcome>,
) -> usize {
    failures(&outcomes(RetryConfig::default(), server, load).await)
}

/// Runs a load on a new server through each kind of client, and gives what became of our calls.
async fn outcomes(
    config: RetryConfig,
    server: impl Fn() -> Arc<Server>,
    load: impl AsyncFn(Client) -> Vec<Outcome>,
) -> Vec<Outcome> {
    let client = || Client::with(&server(), config, 100_000);
    let plain = Client {
        is_plain: true,
        ..client()
    };
    assert_eq!(
        failures(&load(plain).await),
        0,
        "the load is too much for any client"
    );

    load(client()).await
}

/// Fifty users' calls to a server with room, which takes `round_trip` milliseconds for each.
async fn steady_load(
    config: RetryConfig,
    round_trip: u64,
    per_second: u32,
    seconds: u32,
) -> Vec<Outcome> {
    let load = async |client: Client| {
        let mut arrivals = Arrivals::of(50);
        arrivals.run(&[client], per_second, seconds).await;
        arrivals.outcomes().await
    };
    outcomes(config, || unlimited(round_trip), load).await
}

impl Client {
    /// Workers who share some rows, and each make one call after another.
    async fn pool(&self, workers: &[Requester], route: Route, rows: usize) -> Vec<Outcome> {
        let rows = parking_lot::Mutex::new(0..rows);
        let work = async |&requester| {
            let mut outcomes = Vec::new();
            while rows.lock().next().is_some() {
                outcomes.push(self.call(requester, route, 1).await);
            }
            outcomes
        };

        let outcomes = join_all(workers.iter().map(work)).await;
        outcomes.into_iter().flatten().collect()
    }
}

/// A server with room for anything, whose reply time changes every 12 seconds. It takes up to 0.85
/// of the timeout.
async fn changing_reply_times(seeds: Range<u64>) {
    const THOUSANDTHS_OF_TIMEOUT: [u64; 9] = [4, 4, 20, 60, 140, 300, 520, 700, 850];
    let mut losses = Vec::new();

    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let timeout = *random.choice(&[200, 1000, 5000, 5000, 5000]).unwrap();
        let config = RetryConfig::default().timeout(Duration::from_millis(timeout));

        let load = async |client: Client| {
            let mut random = random.clone();
            let per_second = *random.choice(&[4, 10, 30, 60, 100]).unwrap();
            let mut arrivals = Arrivals::of(*random.choice(&[1, 50, u64::MAX]).unwrap());
            arrivals.random = random.fork();

            for _ in 0..4 {
                let usual = timeout * random.choice(&THOUSANDTHS_OF_TIMEOUT).unwrap() / 1000;
                let noise = usual * random.u64(0..=50) / 100;
                let longest = (usual + noise).min(timeout * 85 / 100);

                // The deadline leaves the limits no time to grow if a round takes this long. So such
                // a load stays near what a route starts with, and a cold start has its own test.
                let per_second = if usual > 2500 { 4 } else { per_second };

                client.server.state.lock().round_trip = usual - noise..=longest;
                arrivals
                    .run(std::slice::from_ref(&client), per_second, 12)
                    .await;
            }
            arrivals.outcomes().await
        };
        let outcomes = outcomes(config, || unlimited(0), load).await;
        losses.push((seed, failures(&outcomes)));
    }

    losses.retain(|&(_, lost)| lost > 0);
    assert_eq!(losses, [], "each is a seed, and its lost calls");
}

#[tokio::test(start_paused = true)]
async fn a_server_whose_reply_time_changes_gets_every_call() {
    changing_reply_times(0..16).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "the same with more seeds"]
async fn a_server_whose_reply_time_changes_gets_every_call_for_many_more_seeds() {
    changing_reply_times(16..300).await;
}

#[tokio::test(start_paused = true)]
async fn a_server_that_takes_most_of_the_timeout_gets_every_call_at_once() {
    for (round_trip, timeout, per_second, seconds) in [
        (2600, 5000, 1, 120),
        (3500, 5000, 2, 120),
        (4400, 5000, 2, 120),
        (120, 200, 20, 20),
    ] {
        let config = RetryConfig::default().timeout(timeout * MS);

        let outcomes = steady_load(config, round_trip, per_second, seconds).await;

        assert_eq!(failures(&outcomes), 0, "{round_trip} ms");
        assert_eq!(median_success(&outcomes), Duration::from_millis(round_trip));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_start_on_a_very_slow_server_loses_calls_only_in_its_first_rounds() {
    // About 100 calls are out at once.
    let outcomes = steady_load(RetryConfig::default(), 4250, 24, 60).await;

    let settled = outcomes[0].started + 4 * 4250 * MS;
    let later = outcomes.iter().filter(|each| each.started > settled);
    assert_eq!(failures(later), 0);
}

#[tokio::test(start_paused = true)]
async fn one_users_slow_lists_do_not_delay_the_others() {
    let others = [Client::new(&unlimited(20))];
    let slow = Client {
        server: unlimited(3000),
        ..others[0].clone()
    };
    slow.keep_busy(user(u64::MAX), Route::Accessible, 1, 8);

    let mut arrivals = Arrivals::of(50);
    arrivals.route = Route::Accessible;
    arrivals.run(&others, 10, 60).await;

    let outcomes = arrivals.outcomes().await;
    let slowest = outcomes.iter().map(|each| each.took).max();
    assert_eq!(failures(&outcomes), 0);
    assert!(slowest < Some(100 * MS), "{slowest:?}");
}

/// Up to 280 workers on one worker of the server, from one user, from many, or most from one.
async fn pools(seeds: Range<u64>) {
    let mut losses = Vec::new();

    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let size = *random.choice(&[10, 32, 100, 200, 280]).unwrap();
        let users = *random.choice(&[1, 2, 30, 280]).unwrap();
        let of_one_user = size * u64::from(random.u8(..3) == 0) * 8 / 10;

        let whose = |worker| {
            user(if worker < of_one_user {
                0
            } else {
                worker % users
            })
        };
        let workers = Vec::from_iter((0..size).map(whose));
        let load = async |client: Client| client.pool(&workers, Route::Register, 1200).await;
        losses.push((size, users, of_one_user, lost(one_worker, load).await));
    }

    losses.retain(|&(.., lost)| lost > 0);
    assert_eq!(losses, []);
}

#[tokio::test(start_paused = true)]
async fn a_pool_of_workers_loses_no_call() {
    pools(0..10).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "the same with more seeds"]
async fn a_pool_of_workers_loses_no_call_for_many_more_seeds() {
    pools(10..120).await;
}

/// Only the right number of requests keeps such a server busy without filling it.
async fn nearly_full_servers(seeds: Range<u64>) {
    let mut losses = Vec::new();

    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let round_trip = *random.choice(&[0, 20, 30, 60, 160, 300, 350, 700]).unwrap();
        let users = *random.choice(&[1, 50]).unwrap();

        let server = || Server::start(SECOND / CAPACITY / 5, round_trip..=round_trip);
        let load = async |client: Client| {
            client.server.state.lock().jitter = 0.5;
            let mut arrivals = Arrivals::of(users);
            arrivals.random = Rng::with_seed(seed);

            arrivals.run(&[client], CAPACITY * 9 / 10, 120).await;
            arrivals.outcomes().await
        };
        losses.push((round_trip, users, lost(server, load).await));
    }

    losses.retain(|&(.., lost)| lost > 0);
    assert_eq!(losses, []);
}

#[tokio::test(start_paused = true)]
async fn a_far_server_that_is_nearly_full_gets_every_call() {
    nearly_full_servers(0..2).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "the same with more seeds"]
async fn a_far_server_that_is_nearly_full_gets_every_call_for_many_more_seeds() {
    nearly_full_servers(2..50).await;
}

#[tokio::test(start_paused = true)]
async fn after_a_slowdown_to_half_the_timeout_refusals_end_for_good() {
    for (round_trip, per_second, users, patience) in [
        (700, 30, 50, 3600),
        (700, 5, 1, 3600),
        (1500, 50, 1, 3600),
        (2490, 50, 1, 3600),
        (2490, 50, 50, 3600),
        (1500, 30, 50, 3),
    ] {
        let server = unlimited(20);
        let clients = [Client {
            patience: patience * SECOND,
            ..Client::new(&server)
        }];
        let mut arrivals = Arrivals::of(users);
        arrivals.run(&clients, per_second, 5).await;

        server.state.lock().round_trip = round_trip..=round_trip;
        let settled = Instant::now() + 25 * SECOND;
        arrivals.run(&clients, per_second, 50).await;

        let outcomes = arrivals.outcomes().await;
        let later = outcomes
            .iter()
            .filter(|each| each.started + each.took > settled);
        assert_eq!(failures(later), 0, "{round_trip} ms, {users} users");
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_impatient_callers_cost_the_others_nothing() {
    let patient = [Client::new(&unlimited(1500))];
    let impatient = [Client {
        patience: 1200 * MS,
        ..patient[0].clone()
    }];

    let (mut most, mut few) = (Arrivals::of(50), Arrivals::of(50));
    few.random = Rng::with_seed(8);
    tokio::join!(most.run(&patient, 40, 90), few.run(&impatient, 2, 90));

    assert_eq!(failures(&most.outcomes().await), 0);
}

#[tokio::test(start_paused = true)]
async fn noise_does_not_slow_a_backfill() {
    for seed in 0..10 {
        let server = Server::start(Duration::ZERO, 20..=180);
        server.state.lock().random = Rng::with_seed(seed);
        let rows = Client::new(&server).keep_busy(Requester::Backfill, Route::Register, 0, 128);

        sleep(2500 * MS).await;
        assert!(*rows.lock() >= 600, "seed {seed}: {rows:?}");
        server.state.lock().stalled.insert(Route::Register);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pool_loses_nothing_more_once_an_outage_is_over() {
    for (size, users) in [(32, 1), (100, 30), (280, 1), (280, 280)] {
        let client = Client::new(&one_worker());
        let workers = Vec::from_iter((0..size).map(|worker| user(worker % users)));
        let outage = async {
            sleep(3 * SECOND).await;
            client.server.state.lock().stalled.insert(Route::Register);
            sleep(12 * SECOND).await;
            client.server.state.lock().stalled.clear();
            Instant::now() + 20 * SECOND
        };

        let (outcomes, settled) =
            tokio::join!(client.pool(&workers, Route::Register, 3000), outage);

        let later = outcomes.iter().filter(|each| each.started > settled);
        assert_eq!(failures(later), 0, "{size} workers, {users} users");
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_spike_every_call_succeeds_again_within_twenty_five_round_trips() {
    for (usual, spike, patience) in [
        (700, 1300, 1100),
        (1500, 3500, 3000),
        (2000, 6000, 3_600_000),
    ] {
        let server = unlimited(usual);
        let clients = [Client {
            patience: patience * MS,
            ..Client::new(&server)
        }];
        let mut arrivals = Arrivals::of(50);
        arrivals.run(&clients, 20, 20).await;

        server.state.lock().round_trip = spike..=spike;
        arrivals.run(&clients, 20, 8).await;
        server.state.lock().round_trip = usual..=usual;
        let settled = Instant::now() + Duration::from_millis(25 * usual);
        arrivals.run(&clients, 20, 60).await;

        let outcomes = arrivals.outcomes().await;
        let later = outcomes.iter().filter(|each| each.started > settled);
        let failed = later
            .filter(|each| !each.is_ok())
            .map(|each| each.started - settled);
        assert_eq!(failed.max(), None, "{usual} ms");
    }
}
