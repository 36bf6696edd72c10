//! Work on the mock in this process.

use std::fs;

use sentinel_auth::{Action, PermissionBackend, Role, Sentinel, Token, Uuid, Visibility};
use sentinel_mock::MockBackend;
use serde_json::{Value, json};

use crate::{TTL, can, side_by_side};

fn resident_bytes() -> f64 {
    let status = fs::read_to_string("/proc/self/status").expect("this measure needs Linux");
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0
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
        mock.can(&token, "document", Uuid::new_v4(), Action::View)
            .await
            .unwrap();
    }
    let (before, mut growth) = (resident_bytes(), Vec::new());
    let sentinel = Sentinel::with_backend(mock).cache_ttl(TTL).build().unwrap();
    for _ in 0..3 {
        for _ in 0..1_000_000 {
            can(&sentinel, &token, Uuid::new_v4()).await;
        }
        growth.push(resident_bytes() - before);
    }
    json!({ "first": growth[0], "third": growth[2] })
}

struct Filled {
    mock: MockBackend,
    token: Token,
    ids: Vec<Uuid>,
}

impl Filled {
    async fn with(resources: usize) -> Self {
        let mock = MockBackend::new();
        let workspace = mock.workspace("acme");
        let owner = workspace.member("Test Author", Role::Editor).id();
        let ids = Vec::from_iter((0..resources).map(|_| Uuid::new_v4()));
        for &id in &ids {
            let open = Visibility::Workspace;
            mock.register_resource("document", id, workspace.id(), owner, open)
                .await
                .unwrap();
        }
        Self {
            token: workspace.member("Test Viewer", Role::Viewer).token(),
            mock,
            ids,
        }
    }

    async fn can(&self, index: usize) {
        let id = self.ids[index % self.ids.len()];
        assert!(
            self.mock
                .can(&self.token, "document", id, Action::View)
                .await
                .unwrap()
        );
    }
}

pub(crate) async fn mock() -> Value {
    let (small, large) = (Filled::with(10_000).await, Filled::with(100_000).await);
    let [small, large] = side_by_side(
        100_000,
        async |at| small.can(at).await,
        async |at| large.can(at).await,
    )
    .await;
    json!({ "small": small, "large": large })
}
