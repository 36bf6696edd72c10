//! Callers who bring the provider's token and a workspace, and no authz token.

use futures_util::{
    future::{join, try_join_all},
    poll,
};
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockUser, Operation, PROVIDER};
use tokio::time::advance;

use crate::support::*;

fn setup() -> Setup<Sentinel> {
    let s = Setup::new(Role::Viewer);
    let builder = Sentinel::in_process(s.mock.clone()).auto_resolve(PROVIDER);
    s.with_client(builder.build().unwrap())
}

async fn visit_as(s: &Setup<Sentinel>, user: &MockUser, workspace: WorkspaceId) -> Result<Caller> {
    visit(&s.client, user.provider_token(), workspace).await
}

async fn usual_visit(s: &Setup<Sentinel>) -> Result<Caller> {
    visit_as(s, &s.user, s.acme.id()).await
}

fn resolves(s: &Setup<Sentinel>) -> usize {
    s.mock.call_count(Operation::Resolve)
}

#[tokio::test]
async fn each_way_to_call_gets_its_status_and_only_a_verified_one_reaches_the_server() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let [acme, unlisted] = ["acme", "unlisted"].map(|slug| mock.workspace(slug));
    let user = acme.member("User", Role::Viewer);
    unlisted.admit(&user, Role::Owner);
    let builder = || {
        client(&server, &mock)
            .identity_provider(provider_of(&server))
            .allowed_workspaces([acme.id()])
    };
    let app = |builder: SentinelBuilder| forgetful().layer(builder.build().unwrap().layer());
    let (on, off) = (app(builder().auto_resolve(PROVIDER)), app(builder()));

    let genuine = bearer(&user.provider_token());
    let forged = altered(&server, &user.provider_token(), serde_json::json!({}));
    let forged = bearer(&Token::new(forged).unwrap());
    let workspace = |id: WorkspaceId| vec![("x-workspace-id", id.to_string())];
    let header = |name, value: &str| vec![(name, value.to_owned())];
    let ours = workspace(acme.id());

    for (app, headers, status, resolves) in [
        (&off, [&genuine[..], &ours].concat(), 401, 0),
        (&on, genuine.clone(), 401, 0),
        (&on, [&forged[..], &ours].concat(), 401, 0),
        (&on, [&user.headers()[..], &ours].concat(), 401, 0),
        (
            &on,
            [&genuine[..], &header("x-workspace-id", "acme")].concat(),
            400,
            0,
        ),
        (&on, [&genuine[..], &ours, &ours].concat(), 400, 0),
        (
            &on,
            [&genuine[..], &workspace(unlisted.id())].concat(),
            403,
            0,
        ),
        (
            &on,
            [&genuine[..], &ours, &header("x-authz-token", "bad")].concat(),
            401,
            0,
        ),
        (
            &on,
            [&user.authz_headers()[..], &header("x-workspace-id", "acme")].concat(),
            200,
            0,
        ),
        (&on, [&genuine[..], &ours].concat(), 200, 1),
        (
            &on,
            [&genuine[..], &ours, &header("x-authz-token", "")].concat(),
            200,
            1,
        ),
        (&on, [&forged[..], &ours].concat(), 401, 1),
    ] {
        let names = Vec::from_iter(headers.iter().map(|(name, _)| *name));
        assert_eq!(
            send(app, "GET", "/", headers).await.status(),
            status,
            "{names:?}"
        );
        assert_eq!(mock.call_count(Operation::Resolve), resolves, "{names:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hundred_first_requests_make_one_resolve_whose_grant_lasts_80_percent() {
    let s = setup();
    s.mock.on_next_call(Fault::Delay(SECOND));

    try_join_all((0..100).map(|_| usual_visit(&s)))
        .await
        .unwrap();
    advance(238 * SECOND).await;
    usual_visit(&s).await.unwrap();
    assert_eq!(resolves(&s), 1);

    advance(SECOND).await;
    usual_visit(&s).await.unwrap();
    assert_eq!(resolves(&s), 2);
}

#[tokio::test]
async fn a_grant_serves_only_its_own_user_and_workspace() {
    let s = setup();
    let other = s.mock.workspace("other");
    other.admit(&s.user, Role::Owner);
    let stranger = other.member("Stranger", Role::Editor);

    assert_eq!(usual_visit(&s).await.unwrap().role(), Role::Viewer);
    assert_eq!(
        visit_as(&s, &s.user, other.id()).await.unwrap().role(),
        Role::Owner
    );
    assert_eq!(
        visit_as(&s, &stranger, other.id()).await.unwrap().user_id(),
        stranger.id()
    );
    assert_eq!(status_of(visit_as(&s, &stranger, s.acme.id()).await), 403);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_remembered_briefly() {
    let s = setup();
    let other = s.mock.workspace("other");
    assert_eq!(status_of(visit_as(&s, &s.user, other.id()).await), 403);
    other.admit(&s.user, Role::Viewer);

    advance(9 * SECOND).await;
    assert_eq!(status_of(visit_as(&s, &s.user, other.id()).await), 403);
    assert_eq!(resolves(&s), 1);

    advance(SECOND).await;
    visit_as(&s, &s.user, other.id()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_refusal_of_one_token_does_not_fall_on_the_users_others() {
    let s = setup();
    let gate = Gate::new();
    s.mock.on_next_call(Fault::Hold(gate.clone()));
    let mut first = Box::pin(usual_visit(&s));
    assert!(poll!(&mut first).is_pending());

    // The first token expires while it is at the server, and a newer one joins its flight.
    advance(3600 * SECOND).await;
    let mut second = Box::pin(usual_visit(&s));
    assert!(poll!(&mut second).is_pending());
    gate.open();

    let (first, second) = join(first, second).await;
    assert_eq!((status_of(first), status_of(second)), (401, 200));
}

#[tokio::test(start_paused = true)]
async fn one_user_who_tries_many_workspaces_uses_up_only_their_own_ration() {
    let s = setup();
    usual_visit(&s).await.unwrap();

    for _ in 0..200 {
        visit_as(&s, &s.user, Uuid::new_v4().into())
            .await
            .unwrap_err();
    }
    assert_eq!(resolves(&s), 10);

    let other = s.mock.workspace("other");
    other.admit(&s.user, Role::Viewer);
    usual_visit(&s).await.unwrap();
    visit_as(&s, &other.member("Other", Role::Viewer), other.id())
        .await
        .unwrap();

    let wait = visit_as(&s, &s.user, other.id())
        .await
        .unwrap_err()
        .retry_after();
    advance(wait.unwrap()).await;
    visit_as(&s, &s.user, other.id()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_neither_remembered_nor_counted_against_the_user() {
    let s = setup();
    s.mock
        .on_every(Operation::Resolve, Fault::Fail(Error::timeout("slow")));
    for _ in 0..20 {
        assert_eq!(status_of(usual_visit(&s).await), 503);
    }

    s.mock.clear_faults();
    usual_visit(&s).await.unwrap();
}

#[test]
fn the_setting_needs_authz_mode_and_a_providers_name() {
    let builder = Sentinel::builder("https://example.com", "docs", "sk_key");
    let error = builder.auto_resolve("google").build().unwrap_err();
    assert!(error.detail().contains("idp_jwks_url"), "{error}");

    let builder = Sentinel::in_process(MockBackend::new());
    let error = builder.auto_resolve("Google Inc").build().unwrap_err();
    assert!(
        error.detail().starts_with("auto_resolve must match"),
        "{error}"
    );
}

#[tokio::test]
async fn a_logout_drops_only_its_own_users_grant_that_is_on_its_way() {
    for is_own in [false, true] {
        let s = setup();
        let other = s.mock.workspace("other").member("Other", Role::Viewer);
        let gate = Gate::new();
        s.mock.on_next_call(Fault::HoldReply(gate.clone()));
        let mut slow = Box::pin(usual_visit(&s));
        while resolves(&s) == 0 {
            assert!(poll!(&mut slow).is_pending());
            tokio::task::yield_now().await;
        }

        let leaver = if is_own { &s.user } else { &other };
        for _ in 0..3 {
            s.client.invalidate_token(&leaver.provider_token());
        }
        let mut later = Box::pin(usual_visit(&s));
        assert!(poll!(&mut later).is_pending());
        gate.open();
        let (slow, later) = (slow.await.unwrap(), later.await.unwrap());

        assert_eq!(slow.token() != later.token(), is_own);
        usual_visit(&s).await.unwrap();
        assert_eq!(resolves(&s), 1 + usize::from(is_own));
    }
}

#[tokio::test]
async fn a_grant_that_arrives_after_an_invalidation_is_not_kept() {
    for is_logout in [false, true] {
        let s = setup();
        let mut slow = Box::pin(usual_visit(&s));
        assert!(poll!(&mut slow).is_pending());

        if is_logout {
            s.client.invalidate_token(&s.user.provider_token());
        } else {
            s.client.invalidate_all();
        }
        slow.await.unwrap();

        usual_visit(&s).await.unwrap();
        assert_eq!(resolves(&s), 2);
    }
}
