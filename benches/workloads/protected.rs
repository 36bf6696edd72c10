//! A protected request on a warm cache: from the header's bytes to a decision, over many users.

use std::{sync::Barrier, thread, time::Instant};

use sentinel_auth::{Action, Caller, Credentials, Sentinel};
use sentinel_benches::{DOCUMENT, Samples, runtime};
use serde_json::{Value, json};

use crate::client_plan::{ClientPlan, TTL};

/// A client that has every user's decision, and has verified nobody's token.
async fn with_decisions(plan: &ClientPlan) -> Sentinel {
    let sentinel = plan.builder().cache_ttl(TTL).connect().await.unwrap();

    for user in &plan.users {
        let token = user.token();
        let can = sentinel
            .permissions()
            .can(&token, DOCUMENT, plan.document, Action::View);
        can.await.unwrap();
    }
    sentinel
}

fn headers(plan: &ClientPlan) -> Vec<Vec<u8>> {
    plan.users
        .iter()
        .map(|user| format!("Bearer {}", user.jwt).into())
        .collect()
}

async fn caller(sentinel: &Sentinel, header: &[u8]) -> Caller {
    let credentials = Credentials::from_headers(Some(header), None).unwrap();
    sentinel.authenticate(&credentials).await.unwrap()
}

async fn each_user_once(plan: &ClientPlan, sentinel: &Sentinel, headers: &[Vec<u8>]) {
    for header in headers {
        let caller = caller(sentinel, header).await;
        assert!(
            caller
                .can(DOCUMENT, plan.document, Action::View)
                .await
                .unwrap()
        );
    }
}

/// The same, but past `Caller::can` and so past its decision log.
async fn each_user_unlogged(plan: &ClientPlan, sentinel: &Sentinel, headers: &[Vec<u8>]) {
    for header in headers {
        let caller = caller(sentinel, header).await;
        let can = sentinel
            .permissions()
            .can(caller.token(), DOCUMENT, plan.document, Action::View);
        assert!(can.await.unwrap());
    }
}

pub(crate) async fn request(plan: &ClientPlan) -> Value {
    let headers = headers(plan);
    let [mut first, mut warm, mut unlogged] = <[Samples; 3]>::default();

    for _ in 0..5 {
        let sentinel = with_decisions(plan).await;
        first.time(each_user_once(plan, &sentinel, &headers)).await;

        for _ in 0..50 {
            warm.time(each_user_once(plan, &sentinel, &headers)).await;
            unlogged
                .time(each_user_unlogged(plan, &sentinel, &headers))
                .await;
        }
        assert_eq!(sentinel.cache_stats().misses, headers.len() as u64);
    }

    let [first, warm, unlogged] =
        [first, warm, unlogged].map(|samples| samples.median() / headers.len() as f64);
    json!({ "first": first, "warm": warm, "unlogged": unlogged })
}

/// Both threads serve the same users and the same document, which is the hardest case. Two threads
/// on two separate clients show the most that this machine can give.
pub(crate) async fn threads(plan: &ClientPlan) -> Value {
    let shared = &with_decisions(plan).await;
    let other = &with_decisions(plan).await;
    let [mut one, mut two, mut apart] = <[Samples; 3]>::default();

    for _ in 0..41 {
        one.0.push(requests_a_second(plan, &[shared]));
        two.0.push(requests_a_second(plan, &[shared, shared]));
        apart.0.push(requests_a_second(plan, &[shared, other]));
    }

    json!({ "one": one.median(), "two": two.median(), "apart": apart.median() })
}

/// With one thread for each client given.
fn requests_a_second(plan: &ClientPlan, clients: &[&Sentinel]) -> f64 {
    const ROUNDS: usize = 100;
    let ready = &Barrier::new(clients.len() + 1);

    let start = thread::scope(|scope| {
        for (number, sentinel) in clients.iter().enumerate() {
            let mut headers = headers(plan);
            headers.rotate_left(number * plan.users.len() / 2);

            scope.spawn(move || {
                let runtime = runtime();
                ready.wait();
                for _ in 0..ROUNDS {
                    runtime.block_on(each_user_once(plan, sentinel, &headers));
                }
            });
        }

        let start = Instant::now();
        ready.wait();
        start
    });

    let requests = ROUNDS * plan.users.len() * clients.len();
    requests as f64 / start.elapsed().as_secs_f64()
}
