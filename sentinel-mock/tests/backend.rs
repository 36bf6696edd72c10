//! The mock's own features. Its rules are in the conformance suite and the recordings.

use std::time::Duration;

use futures_util::{future::join, poll};
use sentinel_core::*;
use sentinel_mock::*;
use sentinel_testkit::Setup;

const DOC: Uuid = Uuid::from_u128(1);

/// The user is the author of `DOC`.
async fn setup(visibility: Visibility) -> Setup {
    let s = Setup::new(Role::Editor);
    s.mock.allow_public();

    let register = s
        .mock
        .register_resource("document", DOC, s.acme.id(), s.user.id(), visibility);
    register.await.unwrap();
    s
}

async fn can(s: &Setup, token: &Token, action: Action) -> Result<bool> {
    s.mock.can(token, "document", DOC, action).await
}

#[tokio::test(start_paused = true)]
async fn a_token_expires_by_the_paused_clock() {
    let s = setup(Visibility::Private).await;
    tokio::time::advance(Duration::from_secs(898)).await;
    assert!(can(&s, &s.token, Action::View).await.unwrap());
    tokio::time::advance(Duration::from_secs(3)).await;
    assert!(matches!(
        can(&s, &s.token, Action::View).await,
        Err(Error::TokenRefused { .. })
    ));
    assert!(can(&s, &s.user.token(), Action::View).await.unwrap());
}

#[tokio::test]
async fn revoking_one_token_leaves_the_users_others() {
    let s = setup(Visibility::Private).await;
    let revoked = s.user.token();
    let other = s.user.token();
    s.mock.revoke(&revoked);
    assert_eq!(
        can(&s, &revoked, Action::View).await.unwrap_err().detail(),
        "Token has been revoked"
    );
    assert!(can(&s, &other, Action::View).await.unwrap());
}

#[tokio::test]
async fn role_and_groups_come_from_the_token() {
    let s = setup(Visibility::Private).await;
    let user = s.acme.member("User", Role::Viewer);
    let before = user.token();
    let group = Grantee::Group(s.acme.group("Readers", &[&user]));
    s.mock
        .share(&s.user.token(), "document", DOC, group, Action::View)
        .await
        .unwrap();
    assert!(can(&s, &user.token(), Action::View).await.unwrap());
    assert!(
        !can(&s, &user.authz_token("docs"), Action::View)
            .await
            .unwrap()
    );
    assert!(!can(&s, &before, Action::View).await.unwrap());
}

#[tokio::test]
async fn the_refusal_of_public_names_its_switch() {
    let mock = MockBackend::new();
    let workspace = mock.workspace("acme");
    let owner = workspace.member("Author", Role::Editor).id();
    let public = Visibility::Public;
    let result = mock.register_resource("document", Uuid::nil(), workspace.id(), owner, public);
    assert!(
        result
            .await
            .unwrap_err()
            .detail()
            .contains("MockBackend::allow_public()")
    );
}

#[tokio::test]
async fn public_lets_anyone_view_and_the_workspace_edit() {
    let s = setup(Visibility::Public).await;
    let other = s.mock.workspace("other");
    let outsider = other.member("Outsider", Role::Owner).token();
    assert!(can(&s, &outsider, Action::View).await.unwrap());
    assert!(!can(&s, &outsider, Action::Edit).await.unwrap());
    assert!(
        can(&s, &s.acme.member("E", Role::Editor).token(), Action::Edit)
            .await
            .unwrap()
    );
    assert!(
        !can(&s, &s.acme.member("V", Role::Viewer).token(), Action::Edit)
            .await
            .unwrap()
    );
    assert!(
        can(&s, &Token::new("garbage").unwrap(), Action::View)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn services_keep_their_resources_apart_and_close_alone() {
    let s = setup(Visibility::Workspace).await;
    let billing = s.mock.for_service("billing").unwrap();
    assert!(
        !billing
            .can(&s.token, "document", DOC, Action::View)
            .await
            .unwrap()
    );
    billing.close().await;
    assert!(can(&s, &s.token, Action::View).await.unwrap());
}

#[tokio::test]
async fn a_fault_hits_the_next_call_or_every_call_of_one_operation() {
    let s = setup(Visibility::Private).await;
    s.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    assert!(matches!(
        can(&s, &s.token, Action::View).await,
        Err(Error::Timeout { .. })
    ));
    assert!(can(&s, &s.token, Action::View).await.unwrap());

    s.mock.on_every(
        Operation::Check,
        Fault::Fail(Error::from_status(500, "broken")),
    );
    for _ in 0..2 {
        assert_eq!(
            can(&s, &s.token, Action::View)
                .await
                .unwrap_err()
                .status_code(),
            Some(500)
        );
    }
    assert!(s.mock.get_resource_acl("document", DOC).await.is_ok());
    s.mock.clear_faults();
    assert!(can(&s, &s.token, Action::View).await.unwrap());
}

#[tokio::test]
async fn only_a_failed_reply_leaves_the_write_applied() {
    let s = setup(Visibility::Private).await;
    for (fault, remains) in [(Fault::Fail as fn(_) -> _, true), (Fault::FailReply, false)] {
        s.mock.on_next_call(fault(Error::timeout("slow")));
        assert!(s.mock.deregister_resource("document", DOC).await.is_err());
        assert_eq!(
            s.mock.get_resource_acl("document", DOC).await.is_ok(),
            remains
        );
    }
}

#[tokio::test]
async fn a_held_call_sees_a_later_write_and_a_held_reply_does_not() {
    for (hold, allowed) in [(Fault::Hold as fn(_) -> _, false), (Fault::HoldReply, true)] {
        let s = setup(Visibility::Private).await;
        let gate = Gate::new();
        s.mock.on_next_call(hold(gate.clone()));
        let write = async {
            gate.reached_by(1).await;
            s.mock.deregister_resource("document", DOC).await.unwrap();
            gate.open();
        };
        assert_eq!(
            join(can(&s, &s.token, Action::View), write)
                .await
                .0
                .unwrap(),
            allowed
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_delay_runs_on_tokios_clock() {
    let s = setup(Visibility::Private).await;
    s.mock.on_next_call(Fault::Delay(Duration::from_secs(60)));
    let mut call = Box::pin(can(&s, &s.token, Action::View));
    assert!(poll!(&mut call).is_pending());
    tokio::time::advance(Duration::from_secs(61)).await;
    assert!(poll!(&mut call).is_ready());
}

#[tokio::test]
async fn calls_can_be_read_back() {
    let s = setup(Visibility::Private).await;
    can(&s, &s.token, Action::Edit).await.unwrap();
    s.mock
        .can(&s.token, "Bad Type", DOC, Action::Edit)
        .await
        .unwrap_err();
    let [register, check] = s.mock.calls().try_into().unwrap();
    assert_eq!(
        (register.operation, register.resource_id),
        (Operation::RegisterResource, Some(DOC))
    );
    assert_eq!(
        check.checks,
        [PermissionCheck::new("document", DOC, Action::Edit)]
    );
    assert_eq!(check.token, Some(s.token));
    assert_eq!(s.mock.call_count(Operation::Check), 1);
    s.mock.clear_calls();
    assert_eq!(s.mock.calls(), []);
}

#[tokio::test]
async fn an_expectation_can_see_a_member_search() {
    let mut backend = MockPermissionBackend::new();
    backend
        .expect_search_workspace_members()
        .withf(|_, _, query, _| *query == Some("test"))
        .returning(|_, _, _, _| Ok(vec![WorkspaceMember::new(Uuid::nil().into(), Role::Admin)]));
    let token = Token::new("any").unwrap();
    let workspace = Uuid::nil().into();
    let members = backend
        .search_workspace_members(&token, workspace, Some("test"), None)
        .await;
    assert_eq!(members.unwrap()[0].role, Role::Admin);
}

#[tokio::test]
#[should_panic(expected = "a_private_resource_is_for_its_owner_and_admins")]
async fn the_conformance_suite_fails_a_backend_that_breaks_a_rule() {
    let mock = MockBackend::new();
    let mut fixture = conformance::Fixture::on(&mock);
    fixture.editor.token = fixture.admin.token.clone();
    conformance::run(&mock, &fixture).await;
}

#[tokio::test]
async fn taking_something_from_a_user_revokes_their_access_tokens_only() {
    type Change = fn(&MockWorkspace, &MockUser, GroupId);
    let changes: [(Change, bool); 6] = [
        (|acme, user, _| drop(acme.admit(user, Role::Admin)), true),
        (|acme, user, _| acme.remove(user), true),
        (
            |acme, user, group| acme.remove_from_group(group, user),
            true,
        ),
        (|acme, _, group| acme.delete_group(group), true),
        (|acme, user, _| drop(acme.admit(user, Role::Viewer)), false),
        (
            |acme, user, _| acme.add_to_group(acme.group("New", &[]), user),
            false,
        ),
    ];

    for (change, revokes) in changes {
        let s = setup(Visibility::Workspace).await;
        let user = s.acme.member("Viewer", Role::Viewer);
        let group = s.acme.group("Readers", &[&user]);
        let elsewhere = s.mock.workspace("other").admit(&user, Role::Viewer);
        let access_tokens = [user.token(), elsewhere.token()];
        let untouched = [user.authz_token("docs"), s.user.token()];

        change(&s.acme, &user, group);

        for token in &access_tokens {
            let outcome = can(&s, token, Action::View).await;
            assert_eq!(matches!(outcome, Err(Error::TokenRefused { .. })), revokes);
        }
        for token in &untouched {
            assert!(can(&s, token, Action::View).await.unwrap());
        }
    }
}

#[tokio::test]
async fn leaving_the_workspace_takes_shares_and_custom_roles_away() {
    let s = setup(Visibility::Private).await;
    let user = s.acme.member("Viewer", Role::Viewer);
    let group = s.acme.group("Readers", &[&user]);
    s.acme
        .role("Analysts", &["export"])
        .assign(&user)
        .assign(group);
    let author = s.user.token();
    s.mock
        .share(&author, "document", DOC, user.id().into(), Action::View)
        .await
        .unwrap();
    let authz = user.authz_token("docs");

    s.acme.remove(&user);

    assert!(!can(&s, &authz, Action::View).await.unwrap());
    assert!(
        !s.mock
            .check_action(&authz, "export", s.acme.id())
            .await
            .unwrap()
    );
}

#[tokio::test]
async fn deactivation_refuses_both_kinds_of_token_and_signing_in() {
    let s = setup(Visibility::Workspace).await;
    let tokens = [s.user.token(), s.user.authz_token("docs")];

    s.user.deactivate();
    for token in &tokens {
        let error = can(&s, token, Action::View).await.unwrap_err();
        assert_eq!(error.detail(), "User account is deactivated");
    }
    let sign_in = s.mock.resolve_workspaces(&s.user.sign_in()).await;
    assert!(matches!(sign_in, Err(Error::Forbidden { .. })));

    s.user.reactivate();
    assert!(can(&s, &tokens[0], Action::View).await.unwrap());
}

#[tokio::test]
async fn a_member_search_with_no_limit_lists_everyone() {
    let s = setup(Visibility::Private).await;
    for _ in 0..60 {
        s.acme.member("Extra", Role::Viewer);
    }

    for (limit, expected) in [(None, 60), (Some(100), 50)] {
        let members = s
            .mock
            .search_workspace_members(&s.token, s.acme.id(), Some("extra"), limit);
        assert_eq!(members.await.unwrap().len(), expected);
    }
}

#[tokio::test]
async fn the_mockall_mock_takes_the_reexported_predicates() {
    use sentinel_mock::{
        MockPermissionBackend,
        mockall::predicate::{always, eq},
    };

    let mut backend = MockPermissionBackend::new();
    let expectation = backend
        .expect_check_action()
        .with(always(), eq("export"), always());
    expectation.once().return_const(Ok(true));

    let token = Token::new("any").unwrap();
    assert!(
        backend
            .check_action(&token, "export", Uuid::nil().into())
            .await
            .unwrap()
    );
}

#[tokio::test]
async fn a_slug_that_is_taken_gives_the_workspace_that_has_it() {
    let mock = MockBackend::from_world(conformance::WORLD).unwrap();
    let admin = mock.named_token("admin").unwrap();

    let loaded = mock.workspace("conformance");
    loaded.member("Newcomer", Role::Viewer);

    let members = mock.search_workspace_members(&admin, loaded.id(), None, None);
    assert_eq!(members.await.unwrap().len(), 5);
    assert_eq!(mock.workspace("new").id(), mock.workspace("new").id());
    assert_ne!(mock.workspace("new").id(), loaded.id());
}
