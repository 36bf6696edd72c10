//! Every stack against the conformance suite.

use std::time::Duration;

use sentinel_auth::*;
use sentinel_mock::{
    MockBackend, MockServer, Operation, ServerVersion,
    conformance::{Fixture, RunningServer, WORLD, run, run_strict},
};

const TTL: Duration = Duration::from_secs(120);

fn mock_of_each_version() -> [MockBackend; 2] {
    [ServerVersion::V1_1, ServerVersion::V2_2].map(|version| {
        let mock = MockBackend::new();
        mock.set_version(version);
        mock
    })
}

async fn conforms<B: PermissionBackend>(stack: impl Fn(MockBackend) -> B) {
    for mock in mock_of_each_version() {
        let fixture = Fixture::on(&mock);
        run_strict(&stack(mock), &fixture).await;
    }
}

async fn conforms_over_http<B: PermissionBackend>(stack: impl Fn(HttpBackendBuilder) -> B) {
    for mock in mock_of_each_version() {
        let server = MockServer::start(&mock).await.unwrap();
        let http = HttpBackend::builder(server.url(), mock.service_name(), mock.service_key());
        run_strict(&stack(http), &Fixture::on(&mock)).await;
    }
}

#[tokio::test]
async fn the_mock_conforms() {
    conforms(|mock| mock).await;
}

#[tokio::test]
async fn http_conforms() {
    conforms_over_http(|http| http.build().unwrap()).await;
    conforms_over_http(|http| http.batching(false).build().unwrap()).await;
    conforms_over_http(|http| http.check_by_list(false).build().unwrap()).await;
}

#[tokio::test]
async fn the_cache_over_the_mock_conforms() {
    conforms(|mock| CachedBackend::new(mock, TTL)).await;
    conforms(|mock| CachedBackend::new(mock, TTL).fresh()).await;
    conforms(|mock| CachedBackend::new(mock, Duration::ZERO)).await;
}

#[tokio::test]
async fn the_cache_over_http_conforms() {
    conforms_over_http(|http| CachedBackend::new(http.build().unwrap(), TTL)).await;
}

#[tokio::test]
async fn the_facade_conforms_in_a_realm() {
    let world = r#"services = [{ name = "wiki", key = "sk_wiki", realm = { slug = "suite" } }]"#;
    let mock = MockBackend::from_world(world).unwrap();
    let server = MockServer::start(&mock).await.unwrap();
    let sentinel = Sentinel::builder(server.url(), "wiki", "sk_wiki")
        .cache_ttl(TTL)
        .connect();
    run(sentinel.await.unwrap().permissions(), &Fixture::on(&mock)).await;
}

#[tokio::test]
async fn the_suite_runs_on_a_server_that_only_its_ready_line_describes() {
    let mock = MockBackend::from_world(WORLD).unwrap();
    let server = MockServer::start(&mock).await.unwrap();
    let mut ready = serde_json::json!({ "url": server.url(), "tokens": {} });
    assert!(RunningServer::from_ready_line(&ready.to_string()).is_err());
    for (name, token) in mock.named_tokens() {
        ready["tokens"][name] = token.expose().into();
    }

    let running = RunningServer::from_ready_line(&ready.to_string()).unwrap();
    let http = HttpBackend::builder(running.url, "docs", "sk_test_docs").build();

    run(&http.unwrap(), &running.fixture).await;
    assert!(mock.call_count(Operation::Resolve) > 1);
}

struct Forwards;

impl Decorator for Forwards {}

#[tokio::test]
async fn a_decorator_that_changes_nothing_conforms() {
    conforms(|mock| Decorated::new(mock, std::sync::Arc::new(Forwards))).await;
}

struct Forgets;

#[async_trait]
impl Decorator for Forgets {
    async fn unshare_as_service(
        &self,
        _: &dyn PermissionBackend,
        _: &str,
        _: Uuid,
        _: Grantee,
    ) -> Result<()> {
        Err(Error::unsupported("unshare_as_service"))
    }
}

#[tokio::test]
#[should_panic(expected = "does not implement `unshare_as_service`")]
async fn a_wrapper_that_leaves_a_method_out_fails_only_the_strict_suite() {
    let mock = MockBackend::new();
    let lax = Decorated::new(mock.for_service("docs").unwrap(), Forgets);
    let fixture = Fixture::on(&mock);
    let lax = std::panic::AssertUnwindSafe(run(&lax, &fixture));
    assert!(futures_util::FutureExt::catch_unwind(lax).await.is_ok());

    let mock = MockBackend::new();
    run_strict(&Decorated::new(mock.clone(), Forgets), &Fixture::on(&mock)).await;
}
