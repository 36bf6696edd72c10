//! What kept lists answer, which writes drop them, how much room they take, and what `fresh` costs.

use std::time::Duration;

use sentinel_cache::CachedBackend;
use sentinel_core::*;
use sentinel_mock::{Fault, Gate, MockPermissionBackend};
use tokio::time::advance;

use crate::support::*;

async fn view_list(
    cached: &Cached,
    token: &Token,
    workspace: WorkspaceId,
    limit: Option<u32>,
) -> Accessible {
    let list = cached.accessible(token, "document", Action::View, workspace, limit);
    list.await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_list_answers_checks_of_its_ids_until_its_own_ttl_ends() {
    let (world, cached) = World::cached().await;
    _ = world.list(&cached, "document").await;
    world.reads();

    advance(TTL - Duration::from_secs(1)).await;
    let checks = [PermissionCheck::new("document", DOC, Action::View)];
    assert!(world.can(&cached, DOC).await);
    assert!(cached.check(&world.token, &checks).await.unwrap()[0].allowed);
    assert_eq!(world.reads(), 0);

    world.unshare(&world.mock).await.unwrap();
    advance(Duration::from_secs(1)).await;
    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_list_proves_nothing_else() {
    let (world, cached) = World::cached().await;
    let acme = world.mock.workspace_with_id("acme", world.workspace);
    let admin = acme.member("Admin", Role::Admin).token();
    let colleague = acme.member("Colleague", Role::Viewer).token();
    _ = world.list(&cached, "document").await;
    _ = view_list(&cached, &admin, world.workspace, None).await;

    for (token, kind, id, action) in [
        (&world.token, "document", DOC, Action::Edit),
        (&world.token, "project", DOC, Action::View),
        (&colleague, "document", DOC, Action::View),
        (&admin, "document", OTHER, Action::View),
    ] {
        assert!(!cached.can(token, kind, id, action).await.unwrap());
    }
    let foreign = PermissionCheck::new("document", DOC, Action::View).for_service("billing");
    cached.check(&world.token, &[foreign]).await.unwrap_err();

    let made_elsewhere = world.author.resource("document", Visibility::Workspace);
    assert!(world.can(&cached, made_elsewhere).await);
}

#[tokio::test]
async fn a_write_takes_only_its_own_resource_out_of_what_a_list_proves() {
    let (world, cached) = World::cached().await;
    let open = world.author.resource("document", Visibility::Workspace);
    _ = world.list(&cached, "document").await;

    world.unshare(&cached).await.unwrap();
    world.reads();

    assert!(world.can(&cached, open).await);
    assert_eq!(world.reads(), 0);
    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_row_that_was_just_listed_opens_though_it_was_denied_before() {
    let (world, cached) = World::cached().await;
    assert!(!world.can(&cached, OTHER).await);

    world
        .author
        .resource_with_id("document", Visibility::Workspace, OTHER);

    assert!(world.list(&cached, "document").await.is_listed(OTHER));
    assert!(world.can(&cached, OTHER).await);
}

#[tokio::test]
async fn a_write_drops_only_the_lists_that_it_can_change() {
    let (world, cached) = World::cached().await;
    let here = world.workspace;
    let acme = world.mock.workspace_with_id("acme", here);
    let other = world.mock.workspace("other");
    let readers = [
        ('v', world.token.clone(), here),
        ('v', world.viewer.token(), here),
        ('o', world.author.token(), here),
        ('a', acme.member("Admin", Role::Admin).token(), here),
        (
            'e',
            other.admit(&world.viewer, Role::Admin).token(),
            other.id(),
        ),
    ];
    let who_must_ask = async || {
        let mut names = String::new();
        for (name, token, workspace) in &readers {
            _ = view_list(&cached, token, *workspace, Some(100)).await;
            names.extend((world.reads() > 0).then_some(*name));
        }
        names
    };
    assert_eq!(who_must_ask().await, "vvoae");

    world.unshare(&cached).await.unwrap();
    assert_eq!(who_must_ask().await, "vv");
    world.share(&cached).await.unwrap();
    assert_eq!(who_must_ask().await, "vv");

    // None of these can change anything.
    world
        .register(&cached, DOC, Visibility::Private)
        .await
        .unwrap();
    for error in [
        Error::forbidden("no"),
        Error::overloaded("busy"),
        Error::rate_limited(None, "wait"),
    ] {
        world.mock.on_next_call(Fault::Fail(error));
        world.share(&cached).await.unwrap_err();
    }
    assert_eq!(who_must_ask().await, "");

    for (id, visibility, expected) in [
        (5, Visibility::Private, "oa"),
        (6, Visibility::Workspace, "vvoa"),
    ] {
        world
            .register(&cached, Uuid::from_u128(id), visibility)
            .await
            .unwrap();
        assert_eq!(who_must_ask().await, expected);
    }

    world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    world.unshare(&cached).await.unwrap_err();
    for _ in 0..2 {
        assert_eq!(who_must_ask().await, "vv");
    }
}

#[tokio::test]
async fn what_lists_have_in_common_is_charged_once_and_the_least_used_makes_way() {
    let world = World::new().await;
    for _ in 1..800 {
        world.author.resource("document", Visibility::Workspace);
    }
    let cached = CachedBackend::builder(world.mock.clone(), TTL).capacity(164);
    let cached = cached.build().unwrap();
    let tokens = [0; 4].map(|_| world.viewer.token());
    let misses = async |number: usize| {
        _ = view_list(&cached, &tokens[number], world.workspace, None).await;
        world.reads() > 0
    };

    assert!(misses(0).await);
    assert_eq!(cached.stats().size, 112);
    assert!(misses(1).await && misses(2).await);
    assert_eq!(
        (cached.stats().size, cached.stats().early_evictions),
        (120, 0)
    );

    // Three fit. A check counts as a use of the list that answers it.
    cached
        .can(&tokens[0], "document", DOC, Action::View)
        .await
        .unwrap();
    assert!(misses(3).await);
    assert_eq!(cached.stats().early_evictions, 1);
    assert!(!misses(0).await && !misses(2).await && misses(1).await);
}

#[tokio::test]
async fn a_fresh_read_voids_nobody_elses_entries_though_it_shows_a_change() {
    for is_by_list in [false, true] {
        let (world, cached) = World::cached().await;
        let other = world.author.token();
        let fresh_allows = async || match is_by_list {
            true => world.list(&cached.fresh(), "document").await.is_listed(DOC),
            false => world.can(&cached.fresh(), DOC).await,
        };
        let other_sees = async || {
            let can = cached.can(&other, "document", DOC, Action::View).await;
            let list = view_list(&cached, &other, world.workspace, None).await;
            [can.unwrap(), list.is_listed(DOC)]
        };
        other_sees().await;

        assert!(fresh_allows().await && fresh_allows().await);
        world.reads();
        assert_eq!(other_sees().await, [true; 2]);
        assert_eq!(world.reads(), 0);

        world
            .mock
            .deregister_resource("document", DOC)
            .await
            .unwrap();
        assert!(!fresh_allows().await && !world.can(&cached, DOC).await);
        world.reads();
        assert_eq!((other_sees().await, world.reads()), ([true; 2], 0));
    }
}

#[tokio::test]
async fn a_fresh_denial_beats_a_list_that_is_kept_or_on_its_way() {
    for is_on_its_way in [false, true] {
        let (world, cached) = World::cached().await;
        let gate = Gate::new();
        if !is_on_its_way {
            gate.open();
        }
        world.mock.on_next_call(Fault::HoldReply(gate.clone()));
        let mut older = Box::pin(world.list(&cached, "document"));
        assert_eq!(futures_util::poll!(&mut older).is_pending(), is_on_its_way);

        world.unshare(&world.mock).await.unwrap();
        assert!(!world.can(&cached.fresh(), DOC).await);
        if is_on_its_way {
            gate.open();
            assert!(older.await.is_listed(DOC));
        }

        assert!(!world.can(&cached, DOC).await);
        assert!(!world.list(&cached, "document").await.is_listed(DOC));
    }
}

#[tokio::test]
async fn a_fresh_list_beats_an_older_decision() {
    let (world, cached) = World::cached().await;
    assert!(world.can(&cached, DOC).await);
    world.unshare(&world.mock).await.unwrap();

    assert!(!world.list(&cached.fresh(), "document").await.is_listed(DOC));

    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_new_row_spares_a_viewers_list_for_editing_and_an_admins_full_access() {
    let (world, cached) = World::cached().await;
    let acme = world.mock.workspace_with_id("acme", world.workspace);
    let admin = acme.member("Admin", Role::Admin).token();
    let both = async || {
        let editable = cached.accessible(
            &world.token,
            "document",
            Action::Edit,
            world.workspace,
            None,
        );
        _ = editable.await.unwrap();
        _ = view_list(&cached, &admin, world.workspace, None).await;
        world.reads()
    };
    assert_eq!(both().await, 2);

    world
        .register(&cached, OTHER, Visibility::Workspace)
        .await
        .unwrap();

    assert_eq!(both().await, 0);
}

#[tokio::test]
async fn a_fresh_check_that_agrees_spares_the_users_own_list() {
    let (world, cached) = World::cached().await;
    _ = world.list(&cached, "document").await;

    assert!(world.can(&cached.fresh(), DOC).await && !world.can(&cached.fresh(), OTHER).await);
    world.reads();

    _ = world.list(&cached, "document").await;
    assert_eq!(world.reads(), 0);
}

#[tokio::test]
async fn a_newer_whole_list_overrules_an_older_allowed() {
    for capacity in [2, 1000] {
        let world = World::new().await;
        let cached = CachedBackend::builder(world.mock.clone(), TTL).capacity(capacity);
        let cached = cached.build().unwrap();
        _ = view_list(&cached, &world.token, world.workspace, Some(5)).await;
        assert!(world.can(&cached.fresh(), DOC).await);

        world.unshare(&world.mock).await.unwrap();
        assert!(!world.list(&cached, "document").await.is_listed(DOC));

        assert!(!world.can(&cached, DOC).await);
        assert!(
            !view_list(&cached, &world.token, world.workspace, Some(5))
                .await
                .is_listed(DOC)
        );
    }
}

#[tokio::test]
async fn a_fresh_denial_holds_for_the_users_other_tokens() {
    for items in [1, 2] {
        let (world, cached) = World::cached().await;
        assert!(
            world.can(&cached, DOC).await && world.list(&cached, "document").await.is_listed(DOC)
        );
        world.unshare(&world.mock).await.unwrap();

        let checks = [DOC, OTHER].map(|id| PermissionCheck::new("document", id, Action::View));
        cached
            .check(&world.viewer.token().fresh(), &checks[..items])
            .await
            .unwrap();

        assert!(
            !world.can(&cached, DOC).await && !world.list(&cached, "document").await.is_listed(DOC)
        );
    }
}

#[tokio::test]
async fn an_id_that_is_registered_anew_leaves_the_lists_of_those_who_may_not_see_it() {
    for is_elsewhere in [false, true] {
        let (world, cached) = World::cached().await;
        let open = Vec::from_iter(
            (0..50).map(|_| world.author.resource("document", Visibility::Workspace)),
        );
        let other = world.mock.workspace("other");
        let outsider = other.member("Outsider", Role::Editor).id();
        _ = world.list(&cached, "document").await;

        world
            .mock
            .deregister_resource("document", open[0])
            .await
            .unwrap();
        let anew = match is_elsewhere {
            true => {
                cached
                    .register_resource(
                        "document",
                        open[0],
                        other.id(),
                        outsider,
                        Visibility::Workspace,
                    )
                    .await
            }
            false => world.register(&cached, open[0], Visibility::Private).await,
        };
        anew.unwrap();

        assert!(!world.list(&cached, "document").await.is_listed(open[0]));
    }
}

#[tokio::test]
async fn a_revocation_is_not_lost_among_harmless_writes_to_the_same_list() {
    // A base of 100 ids has notes for three writes.
    for harmless in 0..6 {
        let (world, cached) = World::cached().await;
        let new = |_| world.author.resource("document", Visibility::Workspace);
        let ids = Vec::from_iter((0..100).map(new));
        let author = world.author.token();
        assert!(world.list(&cached, "document").await.is_listed(ids[0]));

        let hide = cached.update_visibility(&author, "document", ids[0], Visibility::Private);
        hide.await.unwrap();
        for &id in &ids[1..=harmless] {
            let grantee = world.author.id().into();
            cached
                .share(&author, "document", id, grantee, Action::View)
                .await
                .unwrap();
        }

        assert!(!world.list(&cached, "document").await.is_listed(ids[0]));
    }
}

#[tokio::test]
async fn over_a_backend_of_ones_own_lists_answer_no_checks_and_failed_writes_count() {
    let mut backend = MockPermissionBackend::new();
    let list = Accessible::new([DOC], false, None);
    backend.expect_accessible().return_const(Ok(list));
    backend.expect_can().times(2).return_const(Ok(false));
    let refusal = Err(Error::forbidden("after it was applied"));
    backend.expect_deregister_resource().return_const(refusal);
    let cached = CachedBackend::new(backend, TTL);
    let world = World::new().await;

    _ = world.list(&cached, "document").await;
    assert!(!world.can(&cached, DOC).await && !world.can(&cached, DOC).await);

    cached
        .deregister_resource("document", DOC)
        .await
        .unwrap_err();
    world.can(&cached, DOC).await;
}
