//! What the client keeps does not outlive its truth.

use std::{
    sync::{Arc, Barrier},
    time::Duration,
};

use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockPermissionBackend, MockServer, Operation, PROVIDER};
use serde_json::{Value, json};
use tokio::{runtime, sync::Notify};
use wiremock::{Mock, ResponseTemplate, matchers::path};

use crate::support::*;

async fn setup() -> Served {
    let mock = MockBackend::new()
        .for_service_in_realm("wiki", "suite")
        .unwrap();
    let server = MockServer::start(&mock).await.unwrap();
    Served::on(mock, server, Role::Viewer)
}

/// `stand_in` takes the place of the part of the server that a test changes.
async fn answer(stand_in: &wiremock::MockServer, route: &str, reply: ResponseTemplate) {
    stand_in.reset().await;
    stand_in
        .register(Mock::given(path(route)).respond_with(reply))
        .await;
}

fn whoami(scope: &str) -> ResponseTemplate {
    let body = json!({ "service_name": "wiki", "effective_scope": scope });
    ResponseTemplate::new(200).set_body_json(body)
}

async fn publish_only_the_newest_key(server: &MockServer, stand_in: &wiremock::MockServer) {
    let route = "/.well-known/jwks.json";
    let keys = reqwest::get(format!("{}{route}", server.url())).await;
    let keys: Value = keys.unwrap().json().await.unwrap();

    let newest = json!({ "keys": [keys["keys"].as_array().unwrap().last()] });
    let reply = ResponseTemplate::new(200).set_body_json(newest);
    answer(stand_in, route, reply).await;
}

#[tokio::test]
async fn the_same_subject_of_another_issuer_is_another_user() {
    let s = setup().await;

    // One key signs for both issuers, and the server knows the token of neither.
    let keys = format!("{}/.well-known/jwks.json", s.server.url());
    let provider =
        IdentityProvider::new(keys, sentinel_mock::PROVIDER_AUDIENCE, "first").or_issuer("second");
    let real = s.user.provider_token();
    let of = |issuer| Token::new(altered(&s.server, &real, json!({ "iss": issuer }))).unwrap();

    struct KnowsOnlyTheFirst(Token, Token);
    #[async_trait]
    impl Decorator for KnowsOnlyTheFirst {
        async fn resolve(
            &self,
            next: &dyn PermissionBackend,
            sign_in: &SignIn,
            workspace: WorkspaceId,
        ) -> Result<AuthzGrant> {
            if sign_in.provider_token.expose() != self.0.expose() {
                return next.resolve(sign_in, workspace).await;
            }
            next.resolve(&SignIn::new(PROVIDER, &self.1), workspace)
                .await
        }
    }
    let builder = s
        .authz_mode()
        .auto_resolve(PROVIDER)
        .identity_provider(provider);
    let builder = builder.decorate(KnowsOnlyTheFirst(of("first"), real.clone()));
    let sentinel = builder.connect().await.unwrap();

    assert_eq!(
        status_of(visit(&sentinel, of("first"), s.acme.id()).await),
        200
    );
    assert_eq!(
        status_of(visit(&sentinel, of("second"), s.acme.id()).await),
        401
    );
}

#[tokio::test]
async fn tokens_of_a_withdrawn_key_are_replaced() {
    let s = setup().await;
    let stand_in = wiremock::MockServer::start().await;
    publish_only_the_newest_key(&s.server, &stand_in).await;
    let sentinel = s
        .authz_mode()
        .auto_resolve(PROVIDER)
        .directory_url(stand_in.uri())
        .connect()
        .await
        .unwrap();
    let old_grant = visit(&sentinel, s.user.provider_token(), s.acme.id())
        .await
        .unwrap();
    let old_machine = sentinel.machine_token().await.unwrap();

    // A token of the new key makes the client fetch the new set.
    s.server.rotate_key().unwrap();
    publish_only_the_newest_key(&s.server, &stand_in).await;
    let of_new_key = s.mock.mint_machine_token().await.unwrap().token;
    sentinel.service_caller(&of_new_key).await.unwrap();

    let caller = visit(&sentinel, s.user.provider_token(), s.acme.id())
        .await
        .unwrap();
    assert_ne!(caller.token(), old_grant.token());
    let machine = sentinel.machine_token().await.unwrap();
    assert_ne!(machine, old_machine);
    sentinel.service_caller(&machine).await.unwrap();
}

#[tokio::test]
async fn the_invalidations_reach_grants_and_the_machine_token() {
    let s = setup().await;
    let sentinel = s
        .authz_mode()
        .auto_resolve(PROVIDER)
        .connect()
        .await
        .unwrap();
    let visit = async || {
        visit(&sentinel, s.user.provider_token(), s.acme.id())
            .await
            .unwrap()
    };

    sentinel.invalidate_token(visit().await.token());
    visit().await;
    sentinel.invalidate_token(&s.user.provider_token());
    visit().await;
    visit().await;
    assert_eq!(s.mock.call_count(Operation::Resolve), 3);

    sentinel.invalidate_token(&sentinel.machine_token().await.unwrap());
    sentinel.machine_token().await.unwrap();
    sentinel.invalidate_all();
    sentinel.machine_token().await.unwrap();
    visit().await;
    assert_eq!(s.mock.call_count(Operation::Resolve), 4);
    assert_eq!(s.mock.call_count(Operation::MintMachineToken), 3);
}

/// A token whose `exp` comes long before the end of its lifetime looks just like one that was kept
/// while the machine was suspended.
#[tokio::test(start_paused = true)]
async fn a_machine_token_past_its_exp_is_not_handed_out() {
    let user = MockBackend::new()
        .workspace("acme")
        .member("User", Role::Viewer);
    let mut backend = MockPermissionBackend::new();
    backend
        .expect_mint_machine_token()
        .times(2)
        .returning(move || {
            let token = user.token_expiring_in(Duration::from_secs(10));
            Ok(MachineToken::new(token, Duration::from_secs(300)))
        });
    let sentinel = Sentinel::with_backend(backend).build().unwrap();
    let first = sentinel.machine_token().await.unwrap();

    tokio::time::advance(Duration::from_secs(11)).await;

    assert_ne!(sentinel.machine_token().await.unwrap(), first);
}

#[tokio::test]
async fn a_service_that_has_left_its_realm_stops_trusting_it_and_an_outage_changes_nothing() {
    let s = setup().await;
    let stand_in = wiremock::MockServer::start().await;
    answer(&stand_in, "/realm/whoami", whoami("suite")).await;
    let builder = Sentinel::builder(stand_in.uri(), "wiki", "sk_any").directory_url(s.server.url());
    let sentinel = builder
        .retry(RetryConfig::default().retries(0))
        .connect()
        .await
        .unwrap();

    for (reply, expected) in [
        (ResponseTemplate::new(503), 200),
        (ResponseTemplate::new(429), 200),
        (whoami("wiki"), 403),
        (ResponseTemplate::new(503), 403),
        (whoami("suite"), 200),
    ] {
        answer(&stand_in, "/realm/whoami", reply).await;
        skip(5 * 60 * SECOND).await;

        let token = s.mock.mint_machine_token().await.unwrap().token;
        assert_eq!(status_of(sentinel.service_caller(&token).await), expected);
    }
}

#[test]
fn a_slow_reply_does_not_put_a_service_back_into_the_realm_that_it_has_left() {
    let servers = runtime::Runtime::new().unwrap();
    let s = servers.block_on(setup());
    let stand_in = servers.block_on(wiremock::MockServer::start());
    servers.block_on(answer(&stand_in, "/realm/whoami", whoami("suite")));
    let builder = Sentinel::builder(stand_in.uri(), "wiki", "sk_any").directory_url(s.server.url());
    let sentinel = servers.block_on(builder.connect()).unwrap();

    // Each of these runs only inside its `block_on`.
    let [slow, quick] = [(); 2].map(|()| {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.unwrap();
        runtime.block_on(skip(280 * SECOND));
        runtime
    });
    let token = slow.block_on(s.mock.mint_machine_token()).unwrap().token;
    let call = || {
        let sentinel = sentinel.clone();
        let token = token.clone();
        async move { status_of(sentinel.service_caller(&token).await) }
    };

    // The server says "still in the realm" only once the slow runtime has stopped reading.
    let asked = Arc::new(Notify::new());
    let stopped = Arc::new(Barrier::new(2));
    let held_reply = {
        let asked = asked.clone();
        let stopped = stopped.clone();
        move |_: &wiremock::Request| {
            asked.notify_one();
            stopped.wait();
            whoami("suite")
        }
    };
    servers.block_on(stand_in.reset());
    servers
        .block_on(stand_in.register(Mock::given(path("/realm/whoami")).respond_with(held_reply)));
    let slow_call = slow.spawn(call());
    slow.block_on(asked.notified());
    stopped.wait();

    servers.block_on(answer(&stand_in, "/realm/whoami", whoami("wiki")));
    assert_eq!(quick.block_on(call()), 403);

    assert_eq!(slow.block_on(slow_call).unwrap(), 403);
    assert_eq!(quick.block_on(call()), 403);
}
