//! The permission API bound to a user, and the checks that the server leaves out.

use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockUser};

use crate::support::{SECOND, Setup, status_of};

const DOC: Uuid = Uuid::from_u128(1);

/// The user is the author of a private document. The other holds an edit share of it.
async fn setup() -> (Setup<Sentinel>, MockUser) {
    let s = Setup::new(Role::Editor);
    let builder = Sentinel::with_backend(s.mock.clone()).authenticator(s.mock.clone());
    let s = s.with_client(builder.cache_ttl(120 * SECOND).build().unwrap());

    let author = caller(&s, &s.user).await;
    let register = author.register("document", DOC, Visibility::Private);
    register.await.unwrap();

    let editor = s.acme.member("Editor", Role::Editor);
    let share = author.share("document", DOC, Grantee::from(&editor), Action::Edit);
    share.await.unwrap();
    (s, editor)
}

async fn caller(s: &Setup<Sentinel>, user: &MockUser) -> Caller {
    let credentials = Credentials::new(user.token(), None);
    s.client.authenticate(&credentials).await.unwrap()
}

/// The statuses of the three writes that the server does not guard.
async fn manage(mock: &MockBackend, caller: &Caller) -> [Option<u16>; 3] {
    let before = mock.get_resource_acl("document", DOC).await.unwrap();
    let editor = before.shares[0].grantee;

    let outcomes = [
        caller.unshare("document", DOC, editor).await,
        caller
            .update_visibility("document", DOC, Visibility::Workspace)
            .await
            .map(drop),
        caller.deregister("document", DOC).await,
    ];

    let after = mock.get_resource_acl("document", DOC).await.ok();
    assert_eq!(after, outcomes.iter().all(Result::is_err).then_some(before));
    outcomes.map(|outcome| outcome.err().map(|error| error.response_status()))
}

#[tokio::test]
async fn the_owner_and_admins_may_manage_a_resource() {
    for role in [None, Some(Role::Admin), Some(Role::Owner)] {
        let (s, _) = setup().await;
        let user = role.map_or(s.user.clone(), |role| s.acme.member("Boss", role));
        assert_eq!(manage(&s.mock, &caller(&s, &user).await).await, [None; 3]);
    }
}

#[tokio::test]
async fn nobody_else_may() {
    let (s, editor) = setup().await;
    let other = s.mock.workspace("other");
    for user in [
        editor,
        s.acme.member("Viewer", Role::Viewer),
        other.member("Outsider", Role::Owner),
        other.admit(&s.user, Role::Admin),
    ] {
        assert_eq!(
            manage(&s.mock, &caller(&s, &user).await).await,
            [Some(403); 3]
        );
    }
}

#[tokio::test]
async fn a_revoked_token_writes_nothing_even_with_a_warm_cache() {
    let (s, _) = setup().await;
    let author = caller(&s, &s.user).await;
    author.require("document", DOC, Action::View).await.unwrap();
    s.mock.revoke(author.token());
    assert_eq!(manage(&s.mock, &author).await, [Some(401); 3]);
    let register = author
        .register("document", Uuid::nil(), Visibility::Private)
        .await;
    assert!(matches!(register, Err(Error::TokenRefused { .. })));
}

#[tokio::test]
async fn registering_someone_elses_resource_is_forbidden() {
    let (s, editor) = setup().await;
    let register = async |user| {
        caller(&s, user)
            .await
            .register("document", DOC, Visibility::Private)
            .await
    };
    assert_eq!(status_of(register(&s.user).await), 409, "it has a share");
    assert!(matches!(
        register(&editor).await,
        Err(Error::Forbidden { .. })
    ));
}

#[tokio::test]
async fn filter_keeps_the_order_and_drops_other_workspaces_rows_even_for_an_admin() {
    let (s, _) = setup().await;
    let foreign = Uuid::from_u128(2);
    let outsider = caller(
        &s,
        &s.mock.workspace("other").member("Outsider", Role::Editor),
    )
    .await;
    outsider
        .register("document", foreign, Visibility::Workspace)
        .await
        .unwrap();
    let admin = caller(&s, &s.acme.member("Admin", Role::Admin)).await;
    let rows = [
        ("b", DOC),
        ("foreign", foreign),
        ("unknown", Uuid::nil()),
        ("a", DOC),
    ];
    let kept = admin
        .filter("document", Action::View, rows, |row| row.1)
        .await
        .unwrap();
    assert_eq!(kept, [("b", DOC), ("a", DOC)]);
}

#[tokio::test]
async fn a_fresh_caller_sees_a_change_made_elsewhere() {
    let (s, editor) = setup().await;
    let editor = caller(&s, &editor).await;
    assert!(editor.can("document", DOC, Action::Edit).await.unwrap());
    s.mock.deregister_resource("document", DOC).await.unwrap();
    assert!(editor.can("document", DOC, Action::Edit).await.unwrap());
    let denial = editor
        .fresh()
        .require("document", DOC, Action::Edit)
        .await
        .unwrap_err();
    assert_eq!(
        denial.to_string(),
        "forbidden: You may not edit this document"
    );
}

#[tokio::test]
async fn a_role_includes_those_below_it() {
    let (s, _) = setup().await;
    let roles = [Role::Viewer, Role::Editor, Role::Admin, Role::Owner];

    for (rank, role) in roles.into_iter().enumerate() {
        let caller = caller(&s, &s.acme.member("Member", role)).await;

        for (required_rank, required) in roles.into_iter().enumerate() {
            assert_eq!(caller.has_role(required), rank >= required_rank);
            let outcome = caller.require_role(required).await;
            assert_eq!(outcome.is_ok(), rank >= required_rank);
        }
    }
}

#[tokio::test]
async fn only_those_who_may_view_a_resource_get_its_acl() {
    let (s, editor) = setup().await;
    let viewer = s.acme.member("Viewer", Role::Viewer);
    let outsider = s.mock.workspace("other").member("Outsider", Role::Owner);

    for (user, id, expected) in [
        (&editor, DOC, 200),
        (&viewer, DOC, 403),
        (&outsider, DOC, 403),
        (&s.user, Uuid::nil(), 403),
    ] {
        let caller = caller(&s, user).await;

        assert_eq!(
            status_of(caller.resource_acl("document", id).await),
            expected
        );
        assert_eq!(
            status_of(caller.enriched_resource_acl("document", id).await),
            expected
        );
    }
}

#[tokio::test]
async fn a_workspace_that_is_not_allowed_gets_403() {
    let (s, _) = setup().await;
    let outsider = s.mock.workspace("other").member("Outsider", Role::Owner);

    for (allowed, expected) in [(vec![s.acme.id()], [200, 403]), (vec![], [403, 403])] {
        let sentinel = Sentinel::in_process(s.mock.clone())
            .allowed_workspaces(allowed)
            .build()
            .unwrap();

        let member = status_of(sentinel.caller(&s.user.token()).await);
        let stranger = status_of(sentinel.caller(&outsider.token()).await);
        assert_eq!([member, stranger], expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_is_kept_past_its_token_has_no_role() {
    let mock = MockBackend::new();
    let token = mock.workspace("acme").member("Admin", Role::Admin).token();
    let sentinel = Sentinel::in_process(mock).build().unwrap();
    let caller = sentinel.caller(&token).await.unwrap();
    assert_eq!(caller.expires_at(), token.expires_at());
    caller.require_role(Role::Admin).await.unwrap();

    tokio::time::advance((15 * 60 + 1) * SECOND).await;

    assert!(!caller.has_role(Role::Viewer));
    let outcome = caller.require_role(Role::Viewer).await;
    assert!(matches!(outcome, Err(Error::TokenRefused { .. })));
}
