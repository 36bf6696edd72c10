//! Services that call services: with a machine token, or as their user.

use axum::{Router, http::HeaderMap, routing::get};
use futures_util::{
    FutureExt,
    future::{join, try_join_all},
    poll,
};
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, Operation};
use serde_json::json;
use tokio::time::{Instant, advance};
use wiremock::ResponseTemplate;

use crate::support::*;

fn in_realm(name: &str) -> (MockBackend, Sentinel) {
    let mock = MockBackend::new()
        .for_service_in_realm(name, "suite")
        .unwrap();
    (mock.clone(), Sentinel::in_process(mock).build().unwrap())
}

fn mints(mock: &MockBackend) -> usize {
    mock.call_count(Operation::MintMachineToken)
}

#[tokio::test(start_paused = true)]
async fn any_number_of_callers_share_one_token_which_is_renewed_early() {
    let (mock, sentinel) = in_realm("jobs");
    mock.on_next_call(Fault::Delay(SECOND));

    let tokens = try_join_all((0..100).map(|_| sentinel.machine_token()))
        .await
        .unwrap();
    assert!(tokens.iter().all(|token| *token == tokens[0]));
    advance(238 * SECOND).await;
    assert_eq!(sentinel.machine_token().await.unwrap(), tokens[0]);
    assert_eq!(mints(&mock), 1);

    advance(SECOND).await;
    assert_ne!(sentinel.machine_token().await.unwrap(), tokens[0]);
    assert_eq!(mints(&mock), 2);
}

#[tokio::test(start_paused = true)]
async fn a_token_is_kept_through_an_outage_for_as_long_as_it_is_good() {
    let (mock, sentinel) = in_realm("jobs");
    let token = sentinel.machine_token().await.unwrap();
    let down = Fault::Fail(Error::from_status(503, "down"));
    mock.on_every(Operation::MintMachineToken, down);

    advance(240 * SECOND).await;
    for _ in 0..54 {
        assert_eq!(sentinel.machine_token().await.unwrap(), token);
        advance(SECOND).await;
    }
    assert_eq!(mints(&mock), 1 + 11, "one try in five seconds");
    assert_eq!(sentinel.machine_token().await.unwrap_err().code(), "server");

    mock.clear_faults();
    assert_ne!(sentinel.machine_token().await.unwrap(), token);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_renewal_holds_up_one_caller_for_a_second_and_goes_on_without_them() {
    let (mock, sentinel) = in_realm("jobs");
    let old = sentinel.machine_token().await.unwrap();
    advance(240 * SECOND).await;
    mock.on_next_call(Fault::Delay(3 * SECOND));

    let start = Instant::now();
    let other = async { sentinel.machine_token().now_or_never().unwrap() };
    let (first, other) = join(sentinel.machine_token(), other).await;
    assert_eq!([first.unwrap(), other.unwrap()], [old.clone(), old.clone()]);
    assert_eq!(start.elapsed(), SECOND);

    tokio::time::sleep(3 * SECOND).await;
    assert_ne!(sentinel.machine_token().await.unwrap(), old);
    assert_eq!(mints(&mock), 2);
}

#[tokio::test]
async fn the_others_get_their_token_when_the_first_caller_hangs_up() {
    let (mock, sentinel) = in_realm("jobs");
    let gate = Gate::new();
    mock.on_next_call(Fault::Hold(gate.clone()));
    let mut first = Box::pin(sentinel.machine_token());
    let mut second = Box::pin(sentinel.machine_token());
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());

    drop(first);
    gate.open();
    second.await.unwrap();
    assert_eq!(mints(&mock), 1);

    sentinel.close().await;
    assert_eq!(sentinel.machine_token().await.unwrap_err().code(), "closed");
}

#[tokio::test]
async fn only_a_live_machine_token_of_our_realm_gives_a_service_caller() {
    let (mock, in_process) = in_realm("search");
    let server = MockServer::start(&mock).await.unwrap();
    let over_http = client(&server, &mock)
        .issuer(server.url())
        .connect()
        .await
        .unwrap();
    let user = mock.workspace("acme").member("User", Role::Owner);
    let mint = async |name, realm| {
        let service = mock.for_service_in_realm(name, realm).unwrap();
        let sentinel = client(&server, &service).connect().await.unwrap();
        sentinel.machine_token().await.unwrap()
    };
    let ours = mint("jobs", "suite").await;
    let foreign = mint("billing", "finance").await;

    for sentinel in [&in_process, &over_http] {
        let service = sentinel.service_caller(&ours).await.unwrap();
        assert!(service.name() == "jobs" && service.can("anything"));

        assert_eq!(status_of(sentinel.caller(&ours).await), 401);
        assert_eq!(status_of(sentinel.service_caller(&foreign).await), 403);
        for token in [
            user.token(),
            user.authz_token("suite"),
            user.provider_token(),
        ] {
            assert_eq!(status_of(sentinel.service_caller(&token).await), 401);
        }
    }

    let with = async |changes| {
        let token = Token::new(altered(&server, &ours, changes)).unwrap();
        over_http.service_caller(&token).await
    };
    for (changes, status) in [
        (json!({ "aud_target": "search" }), 200),
        (json!({ "aud_target": "wiki" }), 403),
        (json!({ "svc": null }), 403),
        (json!({ "type": "access" }), 401),
        (json!({ "aud": "duar:access" }), 401),
        (json!({ "iss": "https://elsewhere" }), 401),
        (json!({ "exp": 1 }), 401),
        (json!({ "caller": null }), 401),
    ] {
        assert_eq!(status_of(with(changes.clone()).await), status, "{changes}");
    }

    let narrow = with(json!({ "actions": ["reindex"] })).await.unwrap();
    assert!(narrow.can("reindex") && !narrow.can("delete"));
    let token = altered(&server, &ours, json!({ "actions": ["reindex"] }));
    let headers = bearer(&Token::new(token).unwrap());
    for (action, status) in [("reindex", 200), ("delete", 403)] {
        let app = forgetful().layer(over_http.service_layer().require_action(action));
        let response = send(&app, "GET", "/", headers.clone()).await;
        assert_eq!(response.status(), status);
    }

    skip(300 * SECOND).await;
    assert!(!narrow.can("reindex"));
}

#[tokio::test]
async fn a_service_layer_takes_machine_tokens_and_no_other_layer_does() {
    let (mock, sentinel) = in_realm("search");
    let user = mock.workspace("acme").member("User", Role::Owner);
    let machine = sentinel.machine_token().await.unwrap();
    let for_services = || sentinel.service_layer();
    let behind = |layer: SentinelLayer| forgetful().layer(layer);

    let teapot = |_| axum::http::StatusCode::IM_A_TEAPOT;
    let app = behind(for_services().public("/health"))
        .nest_service("/users", behind(sentinel.layer()))
        .nest_service("/jobs", behind(for_services().require_action("run")))
        .nest_service("/own", behind(for_services().on_refusal(teapot)))
        .nest_service("/role", behind(for_services().require_role(Role::Viewer)));

    // For no token, a user's and a machine's.
    for (path, expected) in [
        ("/", [401, 401, 200]),
        ("/reindex?all=1", [401, 401, 200]),
        ("/a%2Fb/../users", [401, 401, 200]),
        ("/health", [200, 200, 200]),
        ("/users/documents", [401, 200, 401]),
        ("/jobs/run", [401, 401, 200]),
        ("/own/run", [418, 418, 200]),
        ("/role/run", [401, 401, 500]),
    ] {
        let callers = [vec![], user.headers(), bearer(&machine)];
        for (headers, status) in callers.into_iter().zip(expected) {
            assert_eq!(
                send(&app, "GET", path, headers).await.status(),
                status,
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn neither_extractor_takes_the_other_kind_of_caller() {
    let (mock, sentinel) = in_realm("search");
    let user = mock.workspace("acme").member("User", Role::Owner);
    let machine = sentinel.machine_token().await.unwrap();
    let routes = Router::new()
        .route("/user", get(async |_: Caller| ()))
        .route("/service", get(async |_: ServiceCaller| ()));
    let app = Router::new()
        .nest("/users", routes.clone().layer(sentinel.layer()))
        .nest("/internal", routes.clone().layer(sentinel.service_layer()))
        .nest("/bare", routes)
        .with_state(sentinel);

    for (path, for_user, for_machine) in [
        ("/users/service", 401, 401),
        ("/internal/user", 401, 401),
        ("/internal/service", 401, 200),
        ("/bare/service", 401, 200),
        ("/bare/user", 200, 401),
    ] {
        assert_eq!(
            send(&app, "GET", path, user.headers()).await.status(),
            for_user,
            "{path}"
        );
        assert_eq!(
            send(&app, "GET", path, bearer(&machine)).await.status(),
            for_machine,
            "{path}"
        );
    }
}

#[tokio::test]
async fn forwarded_headers_hold_what_was_verified_and_are_sensitive() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let acme = mock.workspace("acme");
    let user = acme.member("User", Role::Viewer);
    let listed = |headers: HeaderMap| {
        assert!(headers.values().all(|value| value.is_sensitive()));
        Vec::from_iter(
            headers
                .iter()
                .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())),
        )
    };
    let forged = Uuid::new_v4().to_string();
    let caller = async |builder: SentinelBuilder, bearer: &Token, authz: &Token| {
        let credentials = Credentials::new(bearer.clone(), Some(authz.clone()));
        let credentials = credentials.with_workspace_header(Some(forged.as_bytes()));
        builder
            .build()
            .unwrap()
            .authenticate(&credentials)
            .await
            .unwrap()
    };
    let [access, provider, authz] = [
        user.token(),
        user.provider_token(),
        user.authz_token("docs"),
    ];

    let in_proxy_mode = caller(client(&server, &mock), &access, &authz).await;
    let expected = [format!("authorization: Bearer {}", access.expose())];
    assert_eq!(listed(in_proxy_mode.forward_headers()), expected);
    assert_eq!(listed(in_proxy_mode.realm_headers()), expected);

    let builder = client(&server, &mock).identity_provider(provider_of(&server));
    let in_authz_mode = caller(builder, &provider, &authz).await;
    let bearer = format!("authorization: Bearer {}", provider.expose());
    assert_eq!(
        listed(in_authz_mode.forward_headers()),
        [bearer.clone(), format!("x-workspace-id: {}", acme.id())]
    );
    assert_eq!(
        listed(in_authz_mode.realm_headers()),
        [bearer, format!("x-authz-token: {}", authz.expose())]
    );
}

#[tokio::test]
async fn an_operation_that_the_server_lacks_gives_a_clear_error() {
    let old = wiremock::MockServer::start().await;
    let unknown_route = ResponseTemplate::new(404).set_body_json(json!({ "detail": "Not Found" }));
    wiremock::Mock::given(wiremock::matchers::any())
        .respond_with(unknown_route)
        .mount(&old)
        .await;
    let sentinel = Sentinel::builder(old.uri(), "docs", "sk_key")
        .build()
        .unwrap();

    let minting = sentinel.machine_token().await.unwrap_err();
    let listing = sentinel
        .permissions()
        .list_organizations(false)
        .await
        .unwrap_err();

    for (error, method) in [
        (minting, "mint_machine_token"),
        (listing, "list_organizations"),
    ] {
        assert_eq!(error.code(), "unsupported");
        assert!(
            error.detail().contains(&format!("no route for `{method}`")),
            "{error}"
        );
    }
}
