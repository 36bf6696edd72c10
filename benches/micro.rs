//! Criterion benchmarks of the paths that need no network: `cargo bench --bench micro`.

use std::{hint::black_box, time::Duration};

use criterion::{BenchmarkId, Criterion};
use sentinel_auth::{
    Action, PermissionBackend, Role, Sentinel, Token, Uuid, Visibility, WorkspaceId,
};
use sentinel_mock::{MockBackend, MockServer};
use tokio::runtime::{Builder, Runtime};

struct World {
    mock: MockBackend,
    sentinel: Sentinel,
    workspace: WorkspaceId,
    ids: Vec<Uuid>,
    /// A viewer's, signed with RS256.
    token: Token,
}

impl World {
    async fn new(resources: usize) -> Self {
        let mock = MockBackend::new();
        let _signs_tokens = MockServer::start(&mock).await.unwrap();
        let workspace = mock.workspace("acme");
        let owner = workspace.member("Test Author", Role::Editor).id();
        let token = workspace.member("Test Viewer", Role::Viewer).token();
        let (workspace, ids) = (
            workspace.id(),
            Vec::from_iter((0..resources).map(|_| Uuid::new_v4())),
        );
        for &id in &ids {
            let open = Visibility::Workspace;
            mock.register_resource("document", id, workspace, owner, open)
                .await
                .unwrap();
        }
        let sentinel = Sentinel::with_backend(mock.clone()).cache_ttl(Duration::from_secs(600));
        Self {
            sentinel: sentinel.build().unwrap(),
            mock,
            workspace,
            ids,
            token,
        }
    }
}

fn cached_can(criterion: &mut Criterion, runtime: &Runtime) {
    let World {
        sentinel,
        ids,
        token,
        ..
    } = &runtime.block_on(World::new(10_000));
    let can = |token, id| {
        sentinel
            .permissions()
            .can(token, "document", id, Action::View)
    };
    for &id in ids {
        runtime.block_on(can(token, id)).unwrap();
    }
    let mut ids = ids.iter().copied().cycle();
    let mut group = criterion.benchmark_group("cached_can");
    group.bench_function("token_reused", |bencher| {
        bencher
            .to_async(runtime)
            .iter(|| can(token, ids.next().unwrap()));
    });
    group.bench_function("token_new", |bencher| {
        bencher.to_async(runtime).iter(|| {
            let (token, id) = (
                Token::new(black_box(token.expose())).unwrap(),
                ids.next().unwrap(),
            );
            async move {
                sentinel
                    .permissions()
                    .can(&token, "document", id, Action::View)
                    .await
            }
        });
    });
}

fn cached_accessible(criterion: &mut Criterion, runtime: &Runtime) {
    for size in [10, 10_000] {
        let World {
            sentinel,
            workspace,
            token,
            ..
        } = &runtime.block_on(World::new(size));
        let list = || {
            sentinel
                .permissions()
                .accessible(token, "document", Action::View, *workspace, None)
        };
        criterion.bench_function(&format!("cached_accessible/{size}"), |bencher| {
            bencher.to_async(runtime).iter(list);
        });
    }
}

/// A write through the cache, by how much the cache holds. The mock's share of it is constant.
fn write(criterion: &mut Criterion, runtime: &Runtime) {
    for size in [10, 90_000] {
        let World {
            sentinel,
            ids,
            token,
            ..
        } = &runtime.block_on(World::new(size));
        let permissions = sentinel.permissions();
        for &id in ids {
            runtime
                .block_on(permissions.can(token, "document", id, Action::View))
                .unwrap();
        }
        let write =
            || permissions.update_visibility(token, "document", ids[0], Visibility::Private);
        criterion.bench_function(&format!("write/{size}"), |bencher| {
            bencher.to_async(runtime).iter(write)
        });
    }
}

fn mock_can(criterion: &mut Criterion, runtime: &Runtime) {
    let mut group = criterion.benchmark_group("mock_can");
    for size in [10_000, 100_000] {
        let World {
            mock, ids, token, ..
        } = &runtime.block_on(World::new(size));
        let mut ids = ids.iter().copied().cycle();
        group.bench_function(BenchmarkId::from_parameter(size), |bencher| {
            bencher
                .to_async(runtime)
                .iter(|| mock.can(token, "document", ids.next().unwrap(), Action::View));
        });
    }
}

fn main() {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let mut criterion = Criterion::default().configure_from_args();
    for bench in [cached_can, cached_accessible, write, mock_can] {
        bench(&mut criterion, &runtime);
    }
    criterion.final_summary();
}
