//! Cache hits.

use std::{hint::black_box, sync::Barrier, thread, time::Instant};

use sentinel_auth::{Action, PermissionCheck, Sentinel, Token};
use serde_json::{Value, json};

use crate::{Plan, ROUNDS, TTL, can, median, runtime, side_by_side, time};

async fn warm(plan: &Plan, token: &Token) -> Sentinel {
    let sentinel = plan.sentinel(TTL);
    let checks = plan
        .documents
        .iter()
        .map(|&id| PermissionCheck::new("document", id, Action::View));
    sentinel
        .permissions()
        .check(token, &Vec::from_iter(checks))
        .await
        .unwrap();
    sentinel
}

/// Visits every document once in as many calls, and not in the order that they were cached.
fn scattered(plan: &Plan, index: usize) -> sentinel_auth::Uuid {
    plan.documents[index * 7919 % plan.documents.len()]
}

fn assert_all_were_hits(plan: &Plan, sentinel: &Sentinel) {
    assert_eq!(sentinel.cache_stats().misses, plan.documents.len() as u64);
}

pub(crate) async fn hit(plan: &Plan) -> Value {
    let token = plan.token(0);
    let sentinel = warm(plan, &token).await;
    let [reused, new] = side_by_side(
        100_000,
        async |index| assert!(can(&sentinel, &token, scattered(plan, index)).await),
        async |index| {
            let token = Token::new(black_box(token.expose())).unwrap();
            assert!(can(&sentinel, &token, scattered(plan, index)).await);
        },
    )
    .await;
    assert_all_were_hits(plan, &sentinel);
    json!({ "reused": reused, "new": new })
}

/// Calls a second, with one thread for each client given.
fn throughput(plan: &Plan, token: &Token, clients: &[&Sentinel]) -> f64 {
    const CALLS: usize = 1_000_000;
    let ready = &Barrier::new(clients.len() + 1);
    let start = thread::scope(|scope| {
        for (number, sentinel) in clients.iter().enumerate() {
            let id = move |index| scattered(plan, index + number * plan.documents.len() / 2);
            scope.spawn(move || {
                let runtime = runtime();
                ready.wait();
                runtime.block_on(time(CALLS, async |at| {
                    assert!(can(sentinel, token, id(at)).await)
                }));
            });
        }
        let start = Instant::now();
        ready.wait();
        start
    });
    (CALLS * clients.len()) as f64 / start.elapsed().as_secs_f64()
}

/// Both threads use one token and the same entries, which is the hardest case. Two threads on two
/// separate caches show the most that this machine can give.
pub(crate) async fn threads(plan: &Plan) -> Value {
    let token = plan.token(0);
    let (shared, other) = (&warm(plan, &token).await, &warm(plan, &token).await);
    let mut samples = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        for (samples, clients) in
            samples
                .iter_mut()
                .zip([&[shared][..], &[shared; 2], &[shared, other]])
        {
            samples.push(throughput(plan, &token, clients));
        }
    }
    assert_all_were_hits(plan, shared);
    let [one, two, apart] = samples.map(median);
    json!({ "one": one, "two": two, "apart": apart })
}

pub(crate) async fn lists(plan: &Plan) -> Value {
    let (sentinel, token) = (plan.sentinel(TTL), plan.token(0));
    let list = async |kind, length| {
        let list =
            sentinel
                .permissions()
                .accessible(&token, kind, Action::View, plan.workspace, None);
        assert_eq!(list.await.unwrap().resource_ids().len(), length);
    };
    let [short, long] = side_by_side(
        100_000,
        async |_| list("few", 10).await,
        async |_| list("document", 10_000).await,
    )
    .await;
    assert_eq!(sentinel.cache_stats().misses, 2);
    json!({ "short": short, "long": long })
}
