//! What a backlog costs a user who is not part of it, and how fast a backfill goes.

use std::{cell::Cell, time::Duration};

use futures_util::{
    StreamExt,
    future::{join, join_all},
    stream,
};
use sentinel_auth::{Action, Caller, NewResource, Sentinel, Uuid, Visibility};
use sentinel_benches::{DOCUMENT, Samples, ServerPlan};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::peak_bytes;

const ROWS_IN_TURN: usize = 300;

/// A new client, and two of its users.
async fn connect(plan: &ServerPlan) -> (Sentinel, Caller, Caller) {
    let sentinel = plan
        .builder()
        .backfill_per_minute(0)
        .connect()
        .await
        .unwrap();
    let one = sentinel
        .caller(&plan.workspaces[0].editor(0))
        .await
        .unwrap();
    let other = sentinel
        .caller(&plan.workspaces[0].editor(1))
        .await
        .unwrap();

    (sentinel, one, other)
}

/// New rows without end, of a type that no other workload reads.
fn rows(owner: &Caller) -> impl Iterator<Item = NewResource> {
    let row = || {
        NewResource::new(
            "backfill",
            Uuid::new_v4(),
            owner.workspace_id(),
            owner.user_id(),
            Visibility::Private,
        )
    };
    std::iter::repeat_with(row)
}

pub(crate) async fn lone_user(plan: &ServerPlan) -> Value {
    let (sentinel, lone, busy) = connect(plan).await;
    let document = plan.workspaces[0].documents[0].id;
    let is_over = Cell::new(false);

    let lone_calls = async || {
        is_over.set(false);
        let mut samples = Samples::default();
        let mut failed = 0;

        for _ in 0..300 {
            sleep(Duration::from_millis(20)).await;
            let can = lone.can(DOCUMENT, document, Action::View);
            samples
                .time(async { failed += usize::from(can.await.is_err()) })
                .await;
        }

        is_over.set(true);
        json!({ "median": Samples(samples.0.clone()).median(), "p99": samples.p99(), "failed": failed })
    };
    let idle = lone_calls().await;

    let keep_asking = async |_| {
        while !is_over.get() {
            if busy.check_action("reports:export").await.is_err() {
                sleep(Duration::from_millis(100)).await;
            }
        }
    };
    let (beside_backlog, _) = join(lone_calls(), join_all((0..600).map(keep_asking))).await;

    let backfill = sentinel.register_many(rows(&busy).take_while(|_| !is_over.get()));
    let (beside_backfill, _) = join(lone_calls(), backfill.count()).await;

    json!({ "idle": idle, "backlog": beside_backlog, "backfill": beside_backfill })
}

pub(crate) async fn backfill(plan: &ServerPlan) -> Value {
    let (sentinel, owner, _) = connect(plan).await;
    let small = failures_and_memory(plan, &owner, 1000).await;
    let large = failures_and_memory(plan, &owner, 10_000).await;

    // The server's speed drifts by more than these differ, so they take many short turns.
    let mut ours = Samples::default();
    let mut fixed = [2, 4, 8, 32].map(|concurrency| (concurrency, Samples::default()));
    for _ in 0..10 {
        let results = sentinel.register_many(rows(&owner).take(ROWS_IN_TURN));
        ours.time(results.for_each(async |(_, result)| drop(result.unwrap())))
            .await;

        for (concurrency, samples) in &mut fixed {
            samples
                .time(register_bare(plan, &owner, *concurrency))
                .await;
        }
    }

    let rate = |samples: Samples| ROWS_IN_TURN as f64 / samples.mean();
    let fixed = fixed.map(|(concurrency, samples)| (concurrency, rate(samples)));
    json!({ "small": small, "large": large, "rate": rate(ours), "fixed": fixed })
}

async fn failures_and_memory(plan: &ServerPlan, owner: &Caller, count: usize) -> Value {
    let sentinel = plan.builder().backfill_per_minute(0).build().unwrap();
    let results = sentinel.register_many(rows(owner).take(count));
    let failures = results.filter(|(_, result)| std::future::ready(result.is_err()));

    let mut failed = 0;
    let bytes = peak_bytes(async { failed = failures.count().await }).await;
    json!({ "failed": failed, "bytes": bytes })
}

async fn register_bare(plan: &ServerPlan, owner: &Caller, concurrency: usize) {
    let client = reqwest::Client::new();

    let register = async |row: NewResource| {
        let body = json!({
            "service_name": "docs", "resource_type": row.resource_type, "visibility": row.visibility,
            "resource_id": row.resource_id, "workspace_id": row.workspace_id, "owner_id": row.owner_id,
        });
        let request = client.post(format!("{}/permissions/register", plan.url));
        let reply = request
            .header("x-service-key", &plan.key)
            .json(&body)
            .send()
            .await;
        reply
            .unwrap()
            .error_for_status()
            .unwrap()
            .bytes()
            .await
            .unwrap();
    };

    stream::iter(rows(owner).take(ROWS_IN_TURN))
        .for_each_concurrent(concurrency, register)
        .await;
}
