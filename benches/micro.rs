//! Criterion benchmarks of the paths that need no network: `cargo bench -p sentinel-benches`.

use std::time::Duration;

use axum::{Router, body::Body, extract::Path, http::Request, routing::get};
use criterion::Criterion;
use sentinel_auth::{
    Action, Caller, PermissionBackend, Role, Sentinel, Token, Uuid, Visibility, WorkspaceId,
};
use sentinel_benches::{DOCUMENT, runtime};
use sentinel_mock::{MockBackend, MockServer};
use tokio::runtime::Runtime;
use tower::Service;

/// Documents that a viewer may view, and a cache that holds all those decisions.
struct World {
    mock: MockBackend,
    sentinel: Sentinel,
    workspace: WorkspaceId,
    ids: Vec<Uuid>,
    token: Token,
}

impl World {
    async fn new(documents: usize) -> Self {
        let mock = MockBackend::new();
        let acme = mock.workspace("acme");
        let author = acme.member("Test Author", Role::Editor);
        let ids = (0..documents).map(|_| author.resource(DOCUMENT, Visibility::Workspace));

        let sentinel = Sentinel::with_backend(mock.clone()).cache_ttl(Duration::from_secs(600));
        let world = Self {
            ids: ids.collect(),
            token: acme.member("Test Viewer", Role::Viewer).token(),
            sentinel: sentinel.build().unwrap(),
            workspace: acme.id(),
            mock,
        };

        for &id in &world.ids {
            world.can(world.sentinel.permissions(), id).await;
        }
        world
    }

    async fn can(&self, backend: &impl PermissionBackend, id: Uuid) {
        let allowed = backend.can(&self.token, DOCUMENT, id, Action::View);
        assert!(allowed.await.unwrap());
    }
}

fn can(criterion: &mut Criterion, runtime: &Runtime) {
    for size in [10_000, 90_000] {
        let world = runtime.block_on(World::new(size));
        let mut ids = world.ids.iter().copied().cycle();

        criterion.bench_function(&format!("cached_can/{size}"), |bencher| {
            let cached = || world.can(world.sentinel.permissions(), ids.next().unwrap());
            bencher.to_async(runtime).iter(cached);
        });
        criterion.bench_function(&format!("mock_can/{size}"), |bencher| {
            let uncached = || world.can(&world.mock, ids.next().unwrap());
            bencher.to_async(runtime).iter(uncached);
        });
    }
}

fn cached_accessible(criterion: &mut Criterion, runtime: &Runtime) {
    for size in [10, 10_000] {
        let world = runtime.block_on(World::new(size));
        let cached = world.sentinel.permissions();
        let list =
            || cached.accessible(&world.token, DOCUMENT, Action::View, world.workspace, None);

        criterion.bench_function(&format!("cached_accessible/{size}"), |bencher| {
            bencher.to_async(runtime).iter(list);
        });
    }
}

/// A write through the cache, by how much the cache holds. The mock's share of it is constant.
fn write(criterion: &mut Criterion, runtime: &Runtime) {
    for size in [10, 90_000] {
        let world = runtime.block_on(World::new(size));
        let cached = world.sentinel.permissions();
        let id = world.ids[0];
        let write = || cached.update_visibility(&world.token, DOCUMENT, id, Visibility::Private);

        criterion.bench_function(&format!("write/{size}"), |bencher| {
            bencher.to_async(runtime).iter(write);
        });
    }
}

/// A request through axum, the layer and a handler's `require`, with the token's signature known and
/// the decision cached. The mock server answers only the first one.
fn protected_request(criterion: &mut Criterion, runtime: &Runtime) {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Test Author", Role::Editor);
    let id = user.resource(DOCUMENT, Visibility::Private);
    let server = runtime.block_on(MockServer::start(&mock)).unwrap();

    let builder = Sentinel::builder(server.url(), "docs", "sk_test_docs");
    let builder = builder.cache_ttl(Duration::from_secs(600));
    let sentinel = runtime.block_on(builder.connect()).unwrap();

    let read = async |caller: Caller, Path(id): Path<Uuid>| {
        caller.require(DOCUMENT, id, Action::View).await
    };
    let request = Request::get(format!("/documents/{id}"))
        .header("authorization", format!("Bearer {}", user.token().expose()))
        .body(())
        .unwrap();

    for (name, layer) in [
        ("plain", sentinel.layer()),
        ("with_role", sentinel.layer().require_role(Role::Viewer)),
    ] {
        let mut app: Router = Router::new()
            .route("/documents/{id}", get(read))
            .layer(layer)
            .with_state(sentinel.clone());

        criterion.bench_function(&format!("protected_request/{name}"), |bencher| {
            bencher.to_async(runtime).iter(|| {
                let response = app.call(request.clone().map(|()| Body::empty()));
                async { assert_eq!(response.await.unwrap().status(), 200) }
            });
        });
    }
}

fn main() {
    let runtime = runtime();
    let mut criterion = Criterion::default().configure_from_args();

    for bench in [can, cached_accessible, write, protected_request] {
        bench(&mut criterion, &runtime);
    }
    criterion.final_summary();
}
