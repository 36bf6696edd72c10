//! Guards for a group of routes and for buttons, and an application's own refusals.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use axum::{Router, http::StatusCode};
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, Operation};

use crate::support::*;

#[tokio::test]
async fn a_group_of_routes_is_guarded_and_nothing_is_verified_twice() {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let admin = acme.member("Admin", Role::Admin);
    let analyst = acme.member("Analyst", Role::Editor);
    acme.role("Analysts", &["read", "export"]).assign(&analyst);
    acme.role("Readers", &["read"]).assign(&admin);

    let counting = Arc::new(Counting(mock.clone(), 0.into()));
    let sentinel = Sentinel::with_backend(mock.clone()).authenticator(counting.clone());
    let sentinel = sentinel.build().unwrap();
    let for_admins = sentinel
        .layer()
        .require_role(Role::Admin)
        .require_role(Role::Viewer);
    let for_analysts = sentinel
        .layer()
        .require_action("export")
        .require_action("read");
    let app = Router::new()
        .nest("/admin", forgetful().layer(for_admins))
        .nest("/reports", forgetful().layer(for_analysts))
        .layer(sentinel.layer());

    for (path, user, status) in [
        ("/admin/a", &admin, 200),
        ("/admin/a", &analyst, 403),
        ("/reports/a", &admin, 403),
        ("/reports/a", &analyst, 200),
    ] {
        assert_eq!(
            send(&app, "GET", path, user.headers()).await.status(),
            status
        );
    }
    assert_eq!(counting.1.load(SeqCst), 4);

    mock.on_every(Operation::CheckAction, Fault::Fail(Error::timeout("slow")));
    assert_eq!(
        send(&app, "GET", "/reports/a", analyst.headers())
            .await
            .status(),
        503
    );
}

#[tokio::test]
async fn a_removed_admin_is_refused_by_the_layer_and_by_the_caller() -> Result<()> {
    // Some old images of the server cannot list.
    for can_list in [true, false] {
        let s = Served::start(Role::Admin).await;
        if !can_list {
            let failure = Fault::Fail(Error::from_status(500, "no lists"));
            s.mock.on_every(Operation::Accessible, failure);
        }

        let sentinel = s.proxy_mode().resource_types(["document"]).build()?;
        let app = forgetful().layer(sentinel.layer().require_role(Role::Admin));
        let token = s.user.token();
        let caller = sentinel.caller(&token).await?;
        let statuses = async || {
            let response = send(&app, "GET", "/", bearer(&token)).await;
            let outcome = caller.require_role(Role::Admin).await;
            [response.status().as_u16(), status_of(outcome)]
        };

        assert_eq!(statuses().await, [200; 2]);
        s.acme.remove(&s.user);
        assert_eq!(statuses().await, [401; 2]);
        assert!(caller.has_role(Role::Admin));
    }
    Ok(())
}

#[tokio::test]
async fn a_role_is_required_through_the_cache_and_never_granted_in_an_outage() -> Result<()> {
    let mock = MockBackend::new();
    let admin = mock.workspace("acme").member("Admin", Role::Admin);
    let sentinel = Sentinel::in_process(mock.clone()).cache_ttl(60 * SECOND);
    let caller = sentinel.build()?.caller(&admin.token()).await?;

    for role in [Role::Viewer, Role::Editor, Role::Admin] {
        caller.require_role(role).await?;
    }
    assert_eq!(mock.calls().len(), 1);

    mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    let outcome = caller.fresh().require_role(Role::Admin).await;
    assert_eq!(status_of(outcome), 503);
    Ok(())
}

#[tokio::test]
async fn a_guard_does_not_take_the_word_of_another_client() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Admin", Role::Admin);
    let outer = Sentinel::in_process(mock).build().unwrap();
    let inner = Sentinel::in_process(MockBackend::new()).build().unwrap();

    let app = forgetful()
        .layer(inner.layer().require_role(Role::Admin))
        .layer(outer.layer());

    assert_eq!(send(&app, "GET", "/", user.headers()).await.status(), 401);
}

#[tokio::test]
async fn on_refusal_shapes_the_refusals_of_its_layer_and_of_those_inside() {
    let mock = MockBackend::new();
    let viewer = mock.workspace("acme").member("Viewer", Role::Viewer);
    let sentinel = Sentinel::in_process(mock).build().unwrap();
    let app = forgetful()
        .layer(sentinel.layer().require_role(Role::Admin))
        .layer(
            sentinel
                .layer()
                .on_refusal(|error| (StatusCode::IM_A_TEAPOT, error.code())),
        );

    for (headers, code) in [(vec![], "token_refused"), (viewer.headers(), "forbidden")] {
        let response = send(&app, "GET", "/", headers).await;
        assert_eq!(response.status(), 418);
        assert_eq!(text(response).await, code);
    }

    let grpc = vec![("content-type", "application/grpc".into())];
    assert_eq!(
        send(&app, "POST", "/", grpc).await.headers()["grpc-status"],
        "16"
    );
}

#[tokio::test]
async fn can_manage_agrees_with_require_manager() -> Result<()> {
    let mock = MockBackend::new();
    mock.allow_public();
    let acme = mock.workspace("acme");
    let author = acme.member("Author", Role::Viewer);
    let users = [
        (author.clone(), true),
        (acme.member("Admin", Role::Admin), true),
        (acme.member("Editor", Role::Editor), false),
        (
            mock.workspace("other").member("Outsider", Role::Owner),
            false,
        ),
    ];
    let sentinel = Sentinel::in_process(mock.clone()).build()?;

    for (user, expected) in users {
        let caller = sentinel.caller(&user.token()).await?;
        assert!(!caller.can_manage("document", Uuid::new_v4()).await?);

        for visibility in [
            Visibility::Private,
            Visibility::Workspace,
            Visibility::Public,
        ] {
            let id = author.resource("document", visibility);
            assert_eq!(caller.can_manage("document", id).await?, expected);
            assert_eq!(
                caller.require_manager("document", id).await.is_ok(),
                expected
            );
        }
    }

    mock.on_every(
        Operation::GetResourceAcl,
        Fault::Fail(Error::timeout("slow")),
    );
    let id = author.resource("document", Visibility::Private);
    let caller = sentinel.caller(&author.token()).await?;
    assert_eq!(status_of(caller.can_manage("document", id).await), 503);
    Ok(())
}

#[tokio::test]
async fn a_grpc_client_is_told_to_retry_only_what_may_pass() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();
    let app = forgetful().layer(sentinel.layer().require_action("export"));
    let mut headers = user.headers();
    headers.push(("content-type", "application/grpc".into()));

    for (error, code) in [
        (Error::service_key_refused(""), "13"),
        (Error::config(""), "13"),
        (Error::timeout(""), "14"),
        (Error::not_found(""), "7"),
        (Error::conflict(""), "7"),
    ] {
        mock.on_next(Operation::CheckAction, Fault::Fail(error));
        let response = send(&app, "POST", "/", headers.clone()).await;
        assert_eq!(response.headers()["grpc-status"], code);
    }
}
