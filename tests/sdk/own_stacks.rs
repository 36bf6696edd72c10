//! A stack or an authenticator that the user made is as safe as the builder's.

use std::{sync::Arc, time::Duration};

use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockPermissionBackend, MockServer, Operation};
use serde_json::json;

use crate::support::*;

const TTL: Duration = Duration::from_secs(120);

struct Forwards;

impl Decorator for Forwards {}

fn stacks(mock: &MockBackend) -> [Sentinel; 4] {
    let cached = || CachedBackend::new(mock.clone(), TTL);

    let builders = [
        Sentinel::with_backend(cached()),
        Sentinel::with_backend(Arc::new(Decorated::new(Box::new(cached()), Forwards))),
        Sentinel::with_backend(cached()).cache_ttl(TTL),
        Sentinel::with_backend(mock.clone())
            .cache_ttl(TTL)
            .decorate(Forwards),
    ];
    builders.map(|builder| builder.authenticator(mock.clone()).build().unwrap())
}

#[tokio::test]
async fn an_admin_who_was_removed_deletes_nothing() {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let doc = acme
        .member("Author", Role::Editor)
        .resource("row", Visibility::Private);

    for sentinel in stacks(&mock) {
        let admin = acme.member("Admin", Role::Admin);
        let caller = sentinel.caller(&admin.token()).await.unwrap();
        caller.require("row", doc, Action::View).await.unwrap();

        acme.remove(&admin);

        assert_eq!(status_of(caller.deregister("row", doc).await), 401);
    }
}

#[tokio::test]
async fn every_way_around_the_cache_sees_a_change_that_was_made_elsewhere() {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let author = acme.member("Author", Role::Editor);
    let token = &acme.member("Reader", Role::Viewer).token();

    for sentinel in stacks(&mock) {
        assert!(sentinel.is_caching());
        let caller = sentinel.caller(token).await.unwrap();

        for way in 0..6 {
            let doc = author.resource("row", Visibility::Workspace);
            let can = async |backend: &PermissionClient, token: &Token| {
                backend.can(token, "row", doc, Action::View).await.unwrap()
            };
            assert!(can(sentinel.permissions(), token).await);
            mock.update_visibility_as_service("row", doc, Visibility::Private)
                .await
                .unwrap();
            assert!(can(sentinel.permissions(), token).await);

            match way {
                0 => assert!(!can(sentinel.fresh(), token).await),
                1 => assert!(!can(sentinel.permissions(), &token.fresh()).await),
                2 => assert!(!caller.fresh().can("row", doc, Action::View).await.unwrap()),
                3 => sentinel.invalidate_resource("row", doc),
                4 => sentinel.invalidate_token(token),
                _ => sentinel.invalidate_all(),
            }
            assert!(!can(sentinel.permissions(), token).await, "{way}");
        }
        assert!(sentinel.cache_stats().hits >= 6);
    }
}

#[tokio::test]
async fn every_cached_read_of_the_fresh_client_asks_the_server() {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let token = &acme.member("Reader", Role::Viewer).token();
    let [sentinel, ..] = stacks(&mock);
    let fresh = sentinel.fresh();
    let check = [PermissionCheck::new("row", Uuid::nil(), Action::View)];

    for _ in 0..2 {
        fresh.check(token, &check).await.unwrap();
        _ = fresh
            .accessible(token, "row", Action::View, acme.id(), None)
            .await
            .unwrap();
        fresh
            .check_action(token, "export", acme.id())
            .await
            .unwrap();
        fresh.get_user_actions(token, acme.id()).await.unwrap();
    }

    assert_eq!(mock.calls().len(), 8);
    assert_eq!(mock.call_count(Operation::Check), 2);
}

#[tokio::test]
async fn a_fresh_can_reaches_the_backend_as_can_with_its_mark() {
    let mut backend = MockPermissionBackend::new();
    let expectation = backend
        .expect_can()
        .withf(|token, _, _, _| token.is_fresh());
    expectation.times(1).returning(|_, _, _, _| Ok(true));
    let sentinel = Sentinel::with_backend(backend)
        .cache_ttl(TTL)
        .build()
        .unwrap();
    let token = Token::new("any").unwrap();

    assert!(
        sentinel
            .fresh()
            .can(&token, "row", Uuid::nil(), Action::View)
            .await
            .unwrap()
    );
    assert_eq!(
        std::collections::HashSet::from([token.fresh(), token]).len(),
        1
    );
}

#[tokio::test]
async fn a_verifier_of_ones_own_is_held_to_the_settings() {
    let mock = MockBackend::new()
        .for_service_in_realm("wiki", "suite")
        .unwrap();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let http = HttpBackend::builder(server.url(), "wiki", mock.service_key());
    let http = http.connect().await.unwrap();
    let around = |verifier| Sentinel::with_backend(http.clone()).authenticator(verifier);
    let token = user.token();

    let sentinel = around(TokenVerifier::new(&http))
        .issuer(server.url())
        .build()
        .unwrap();
    assert_eq!(status(&sentinel, token.expose(), None).await, 200);
    for issuer in [json!("https://other.example.com"), json!(null)] {
        let foreign = altered(&server, &token, json!({ "iss": issuer }));
        assert_eq!(status(&sentinel, &foreign, None).await, 401);

        let machine = sentinel.machine_token().await.unwrap();
        let foreign = Token::new(altered(&server, &machine, json!({ "iss": issuer }))).unwrap();
        assert_eq!(status_of(sentinel.service_caller(&foreign).await), 401);
    }

    let in_proxy_mode = around(TokenVerifier::new(&http)).identity_provider(provider_of(&server));
    assert_eq!(
        status(&in_proxy_mode.build().unwrap(), token.expose(), Some("any")).await,
        401
    );

    let pair = Credentials::new(user.provider_token(), Some(user.authz_token("suite")));
    for (audience, issuer, expected) in [("", "", 200), ("x", "", 401), ("", "x", 401)] {
        let mut setting = provider_of(&server);
        setting.audience += audience;
        setting.issuer += issuer;

        let verifier = TokenVerifier::new(&http)
            .authz_mode(&provider_of(&server))
            .unwrap();
        let sentinel = around(verifier).identity_provider(setting).build().unwrap();
        assert_eq!(status_of(sentinel.authenticate(&pair).await), expected);
    }
}

#[tokio::test]
async fn an_applications_issuer_still_works_on_the_mock_in_process() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let sentinel = Sentinel::in_process(mock)
        .issuer("https://example.com")
        .build()
        .unwrap();

    sentinel.caller(&user.token()).await.unwrap();
}
