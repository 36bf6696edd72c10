//! The SDK's own overhead, in time and in memory.

use std::fs;

use sentinel_auth::{Action, PermissionBackend, Role, Sentinel, Token, Uuid};
use sentinel_benches::{DOCUMENT, Samples};
use sentinel_mock::MockBackend;
use serde_json::{Value, json};

use crate::{
    bare::Bare,
    client_plan::{ClientPlan, TTL},
};

async fn can(backend: &dyn PermissionBackend, token: &Token, id: Uuid) -> bool {
    backend
        .can(token, DOCUMENT, id, Action::View)
        .await
        .unwrap()
}

pub(crate) async fn uncached(plan: &ClientPlan) -> Value {
    let sentinel = plan.builder().build().unwrap();
    let bare = Bare::new(&plan.url, &plan.key);
    let token = plan.users[0].token();
    let [mut ours, mut theirs] = <[Samples; 2]>::default();

    for _ in 0..20_000 {
        ours.time(can(sentinel.permissions(), &token, plan.document))
            .await;
        theirs.time(bare.check(&token, plan.document)).await;
    }

    json!({ "ours": ours.median(), "bare": theirs.median() })
}

/// How much the process has grown after each million distinct keys.
pub(crate) async fn memory() -> Value {
    let mock = MockBackend::new();
    let token = mock
        .workspace("acme")
        .member("Test Viewer", Role::Viewer)
        .token();

    // Fill the mock's own record of calls first, so that it does not count.
    for _ in 0..20_000 {
        can(&mock, &token, Uuid::new_v4()).await;
    }

    let before = resident_bytes();
    let sentinel = Sentinel::with_backend(mock).cache_ttl(TTL).build().unwrap();
    let grow_by = async |keys| {
        for _ in 0..keys {
            can(sentinel.permissions(), &token, Uuid::new_v4()).await;
        }
        resident_bytes() - before
    };

    json!({ "first": grow_by(1_000_000).await, "third": grow_by(2_000_000).await })
}

fn resident_bytes() -> f64 {
    let status = fs::read_to_string("/proc/self/status").expect("this measure needs Linux");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));

    let kilobytes = line.unwrap().trim_end_matches("kB").trim();
    kilobytes.parse::<f64>().unwrap() * 1024.0
}
