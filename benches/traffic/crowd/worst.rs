//! The peak memory of a default cache, under the loads that suit it least.

use std::time::Duration;

use fastrand::Rng;
use sentinel_auth::{
    Accessible, Action, CachedBackend, Decorated, Decorator, PermissionBackend, PermissionCheck,
    PermissionResult, Result, Token, Uuid, WorkspaceId, async_trait,
};
use sentinel_benches::DOCUMENT;
use sentinel_mock::MockBackend;
use serde_json::{Map, Value};

use super::{
    TTL,
    server::{USERS_IN_WORKSPACE, User},
};
use crate::peak_bytes;

#[derive(Clone, Copy)]
struct Load {
    name: &'static str,
    users: usize,
    /// How far apart the numbers of the users are, which decides who shares a workspace.
    stride: usize,
    ids_in_list: usize,
    /// How many ids of a list are new since the last one. With none, each list is random.
    new_ids: Option<usize>,
}

const LOADS: [Load; 4] = [
    Load {
        name: "Lists with nothing in common",
        users: 10_000,
        stride: 1,
        ids_in_list: 1000,
        new_ids: None,
    },
    Load {
        name: "Lists of 200,000 ids",
        users: 20,
        stride: 1,
        ids_in_list: 200_000,
        new_ids: None,
    },
    Load {
        name: "200,000 workspaces of one user",
        users: 200_000,
        stride: USERS_IN_WORKSPACE,
        ids_in_list: 10,
        new_ids: None,
    },
    Load {
        name: "Rows that come and go",
        users: 100_000,
        stride: 1,
        ids_in_list: 1000,
        new_ids: Some(10),
    },
];

pub(crate) async fn run() -> Value {
    tokio::time::pause();

    let mut figures = Map::new();
    for load in LOADS {
        let backend = Decorated::new(MockBackend::new(), load);
        let bytes = peak_bytes(load.put_on(backend)).await;
        figures.insert(load.name.into(), bytes.into());
    }
    figures.into()
}

impl Load {
    /// Decisions, and long names of services and actions, come before, between and after the lists.
    async fn put_on(self, backend: impl PermissionBackend + 'static) {
        let cache = CachedBackend::builder(backend, TTL).build().unwrap();
        fill_with_the_rest(&cache).await;

        for number in 0..self.users {
            let user = User(number * self.stride);
            let (token, workspace) = (user.token(0), user.workspace_id());
            let id = Uuid::from_u128(number as u128);

            cache.can(&token, DOCUMENT, id, Action::Edit).await.unwrap();
            let list = cache.accessible(&token, DOCUMENT, Action::View, workspace, None);
            _ = list.await.unwrap();

            cache.invalidate_resource("folder", id);
            tokio::time::advance(Duration::from_micros(100)).await;
        }
        fill_with_the_rest(&cache).await;
    }
}

async fn fill_with_the_rest(cache: &impl PermissionBackend) {
    let (token, workspace) = (User(0).token(1), User(0).workspace_id());

    for id in 0..400_000 {
        let can = cache.can(&token, DOCUMENT, Uuid::from_u128(id), Action::Edit);
        can.await.unwrap();
    }
    for id in 0..400_000 {
        let check = PermissionCheck::new(DOCUMENT, Uuid::from_u128(id), Action::Edit);
        let foreign = [check.for_service("s".repeat(255))];
        cache.check(&token, &foreign).await.unwrap();
    }
    for number in 0..5000 {
        let name = format!("a{number:08000}");
        _ = cache.check_action(&token, &name, workspace).await;
    }
}

#[async_trait]
impl Decorator for Load {
    async fn check(
        &self,
        _: &dyn PermissionBackend,
        _: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let deny = |check: &PermissionCheck| {
            PermissionResult::new(
                check.service_name.as_deref().unwrap_or("docs"),
                &check.resource_type,
                check.resource_id,
                check.action,
                false,
            )
        };
        Ok(checks.iter().map(deny).collect())
    }

    async fn check_action(
        &self,
        _: &dyn PermissionBackend,
        _: &Token,
        _: &str,
        _: WorkspaceId,
    ) -> Result<bool> {
        Ok(false)
    }

    async fn accessible(
        &self,
        _: &dyn PermissionBackend,
        token: &Token,
        _: &str,
        _: Action,
        _: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let first = User::of_token(token).0 * self.new_ids.unwrap_or(self.ids_in_list);

        let id = |number| Uuid::from_u128(Rng::with_seed(number as u64).u128(..));
        let ids = Vec::from_iter((first..first + self.ids_in_list).map(id));
        Ok(Accessible::new(ids, false, limit))
    }
}
