//! More calls than the server can do, and loads that only look like that.

use tokio::time::sleep;

use super::*;

/// Overloads one worker, and then lets the arrivals fall to three quarters of its capacity.
struct Peak {
    start: Instant,
    seconds: u32,
    outcomes: Vec<Outcome>,
}

impl Peak {
    async fn run(clients: &[Client], users: u64, per_second: u32, seconds: u32) -> Self {
        clients[0].server.state.lock().jitter = 0.8;
        let start = Instant::now();

        let mut arrivals = Arrivals::of(users);
        arrivals.run(clients, per_second, seconds).await;
        arrivals.run(clients, CAPACITY * 3 / 4, 25).await;

        Self {
            start,
            seconds,
            outcomes: arrivals.outcomes().await,
        }
    }

    /// Requires this share of the capacity in every `span` seconds of the peak after the first ten.
    fn require_useful_work(&self, percent: u32, span: u32) {
        let mut successes = vec![0; self.seconds as usize];
        for each in self.outcomes.iter().filter(|each| each.is_ok()) {
            let ended = each.started + each.took - self.start;
            successes[usize::try_from(ended.as_secs() / u64::from(span)).unwrap()] += 1;
        }

        let during = &successes[(10 / span) as usize..(self.seconds / span) as usize];
        let least = span * CAPACITY * percent / 100;
        assert!(during.iter().all(|&count| count >= least), "{during:?}");
    }

    /// The share of the capacity that succeeded during the peak.
    fn useful_share(&self) -> f64 {
        let end = self.start + self.seconds * SECOND;
        let in_time = |each: &&Outcome| each.is_ok() && each.started + each.took < end;

        self.outcomes.iter().filter(in_time).count() as f64 / f64::from(self.seconds * CAPACITY)
    }

    /// Requires that every call succeeds which starts this long after the peak.
    fn require_recovery_within(&self, seconds: u32) {
        let recovered = self.start + (self.seconds + seconds) * SECOND;
        let later = self.outcomes.iter().filter(|each| each.started > recovered);
        assert_eq!(failures(later), 0);
    }

    /// That of the calls which started in the peak, from this second on.
    fn median_success(&self, from: u32) -> Duration {
        let span = self.start + from * SECOND..self.start + self.seconds * SECOND;
        median_success(
            self.outcomes
                .iter()
                .filter(|each| span.contains(&each.started)),
        )
    }
}

fn instances(server: &Arc<Server>, count: usize) -> Vec<Client> {
    Vec::from_iter((0..count).map(|_| Client::new(server)))
}

#[tokio::test(start_paused = true)]
async fn what_the_server_cannot_do_is_refused_and_never_sent() {
    for (users, times, deadline) in [
        (50, 2, 10),
        (50, 2, 2),
        (50, 10, 10),
        (1, 2, 10),
        (1000, 2, 10),
        (10_000, 10, 10),
    ] {
        let server = one_worker();
        let config = RetryConfig::default().deadline(deadline * SECOND);
        let client = Client::with(&server, config, 100_000);

        let peak = Peak::run(&[client], users, times * CAPACITY, 30).await;

        peak.require_useful_work(80, 5);
        peak.require_recovery_within(5);

        // Until calls are being lost the oldest go first, and by then they have waited long.
        let median = peak.median_success(15);
        assert!(median < SECOND, "{median:?}");

        let sent = peak.outcomes.iter().filter(|each| !each.is_overloaded());
        assert_eq!(server.state.lock().received, sent.clone().count());
        assert!(failures(sent) <= 10);
    }
}

#[tokio::test(start_paused = true)]
async fn callers_who_give_up_after_three_seconds_are_served_soon_or_not_at_all() {
    for users in [50, 300, 10_000] {
        let client = Client {
            patience: 3 * SECOND,
            ..Client::new(&one_worker())
        };

        let peak = Peak::run(&[client], users, 2 * CAPACITY, 30).await;

        peak.require_useful_work(80, 5);
        let median = peak.median_success(0);
        assert!(median < SECOND, "{median:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_who_give_up_within_a_second_are_served_too() {
    let client = Client {
        patience: 900 * MS,
        ..Client::new(&one_worker())
    };

    let share = Peak::run(&[client], 300, 2 * CAPACITY, 20)
        .await
        .useful_share();

    assert!(share >= 0.8, "{share}");
}

/// Arrivals are in tenths of the capacity, and patience is in seconds.
async fn require_a_useful_minute(count: usize, tenths: u32, patience: u32) {
    let mut clients = instances(&one_worker(), count);
    for client in &mut clients {
        client.patience = patience * SECOND;
    }

    let peak = Peak::run(&clients, 50, CAPACITY * tenths / 10, 60).await;

    // Sixteen instances start with more than such callers wait for, and have few replies to learn from.
    let least = if (count, patience) == (16, 3) && tenths >= 20 {
        0.75
    } else {
        0.85
    };
    let longest = if count == 1 && tenths >= 20 {
        SECOND
    } else {
        4500 * MS
    };

    let (share, median) = (peak.useful_share(), peak.median_success(0));
    let case = format!("{count} instances, {tenths} tenths, {patience} s: {share:.2}, {median:?}");
    assert!(share >= least && median < longest, "{case}");

    // One of sixteen can have so small a share that it needs the others' backlogs to end first.
    peak.require_recovery_within(if (count, tenths) == (16, 100) { 7 } else { 5 });
}

#[tokio::test(start_paused = true)]
async fn several_instances_keep_the_server_useful_and_recover() {
    require_a_useful_minute(16, 20, 3600).await;
    require_a_useful_minute(4, 20, 3).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "the same with more cases"]
async fn any_number_of_instances_keep_the_server_useful_and_recover() {
    for count in [1, 2, 4, 16] {
        for tenths in [11, 20, 100] {
            require_a_useful_minute(count, tenths, 3600).await;
            require_a_useful_minute(count, tenths, 3).await;
        }
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "it takes half a minute"]
async fn ten_minutes_of_overload_with_a_late_instance_do_not_jam_the_server() {
    let server = one_worker();
    let clients = instances(&server, 16);
    let mut before = Arrivals::of(50);
    before.run(&clients[1..], 2 * CAPACITY, 60).await;

    let peak = Peak::run(&clients, 50, 2 * CAPACITY, 540).await;

    peak.require_useful_work(70, 10);
    peak.require_recovery_within(10);
    let median = peak.median_success(0);
    assert!(median < 4500 * MS, "{median:?}");
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_fits_in_the_deadline_is_no_overload() {
    for (calls, users) in [(200, 200), (200, 1), (550, 550), (550, 1)] {
        let config = RetryConfig::default().timeout(SECOND);
        let client = Client::with(&one_worker(), config, 100_000);

        assert_eq!(failures(&client.burst(calls, users).await), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn noise_is_not_load() {
    for round_trip in [100..=100, 20..=180] {
        let client = Client::new(&Server::start(Duration::ZERO, round_trip));
        let mut arrivals = Arrivals::of(1);
        arrivals.route = Route::Register;
        arrivals.run(std::slice::from_ref(&client), 100, 30).await;

        let outcomes = arrivals.outcomes().await;
        assert_eq!(failures(&outcomes), 0);
        assert!(median_success(&outcomes) <= 120 * MS);

        // With 128 rows at once, 1,280 a second is all that there is to have.
        let rows = client.keep_busy(Requester::Backfill, Route::Register, 0, 128);
        sleep(10 * SECOND).await;
        assert!(*rows.lock() >= 11_000, "{rows:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_server_with_capacity_gets_every_call() {
    let mut arrivals = Arrivals::of(50);
    arrivals.run(&instances(&unlimited(1500), 1), 30, 60).await;

    assert_eq!(failures(&arrivals.outcomes().await), 0);
}

#[tokio::test(start_paused = true)]
async fn a_far_server_takes_a_burst_from_many_users_or_from_one() {
    for users in [300, 1] {
        let client = Client::new(&unlimited(1200));

        assert_eq!(failures(&client.burst(300, users).await), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_moves_far_away_gets_its_load_back() {
    let server = unlimited(10);
    let clients = instances(&server, 1);
    let mut arrivals = Arrivals::of(50);
    arrivals.run(&clients, 30, 10).await;

    server.state.lock().round_trip = 1500..=1500;
    let settled = Instant::now() + 20 * SECOND;
    arrivals.run(&clients, 30, 60).await;

    let outcomes = arrivals.outcomes().await;
    let later = outcomes.iter().filter(|each| each.started > settled);
    assert_eq!(failures(later), 0);
}

#[tokio::test(start_paused = true)]
async fn a_neighbour_that_never_backs_off_does_not_push_us_out() {
    let server = one_worker();
    server.add_neighbour(100);

    let mut arrivals = Arrivals::of(50);
    arrivals.run(&instances(&server, 1), 10, 120).await;

    assert_eq!(failures(&arrivals.outcomes().await), 0);
}

#[tokio::test(start_paused = true)]
async fn calls_succeed_again_soon_after_an_outage_in_which_requests_vanished() {
    for seconds in [3, 12, 29, 70] {
        let server = one_worker();
        let clients = instances(&server, 1);
        let mut arrivals = Arrivals::of(50);
        arrivals.run(&clients, 30, 5).await;

        server.state.lock().stalled.insert(Route::Check);
        arrivals.run(&clients, 30, seconds).await;
        server.state.lock().stalled.clear();
        let recovered = Instant::now() + 5 * SECOND;
        arrivals.run(&clients, 30, 40).await;

        let outcomes = arrivals.outcomes().await;
        let later = outcomes.iter().filter(|each| each.started > recovered);
        assert_eq!(failures(later), 0, "after {seconds} s");
    }
}
