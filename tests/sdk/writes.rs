//! What the steps before a write leave behind, and what their errors say.

use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockPermissionBackend, MockServer, Operation};

use crate::support::*;

#[tokio::test]
async fn a_write_that_was_never_tried_was_not_applied() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("Author", Role::Editor);
    let doc = user.resource("row", Visibility::Private);
    let grantee = Grantee::User(user.id());
    let lost = || Fault::FailReply(Error::from_status(500, "lost"));

    let in_process = Sentinel::in_process(mock.clone()).build().unwrap();
    let caller = in_process.caller(&user.token()).await.unwrap();
    let register = async || {
        caller
            .register("row", Uuid::new_v4(), Visibility::Private)
            .await
    };
    mock.on_next(Operation::Accessible, lost());
    mock.on_next(Operation::GetUserActions, lost());
    let error = register().await.unwrap_err();
    assert_eq!(
        (error.code(), error.may_have_been_applied()),
        ("server", false)
    );
    mock.on_next(Operation::RegisterResource, lost());
    assert!(register().await.unwrap_err().may_have_been_applied());

    for step in [Operation::Check, Operation::GetResourceAcl] {
        mock.on_next(step, lost());
        assert!(
            !caller
                .deregister("row", doc)
                .await
                .unwrap_err()
                .may_have_been_applied()
        );
    }

    let over_http = client(&server, &mock).build().unwrap();
    for (step, expected) in [(Operation::GetResourceAcl, false), (Operation::Share, true)] {
        mock.on_next(step, lost());
        let backend = over_http.permissions();
        let outcome = backend
            .share(caller.token(), "row", doc, grantee, Action::View)
            .await;
        assert_eq!(outcome.unwrap_err().may_have_been_applied(), expected);
    }
}

#[tokio::test]
async fn a_creation_over_http_leaves_no_denial_and_a_revoked_token_creates_nothing() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let token = mock
        .workspace("acme")
        .member("Author", Role::Editor)
        .token();
    let sentinel = client(&server, &mock).cache_ttl(std::time::Duration::from_secs(60));
    let caller = sentinel.build().unwrap().caller(&token).await.unwrap();
    let register = async || {
        caller
            .register("row", Uuid::new_v4(), Visibility::Private)
            .await
    };

    register().await.unwrap();
    assert_eq!(mock.call_count(Operation::Check), 0);

    mock.revoke(&token);
    assert_eq!(status_of(register().await), 401);
    assert_eq!(mock.call_count(Operation::RegisterResource), 1);
}

#[tokio::test]
async fn a_creation_tests_its_token_in_the_same_way_in_process() {
    let s = Setup::new(Role::Editor);
    let sentinel = Sentinel::in_process(s.mock.clone()).build().unwrap();
    let caller = sentinel.caller(&s.token).await.unwrap();

    caller
        .register("row", Uuid::nil(), Visibility::Private)
        .await
        .unwrap();

    let operations = Vec::from_iter(s.mock.calls().iter().map(|call| call.operation));
    assert_eq!(
        operations,
        [Operation::Accessible, Operation::RegisterResource]
    );
}

#[tokio::test]
async fn a_caller_who_registers_again_gets_what_they_asked_for_or_a_conflict() -> Result<()> {
    use Visibility::{Private, Workspace};

    let s = Served::start(Role::Editor).await;
    let caller = s.proxy_mode().build()?.caller(&s.token).await?;
    let colleague = Grantee::from(&s.acme.member("Colleague", Role::Viewer));

    for (first, is_shared, second, status) in [
        (Private, false, Private, 200),
        (Workspace, false, Workspace, 200),
        (Workspace, false, Private, 409),
        (Private, false, Workspace, 409),
        (Private, true, Private, 409),
    ] {
        let id = s.user.resource("row", first);
        if is_shared {
            caller.share("row", id, colleague, Action::View).await?;
        }
        assert_eq!(status_of(caller.register("row", id, second).await), status);

        let job = s
            .mock
            .register_resource("row", id, s.acme.id(), s.user.id(), second);
        assert_eq!(job.await?.visibility, first);
    }
    Ok(())
}

#[tokio::test]
async fn an_owner_cannot_register_their_id_in_a_second_workspace() -> Result<()> {
    let s = Served::start(Role::Editor).await;
    let other = s.mock.workspace("other");
    other.admit(&s.user, Role::Editor);
    let id = s.user.resource("row", Visibility::Private);

    for builder in [s.proxy_mode(), Sentinel::in_process(s.mock.clone())] {
        let backend = builder.build()?.permissions().clone();
        let again =
            backend.register_resource("row", id, other.id(), s.user.id(), Visibility::Private);
        assert_eq!(status_of(again.await), 409);
    }
    Ok(())
}

#[tokio::test]
async fn a_share_whose_token_is_tested_late_still_ends_at_its_deadline() -> Result<()> {
    let s = Served::start(Role::Editor).await;
    let retry = RetryConfig::default().timeout(10 * SECOND);
    let backend = s.proxy_mode().retry(retry).build()?.permissions().clone();

    let [lookup, check] = [Gate::new(), Gate::new()];
    s.mock
        .on_next(Operation::GetResourceAcl, Fault::Hold(lookup.clone()));
    s.mock.on_next(Operation::Check, Fault::Hold(check.clone()));

    let share = backend.share(
        &s.token,
        "row",
        Uuid::nil(),
        s.user.id().into(),
        Action::View,
    );
    let server = async {
        lookup.reached_by(1).await;
        skip(6 * SECOND).await;
        lookup.open();
        check.reached_by(1).await;
        skip(4 * SECOND).await;
        check.open();
    };
    let error = tokio::join!(share, server).0.unwrap_err();

    assert_eq!(
        (error.code(), error.may_have_been_applied()),
        ("timeout", false)
    );
    Ok(())
}

#[tokio::test]
async fn a_caller_guards_a_backend_of_the_users_own() -> Result<()> {
    let s = Setup::new(Role::Editor);
    let author = s.acme.member("Author", Role::Editor);
    let id = author.resource("row", Visibility::Private);
    let acl = s.mock.get_resource_acl("row", id).await?;

    // It would panic at an unshare or a change of visibility.
    let mut own = MockPermissionBackend::new();
    let theirs = acl.clone();
    own.expect_can().returning(|_, _, _, _| Ok(false));
    own.expect_accessible()
        .returning(|_, _, _, _, _| Ok(Accessible::new([], false, None)));
    own.expect_get_resource_acl()
        .returning(move |_, _| Ok(acl.clone()));
    own.expect_register_resource()
        .returning(move |_, _, _, _, _| Ok(theirs.clone()));

    let builder = Sentinel::with_backend(own).authenticator(s.mock.clone());
    let caller = builder.cache_ttl(SECOND).build()?.caller(&s.token).await?;

    let statuses = [
        status_of(caller.unshare("row", id, author.id().into()).await),
        status_of(
            caller
                .update_visibility("row", id, Visibility::Workspace)
                .await,
        ),
        status_of(caller.register("row", id, Visibility::Private).await),
    ];
    assert_eq!(statuses, [403; 3]);
    Ok(())
}

#[tokio::test]
async fn a_refusal_has_the_same_words_for_every_write_and_backend() -> Result<()> {
    let s = Served::start(Role::Owner).await;
    let other = s.mock.workspace("other").member("Author", Role::Editor);
    let id = other.resource("row", Visibility::Private);

    for builder in [s.proxy_mode(), Sentinel::in_process(s.mock.clone())] {
        let caller = builder.build()?.caller(&s.token).await?;

        for outcome in [
            caller
                .share("row", id, s.user.id().into(), Action::View)
                .await,
            caller.unshare("row", id, other.id().into()).await,
            caller.deregister("row", id).await,
        ] {
            assert_eq!(
                outcome.unwrap_err().detail(),
                "Only the resource's owner or an admin of its workspace may manage it"
            );
        }
    }
    Ok(())
}

#[test]
fn users_can_make_and_read_the_values_that_their_tests_need() {
    const ACME: WorkspaceId = WorkspaceId::from_uuid(Uuid::from_u128(1));
    let id = Uuid::nil();

    let query = RowQuery::<u8>::new(ACME, 20).with_ids([id]);
    assert_eq!((query.limit, query.ids()), (20, Some(&[id][..])));
    assert_eq!(Page::new(vec![1], Some(2)).next, Some(2));

    let row = serde_json::json!({
        "resource_type": "row", "resource_id": id, "workspace_id": ACME, "owner_id": id,
        "visibility": "private",
    });
    let expected = NewResource::new("row", id, ACME, id.into(), Visibility::Private);
    assert_eq!(
        serde_json::from_value::<NewResource>(row).unwrap(),
        expected
    );

    assert_eq!(
        serde_json::from_str::<Secret>(r#""hush""#)
            .unwrap()
            .expose(),
        "hush"
    );
    let error = serde_json::from_str::<Secret>("4711").unwrap_err();
    assert!(!error.to_string().contains("4711"), "{error}");
}
