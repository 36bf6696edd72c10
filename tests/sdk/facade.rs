//! `Sentinel`: what the settings stack, and the cache's controls.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, MockServer, Operation};

const TTL: Duration = Duration::from_secs(120);

async fn can(client: &PermissionClient, token: &Token, id: u128) -> Result<bool> {
    client
        .can(token, "document", Uuid::from_u128(id), Action::View)
        .await
}

fn viewer(mock: &MockBackend) -> Token {
    mock.workspace("acme")
        .member("Viewer", Role::Viewer)
        .token()
}

#[tokio::test]
async fn the_cache_is_stacked_by_its_ttl_and_controlled_through_the_facade() {
    for (ttl, calls) in [(Duration::ZERO, 6), (TTL, 5)] {
        let mock = MockBackend::new();
        let sentinel = Sentinel::with_backend(mock.clone())
            .cache_ttl(ttl)
            .connect()
            .await
            .unwrap();
        let token = viewer(&mock);
        let ask = async || can(sentinel.permissions(), &token, 0).await.unwrap();
        ask().await;
        ask().await;
        sentinel.invalidate_resource("document", Uuid::nil());
        ask().await;
        sentinel.invalidate_token(&token);
        ask().await;
        sentinel.invalidate_all();
        ask().await;
        can(sentinel.fresh(), &token, 0).await.unwrap();
        assert_eq!(mock.call_count(Operation::Check), calls);
        assert_eq!(sentinel.cache_stats().hits, 6 - calls as u64);
    }
}

#[tokio::test]
async fn clones_share_one_client_and_close_together() {
    let mock = MockBackend::new();
    let sentinel = Sentinel::with_backend(mock.clone())
        .cache_ttl(TTL)
        .build()
        .unwrap();
    let clone = sentinel.clone();
    assert!(Arc::ptr_eq(sentinel.permissions(), clone.permissions()));
    sentinel.close().await;
    assert!(matches!(
        can(clone.permissions(), &viewer(&mock), 0).await,
        Err(Error::Closed)
    ));
}

#[tokio::test]
async fn build_makes_no_request_and_connect_refuses_a_wrong_key() {
    let server = MockServer::start(&MockBackend::new()).await.unwrap();
    let builder = || Sentinel::builder(server.url(), "docs", "sk_wrong");
    builder().build().unwrap();
    assert_eq!(server.request_count(), 0);
    assert!(matches!(
        builder().connect().await,
        Err(Error::ServiceKeyRefused { .. })
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cold_page_through_the_cache_is_one_request_and_a_warm_one_none() {
    let mock = MockBackend::new();
    let server = MockServer::builder(&mock)
        .rate_limit(30)
        .start()
        .await
        .unwrap();
    let sentinel = Sentinel::builder(server.url(), "docs", mock.service_key()).cache_ttl(TTL);
    let sentinel = sentinel.build().unwrap();
    let token = viewer(&mock);
    for _ in 0..2 {
        try_join_all((0..100).map(|id| can(sentinel.permissions(), &token, id)))
            .await
            .unwrap();
        assert_eq!(server.request_count(), 1);
    }
}

#[tokio::test]
async fn the_settings_reach_the_http_backend() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let mut config = Config::new(server.url(), "docs", mock.service_key());
    config.batching = false;
    config.retry.retries = 0;
    let sentinel = config.into_builder().build().unwrap();
    let token = viewer(&mock);
    try_join_all((0..3).map(|id| can(sentinel.permissions(), &token, id)))
        .await
        .unwrap();
    mock.on_next_call(Fault::Fail(Error::from_status(503, "down")));
    can(sentinel.permissions(), &token, 0).await.unwrap_err();
    assert_eq!(server.request_count(), 4);
}

#[tokio::test]
async fn with_nothing_to_verify_with_nobody_is_authenticated() {
    let mock = MockBackend::new();
    let sentinel = Sentinel::with_backend(mock.clone()).build().unwrap();
    let outcome = sentinel
        .authenticate(&Credentials::new(viewer(&mock), None))
        .await;
    let error = outcome.unwrap_err();
    assert!(matches!(error, Error::Config { .. }));
    assert!(error.detail().contains("`in_process`"), "{error}");
}

#[tokio::test]
async fn with_an_identity_provider_the_rules_of_authz_mode_hold_in_process() {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let user = acme.member("User", Role::Viewer);
    let other = acme.member("Other", Role::Viewer);
    let provider = IdentityProvider::new("https://idp.example.com/keys", "web", "idp");
    let sentinel = Sentinel::in_process(mock).identity_provider(provider);
    let sentinel = sentinel.build().unwrap();
    let authz = Some(user.authz_token("docs"));

    for (bearer, authz, expected) in [
        (user.provider_token(), authz.clone(), 200),
        (user.token(), None, 401),
        (user.token(), authz.clone(), 401),
        (Token::new("anything").unwrap(), authz.clone(), 401),
        (other.provider_token(), authz, 401),
        (user.provider_token(), None, 401),
    ] {
        let outcome = sentinel
            .authenticate(&Credentials::new(bearer, authz))
            .await;
        assert_eq!(crate::support::status_of(outcome), expected);
    }
}

#[tokio::test]
async fn a_sign_in_never_skips_its_nonce_and_never_shows_a_misplaced_token() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let over_http = Sentinel::builder(server.url(), "docs", mock.service_key()).build();
    let in_process = Sentinel::in_process(mock).build();

    for sentinel in [over_http.unwrap(), in_process.unwrap()] {
        let requests = server.request_count();
        let opaque = SignIn::new("github", "gho_opaque").nonce("n-1");
        let outcome = sentinel.permissions().resolve_workspaces(&opaque).await;
        assert!(outcome.unwrap_err().detail().contains("not a JWT"));
        assert_eq!(server.request_count(), requests);

        for token in ["hush123", "HUSH/hush", "hush.hush.hush"] {
            let swapped = SignIn::new(token, "github");
            let outcome = sentinel.permissions().resolve_workspaces(&swapped).await;

            let shown = format!("{:?} {swapped:?}", outcome.unwrap_err());
            assert!(!shown.contains("hush"), "{shown}");
        }
    }
}

#[tokio::test]
async fn in_process_puts_the_mock_under_ones_own_settings() -> Result<()> {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let outsider = mock.workspace("other").member("Outsider", Role::Owner);
    let own = Sentinel::builder("http://127.0.0.1:1", "docs", "unused")
        .cache_ttl(TTL)
        .allowed_workspaces([acme.id()]);

    let sentinel = own.in_process(mock.clone()).connect().await?;

    let caller = sentinel.caller(&viewer(&mock)).await?;
    for _ in 0..2 {
        assert!(!caller.can("document", Uuid::nil(), Action::View).await?);
    }
    assert_eq!(mock.call_count(Operation::Check), 1);

    let refusal = sentinel.caller(&outsider.token()).await;
    assert!(matches!(refusal, Err(Error::Forbidden { .. })));
    Ok(())
}
