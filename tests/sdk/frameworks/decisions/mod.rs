//! A response reaches a user only after a decision.

mod generated;
mod graphql;
mod upgrade;

use std::sync::Arc;

use actix_web::{App, test, web};
use axum::{
    Extension, Router,
    extract::{Path, State},
    response::Redirect,
    routing::get,
};
use parking_lot::Mutex;
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, Operation};

use super::setup;
use crate::support::*;

#[tokio::test]
async fn refusals_and_services_need_no_decision() {
    let (mock, user, app) = setup();
    let machine = mock.mint_machine_token().await.unwrap().token;
    let sentinel = app.sentinel;

    let to_login = sentinel.layer().on_refusal(|_| Redirect::to("/login"));
    let app = Router::new()
        .route(
            "/admin",
            get("secret").layer(to_login.require_role(Role::Admin)),
        )
        .route("/grpc/denied", get([("grpc-status", "7")]))
        .route("/grpc/ok", get([("grpc-status", "0")]))
        .layer(sentinel.layer())
        .route("/internal", get("done").layer(sentinel.service_layer()));

    let mut by_grpc = user.headers();
    by_grpc.push(("content-type", "application/grpc".into()));

    for (path, headers, status) in [
        ("/admin", user.headers(), 303),
        ("/grpc/denied", by_grpc.clone(), 200),
        ("/grpc/denied", user.headers(), 500),
        ("/grpc/ok", by_grpc, 500),
        ("/internal", bearer(&machine), 200),
    ] {
        assert_eq!(
            send(&app, "GET", path, headers).await.status(),
            status,
            "{path}"
        );
    }
}

#[tokio::test]
async fn the_error_names_the_method_and_the_route_and_the_body_does_not() {
    let (_, user, app) = setup();
    let layer = app.sentinel.layer();
    let is_named = |error: Option<&Error>| {
        let detail = error.unwrap().detail();
        detail.starts_with(r#"GET "/api/notes/{id}" answered"#)
    };

    let notes = Router::new().route("/notes/{id}", get("secret"));
    let router = Router::new().nest("/api", notes).layer(layer.clone());
    let response = send(&router, "GET", "/api/notes/7?q=x", user.headers()).await;
    assert!(is_named(response.extensions().get()));
    assert_eq!(
        text(response).await,
        r#"{"detail":"Authorization is unavailable"}"#
    );

    let notes = web::scope("/api").route("/notes/{id}", web::get().to(async || "secret"));
    let app = test::init_service(App::new().wrap(layer).service(notes)).await;
    let request = test::TestRequest::get().uri("/api/notes/7");
    let request = request.insert_header(user.headers().remove(0));
    let response = test::call_service(&app, request.to_request()).await;
    assert!(is_named(response.response().extensions().get()));
}

#[tokio::test]
async fn the_error_says_what_became_of_the_check_and_names_the_cure() {
    let (mock, user, app) = setup();
    let careless = async |caller: Caller, Path(resource_type): Path<String>| {
        _ = caller.can(&resource_type, Uuid::nil(), Action::View).await;
    };
    let router = Router::new()
        .route("/", get("secret"))
        .route("/{type}", get(careless))
        .layer(app.sentinel.layer())
        .with_state(app.sentinel);

    mock.on_next(Operation::Check, Fault::Fail(Error::timeout("slow")));
    for (path, cause, cure) in [
        ("/", "no check was made", "`skip_decision`"),
        ("/row", "its check had failed", "pass that error on"),
        ("/row", "a check had said no", "`require` in place of `can`"),
    ] {
        let response = send(&router, "GET", path, user.headers()).await;
        let detail = response.extensions().get::<Error>().unwrap().detail();
        assert!(detail.contains(cause) && detail.contains(cure), "{detail}");
    }
}

#[tokio::test]
async fn a_revoked_user_is_told_so_whatever_their_handler_answers() {
    let (mock, user, app) = setup();
    let token = user.token();
    mock.revoke(&token);

    let careless = async |caller: Caller| {
        _ = caller.require("row", Uuid::nil(), Action::View).await;
        "secret"
    };
    let router = Router::new().route("/", get(careless));
    let router = router.layer(app.sentinel.layer()).with_state(app.sentinel);

    let response = send(&router, "GET", "/", bearer(&token)).await;
    assert_eq!(response.status(), 401);
    assert!(!text(response).await.contains("secret"));
}

#[tokio::test]
async fn requests_that_share_a_read_each_get_their_own_decision() {
    let (mock, user, _) = setup();
    let token = user.token();
    let id = user.resource("row", Visibility::Private);
    let sentinel = Sentinel::in_process(mock.clone()).cache_ttl(60 * SECOND);
    let sentinel = sentinel.build().unwrap();

    let asks = async move |caller: Caller| caller.can("row", id, Action::View).await.map(drop);
    let router = Router::new()
        .route("/asks", get(asks))
        .route("/forgetful", get("secret"))
        .layer(sentinel.layer())
        .with_state(sentinel);

    let gate = Gate::new();
    mock.on_next(Operation::Check, Fault::Hold(gate.clone()));
    let get = async |path| send(&router, "GET", path, bearer(&token)).await.status();
    let meanwhile = async {
        gate.reached_by(1).await;
        gate.open();
        get("/forgetful").await
    };

    let statuses = tokio::join!(get("/asks"), get("/asks"), meanwhile);
    assert_eq!(<[_; 3]>::from(statuses), [200, 200, 500]);
    assert_eq!(mock.call_count(Operation::Check), 1);
}

/// Before each check it makes one of its own, which allows.
struct AlsoChecks(Uuid);

#[async_trait]
impl Decorator for AlsoChecks {
    async fn check(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        assert!(next.can(token, "row", self.0, Action::View).await?);
        next.check(token, checks).await
    }
}

#[tokio::test]
async fn a_decorators_own_check_does_not_count() {
    let (mock, user, app) = setup();
    let own = user.resource("row", Visibility::Private);

    // The other client would note that check, if the token still had its mark there.
    let sentinel = Sentinel::with_backend(app.sentinel.permissions().clone())
        .authenticator(mock)
        .decorate(AlsoChecks(own))
        .build()
        .unwrap();
    let careless = async |caller: Caller, Path(id): Path<Uuid>| {
        caller.can("row", id, Action::View).await.map(drop)
    };
    let router = Router::new()
        .route("/{id}", get(careless))
        .layer(sentinel.layer())
        .with_state(sentinel);

    for (id, status) in [(own, 200), (Uuid::nil(), 500)] {
        let response = send(&router, "GET", &format!("/{id}"), user.headers()).await;
        assert_eq!(response.status(), status);
    }
}

#[tokio::test]
async fn a_decision_does_not_carry_over_to_the_next_request() {
    let (_, user, app) = setup();
    let kept = Arc::new(Mutex::new(None));

    let keeper = kept.clone();
    let keep = async move |caller: Caller| {
        caller.skip_decision();
        *keeper.lock() = Some(caller);
    };
    let router = Router::new()
        .route("/keep", get(keep))
        .route("/forgetful", get("secret"))
        .layer(app.sentinel.layer())
        .with_state(app.sentinel);
    let first = send(&router, "GET", "/keep", user.headers()).await;
    assert_eq!(first.status(), 200);

    // A session middleware puts the first request's caller in again.
    let caller: Caller = kept.lock().take().unwrap();
    let with_session = router.clone().layer(Extension(caller));

    for (router, headers) in [(router, user.headers()), (with_session, vec![])] {
        let response = send(&router, "GET", "/forgetful", headers).await;
        assert_eq!(response.status(), 500);
    }
}

#[tokio::test]
async fn an_unshare_counts_only_over_a_backend_that_is_known_to_check_its_user() {
    let (mock, user, app) = setup();
    let id = user.resource("row", Visibility::Private);

    let mut unguarded = sentinel_mock::MockPermissionBackend::new();
    unguarded.expect_unshare().returning(|_, _, _, _| Ok(()));
    let unguarded = Sentinel::with_backend(unguarded).authenticator(mock);

    let grantee = Grantee::User(user.id());
    let unshare = async move |BearerToken(token), State(sentinel): State<Sentinel>| {
        _ = sentinel
            .permissions()
            .unshare(&token, "row", id, grantee)
            .await;
    };

    for (sentinel, status) in [(app.sentinel, 200), (unguarded.build().unwrap(), 500)] {
        let router = Router::new().route("/", get(unshare));
        let router = router.layer(sentinel.layer()).with_state(sentinel);

        let response = send(&router, "GET", "/", user.headers()).await;
        assert_eq!(response.status(), status);
    }
}
