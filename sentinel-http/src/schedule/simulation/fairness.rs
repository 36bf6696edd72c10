//! Nobody waits for somebody else, and no capacity is lost.

use parking_lot::Mutex;
use tokio::time::sleep;

use super::*;

impl Client {
    /// Keeps this many calls of one requester under way, and counts those that succeed.
    pub(super) fn keep_busy(
        &self,
        requester: Requester,
        route: Route,
        items: usize,
        calls: usize,
    ) -> Arc<Mutex<usize>> {
        let done = Arc::new(Mutex::new(0));

        for _ in 0..calls {
            let client = self.clone();
            let done = done.clone();
            tokio::spawn(async move {
                loop {
                    let outcome = client.call(requester, route, items).await;
                    *done.lock() += usize::from(outcome.is_ok());
                }
            });
        }
        done
    }

    /// The slowest of a hundred lone checks, one after another.
    async fn slowest_lone_check(&self) -> Duration {
        let mut slowest = Duration::ZERO;
        for _ in 0..100 {
            sleep(50 * MS).await;

            let outcome = self.call(user(0), Route::Check, 1).await;
            assert!(outcome.is_ok(), "{outcome:?}");
            slowest = slowest.max(outcome.took);
        }
        slowest
    }
}

fn capped(server: &Arc<Server>, max_in_flight: usize) -> Client {
    Client::with(server, RetryConfig::default(), max_in_flight)
}

#[tokio::test(start_paused = true)]
async fn a_backlog_keeps_the_server_busy_and_hardly_delays_anyone_else() {
    for (requester, route) in [
        (user(1), Route::CheckAction),
        (user(1), Route::Check),
        (Requester::Service, Route::Register),
        (Requester::Backfill, Route::Register),
    ] {
        let client = Client::new(&one_worker());
        let start = Instant::now();
        let done = client.keep_busy(requester, route, 1, 600);

        let slowest = client.slowest_lone_check().await;

        assert!(
            slowest <= 10 * SECOND / CAPACITY,
            "{requester:?}: {slowest:?}"
        );
        let work = SECOND / CAPACITY * u32::try_from(*done.lock() + 100).unwrap();
        assert!(
            work >= start.elapsed().mul_f64(0.95),
            "{requester:?}: {work:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn requesters_get_equal_work_however_their_requests_differ_and_a_backfill_gets_less() {
    let client = capped(&Server::start(MS, 0..=0), 10);
    let small = client.keep_busy(user(1), Route::Check, 1, 50);
    let large = client.keep_busy(user(2), Route::Check, 6, 5);
    let service = client.keep_busy(Requester::Service, Route::Check, 1, 20);
    let backfill = client.keep_busy(Requester::Backfill, Route::Check, 1, 20);

    sleep(20 * SECOND).await;

    let work = [
        5 * *small.lock(),
        10 * *large.lock(),
        5 * *service.lock(),
        4 * 5 * *backfill.lock(),
    ];
    let least = work.iter().min().unwrap();
    assert!(work.iter().all(|work| *work <= least * 11 / 10), "{work:?}");
}

#[tokio::test(start_paused = true)]
async fn users_who_ask_again_at_once_do_not_shut_out_those_who_wait() {
    let client = Client::new(&one_worker());
    let done = (0..200).map(|number| client.keep_busy(user(number), Route::Check, 1, 1));
    let done = Vec::from_iter(done);

    sleep(60 * SECOND).await;

    // An equal share is 18.
    assert!(done.iter().all(|done| *done.lock() >= 15), "{done:?}");
}

#[tokio::test(start_paused = true)]
async fn an_endless_stream_of_new_users_does_not_shut_out_a_steady_one() {
    let client = Client::new(&one_worker());
    let mut crowd = Arrivals::of(u64::MAX);
    let mut steady = Arrivals::of(1);

    let clients = &[client];
    tokio::join!(crowd.run(clients, 120, 60), steady.run(clients, 20, 60));

    let served = steady.outcomes().await.into_iter().filter(Outcome::is_ok);
    let spells = served.map(|each| each.started.elapsed().as_secs() / 10);
    assert!(std::collections::HashSet::<u64>::from_iter(spells).len() >= 6);
}

#[tokio::test(start_paused = true)]
async fn a_route_that_stalls_leaves_the_others_their_capacity_and_their_places() {
    let server = one_worker();
    server.state.lock().stalled.insert(Route::Resolve);
    let client = Client::new(&server);
    for number in 1..=12_000 {
        client.spawn(user(number), Route::Resolve, 0);
    }

    assert_eq!(client.slowest_lone_check().await, 17 * MS);
}

#[tokio::test(start_paused = true)]
async fn no_route_starves_under_a_cap() {
    let server = Server::start(MS, 0..=0);
    server.state.lock().stalled.insert(Route::Resolve);
    let client = capped(&server, 100);
    client.keep_busy(user(1), Route::CheckAction, 0, 50);
    client.keep_busy(user(2), Route::Register, 0, 50);
    sleep(100 * MS).await;

    let needs_the_whole_cap = client.call(user(3), Route::Check, 100).await;
    assert!(needs_the_whole_cap.is_ok() && needs_the_whole_cap.took < 250 * MS);

    for number in 1..=300 {
        client.keep_busy(user(number), Route::Resolve, 0, 1);
    }
    client.slowest_lone_check().await;
}

#[tokio::test(start_paused = true)]
async fn no_capacity_is_lost_and_nobody_starves_whatever_happens() {
    const ROUTES: [Route; 3] = [Route::Check, Route::CheckAction, Route::Register];

    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let max_in_flight = *random.choice(&[120, 300, 100_000]).unwrap();
        let server = Server::start(MS / 4, 1..=1);
        let client = capped(&server, max_in_flight);
        let mut calls = Vec::<JoinHandle<Outcome>>::new();
        let mut modest_calls = Vec::new();

        for step in 0..120 {
            let route = *random.choice(&ROUTES).unwrap();
            match random.u8(0..10) {
                0..4 => {
                    let requester = user(random.u64(1..6));
                    let items = *random.choice(&[0, 1, 7, 40]).unwrap();
                    calls.extend(
                        (0..random.usize(1..80)).map(|_| client.spawn(requester, route, items)),
                    );
                }
                4..6 => calls
                    .iter()
                    .filter(|_| random.u8(..) < 20)
                    .for_each(JoinHandle::abort),
                6 => server.state.lock().per_item = MS / random.u32(1..10),
                7 => server.state.lock().round_trip = 0..=random.u64(0..300),
                8 if random.bool() => drop(server.state.lock().stalled.insert(Route::Register)),
                8 => server.state.lock().stalled.clear(),
                _ => modest_calls.push(client.spawn(user(100 + step), Route::Check, 1)),
            }
            sleep(MS * random.u32(0..200)).await;
        }

        for call in modest_calls {
            let outcome = call.await.unwrap();
            assert!(outcome.is_ok(), "seed {seed}: {outcome:?}");
        }
        let all_end = timeout(10 * SECOND, join_all(calls)).await;
        assert!(all_end.is_ok(), "seed {seed}: a call hangs");

        sleep(31 * SECOND).await;
        assert!(client.scheduler.is_empty(), "seed {seed}");
        assert!(4 * server.state.lock().most_at_once <= max_in_flight);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_request_keeps_its_capacity_until_the_server_is_done_with_it() {
    let client = capped(&unlimited(2000), 5);
    let cancelled = client.spawn(user(1), Route::Check, 1);
    sleep(MS).await;
    cancelled.abort();

    assert_eq!(client.call(user(2), Route::Check, 1).await.took, 3999 * MS);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_timed_out_keeps_its_capacity_and_one_call_now_and_then_tries() {
    let server = one_worker();
    server.state.lock().stalled.insert(Route::Check);

    Arrivals::of(50).run(&[Client::new(&server)], 30, 29).await;

    // The first bound is 16 checks, and then one goes in each timeout of 5 seconds.
    assert_eq!(server.state.lock().received, 16 + 5);
}

#[tokio::test(start_paused = true)]
async fn work_that_cannot_finish_in_time_is_refused_early_and_not_sent() {
    let server = unlimited(3000);

    let outcomes = capped(&server, 1).burst(6, 6).await;

    let refused = Vec::from_iter(outcomes.iter().filter(|each| each.is_overloaded()));
    assert_eq!((failures(&outcomes), refused.len()), (3, 3));
    assert!(refused.iter().all(|each| each.took < 7 * SECOND));
    assert_eq!(server.state.lock().received, 3);
}
