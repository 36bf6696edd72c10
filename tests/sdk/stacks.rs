//! Every stack against the conformance suite.

use std::time::Duration;

use sentinel_auth::*;
use sentinel_mock::{
    MockBackend, MockServer,
    conformance::{Fixture, run},
};

const TTL: Duration = Duration::from_secs(120);

async fn conforms<B: PermissionBackend>(stack: impl FnOnce(MockBackend, HttpBackendBuilder) -> B) {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let fixture = Fixture::on(&mock);
    let http = HttpBackend::builder(server.url(), mock.service_name(), mock.service_key());
    run(&stack(mock, http), &fixture).await;
}

#[tokio::test]
async fn the_mock_conforms() {
    conforms(|mock, _| mock).await;
}

#[tokio::test]
async fn http_conforms() {
    conforms(|_, http| http.build().unwrap()).await;
    conforms(|_, http| http.batching(false).build().unwrap()).await;
}

#[tokio::test]
async fn the_cache_over_the_mock_conforms() {
    conforms(|mock, _| CachedBackend::new(mock, TTL)).await;
    conforms(|mock, _| CachedBackend::new(mock, TTL).fresh()).await;
    conforms(|mock, _| CachedBackend::new(mock, Duration::ZERO)).await;
}

#[tokio::test]
async fn the_cache_over_http_conforms() {
    conforms(|_, http| CachedBackend::new(http.build().unwrap(), TTL)).await;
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
