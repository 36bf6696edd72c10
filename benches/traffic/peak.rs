//! A lasting peak: checks arrive faster than the server can do them, and wait for no answer.

use std::time::Duration;

use futures_util::future::join_all;
use sentinel_auth::{Action, RetryConfig, Sentinel, Token, Uuid};
use sentinel_benches::{DOCUMENT, Samples, ServerPlan};
use serde_json::{Value, json};
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep_until},
};

const PEAK: Duration = Duration::from_secs(60);
const AFTERWARDS: Duration = Duration::from_secs(15);
/// Failures count as late from this long after the peak.
const RECOVERY: Duration = Duration::from_secs(5);
const CAPACITY_TRIAL: Duration = Duration::from_secs(5);

/// How many times the capacity arrives, from how many clients, with a timeout of how many seconds.
type Case = (u32, usize, u64);
const CASES: [Case; 6] = [
    (2, 1, 5),
    (10, 1, 5),
    (2, 4, 5),
    (2, 16, 5),
    (10, 16, 5),
    (2, 16, 2),
];

/// When a call started and ended, and whether it succeeded.
struct Call {
    started: Instant,
    ended: Instant,
    is_ok: bool,
}

struct Users {
    tokens: Vec<Token>,
    document: Uuid,
    random: fastrand::Rng,
}

pub(crate) async fn run(plan: &ServerPlan) -> Value {
    let workspace = &plan.workspaces[0];
    let open = workspace.documents.iter().find(|each| each.is_open);
    let mut users = Users {
        tokens: Vec::from_iter((0..50).map(|number| workspace.editor(number))),
        document: open.unwrap().id,
        random: fastrand::Rng::with_seed(1),
    };

    let mut rows = Vec::new();
    for case in CASES {
        rows.push(peak(plan, &mut users, case).await);
    }
    json!(rows)
}

async fn peak(plan: &ServerPlan, users: &mut Users, (times, clients, timeout): Case) -> Value {
    let retry = RetryConfig::default().timeout(Duration::from_secs(timeout));
    // Batching would merge a user's calls, and so hide part of the load.
    let client = |_| plan.builder().batching(false).retry(retry).build().unwrap();
    let capacity = users.capacity(&client(0)).await;
    let sentinels = Vec::from_iter((0..clients).map(client));

    let start = Instant::now();
    let rate = f64::from(times) * capacity;
    let mut calls = users.arrive(&sentinels, rate, PEAK).await;
    calls.extend(users.arrive(&sentinels, capacity / 3.0, AFTERWARDS).await);
    let calls = Vec::from_iter(join_all(calls).await.into_iter().map(Result::unwrap));

    let mut waits = Samples::default();
    for call in calls
        .iter()
        .filter(|call| call.is_ok && call.ended < start + PEAK)
    {
        waits.0.push((call.ended - call.started).as_secs_f64());
    }
    let useful = waits.0.len() as f64 / PEAK.as_secs_f64() / capacity;

    let later = calls
        .iter()
        .filter(|call| call.started > start + PEAK + RECOVERY);
    json!({
        "times": times, "clients": clients, "timeout": timeout,
        "capacity": capacity, "useful": useful,
        "median": waits.median(), "failed_later": later.filter(|call| !call.is_ok).count(),
    })
}

impl Users {
    /// The checks a second of eight users who each wait for their answer.
    async fn capacity(&self, sentinel: &Sentinel) -> f64 {
        let start = Instant::now();
        let keep_asking = async |token| {
            let mut answers = 0.0;
            while start.elapsed() < CAPACITY_TRIAL {
                let backend = sentinel.permissions();
                backend
                    .can(token, DOCUMENT, self.document, Action::View)
                    .await
                    .unwrap();
                answers += 1.0;
            }
            answers
        };

        let answers = join_all(self.tokens[..8].iter().map(keep_asking)).await;
        answers.iter().sum::<f64>() / start.elapsed().as_secs_f64()
    }

    async fn arrive(
        &mut self,
        clients: &[Sentinel],
        rate: f64,
        time: Duration,
    ) -> Vec<JoinHandle<Call>> {
        let mut next = Instant::now();
        let end = next + time;
        let mut calls = Vec::new();

        while next < end {
            sleep_until(next).await;
            let backend = self.random.choice(clients).unwrap().permissions().clone();
            let token = self.random.choice(&self.tokens).unwrap().clone();
            let document = self.document;

            calls.push(tokio::spawn(async move {
                let started = Instant::now();
                let outcome = backend.can(&token, DOCUMENT, document, Action::View).await;
                Call {
                    started,
                    ended: Instant::now(),
                    is_ok: outcome.is_ok(),
                }
            }));
            next += Duration::from_secs_f64(-(1.0 - self.random.f64()).ln() / rate);
        }
        calls
    }
}
