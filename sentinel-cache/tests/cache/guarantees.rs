//! The guarantees of docs/caching.md, in its order.

use std::{pin::Pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::join_all, poll};
use sentinel_cache::{CachedBackend, DEFAULT_SETTLE_TIME};
use sentinel_core::*;
use sentinel_mock::{Fault, Gate, MockPermissionBackend, Operation};
use tokio::time::advance;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

/// Starts a call, which must not finish yet.
async fn start<F: Future>(call: F) -> Pin<Box<F>> {
    let mut call = Box::pin(call);
    assert!(poll!(&mut call).is_pending());
    call
}

/// Lets the next call take effect, and holds its reply.
fn hold_next_reply(world: &World) -> Gate {
    let gate = Gate::new();
    world.mock.on_next_call(Fault::HoldReply(gate.clone()));
    gate
}

fn view(id: Uuid) -> PermissionCheck {
    PermissionCheck::new("document", id, Action::View)
}

#[tokio::test]
async fn revoke_wins_over_a_read_in_flight() {
    let (world, cached) = World::cached().await;
    let gate = hold_next_reply(&world);
    let before = start(world.can(&cached, DOC)).await;
    world.unshare(&cached).await.unwrap();
    assert_eq!(
        world.can(&cached, DOC).now_or_never(),
        Some(false),
        "it joined the old read"
    );
    gate.open();
    assert!(before.await);
    world.reads();
    assert!(!world.can(&cached, DOC).await, "the old read was cached");
    assert_eq!(world.reads(), 0, "the old read displaced the new one");
}

#[tokio::test]
async fn revoke_wins_over_a_list_in_flight() {
    let (world, cached) = World::cached().await;
    let gate = hold_next_reply(&world);
    let before = start(world.list(&cached, "document")).await;
    world.unshare(&cached).await.unwrap();
    gate.open();
    assert!(before.await.is_listed(DOC));
    assert!(!world.list(&cached, "document").await.is_listed(DOC));
}

#[tokio::test]
async fn revoke_wins_over_a_read_made_during_the_write() {
    let (world, cached) = World::cached().await;
    let gate = Gate::new();
    world.mock.on_next_call(Fault::Hold(gate.clone()));
    let write = start(world.unshare(&cached)).await;
    assert!(world.can(&cached, DOC).await);
    gate.open();
    write.await.unwrap();
    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn revoke_wins_while_other_threads_read() {
    let (world, cached) = World::cached().await;
    let world = Arc::new(world);
    let readers = Vec::from_iter((0..3).map(|_| {
        let world = world.clone();
        let cached = cached.clone();
        tokio::spawn(async move {
            loop {
                world.can(&cached, DOC).await;
                tokio::task::yield_now().await;
            }
        })
    }));
    for _ in 0..1000 {
        world.unshare(&cached).await.unwrap();
        assert!(!world.can(&cached, DOC).await);
        world.share(&cached).await.unwrap();
        assert!(world.can(&cached, DOC).await);
    }
    readers.iter().for_each(|reader| reader.abort());
}

#[tokio::test(start_paused = true)]
async fn a_failed_or_cancelled_write_may_land_until_the_settle_time_is_over() {
    for is_cancelled in [false, true] {
        let (world, cached) = World::cached().await;
        assert!(world.can(&cached, DOC).await);
        if is_cancelled {
            world.mock.on_next_call(Fault::Hold(Gate::new()));
            drop(start(world.unshare(&cached)).await);
        } else {
            world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
            world.unshare(&cached).await.unwrap_err();
        }
        advance(DEFAULT_SETTLE_TIME - SECOND).await;
        assert!(
            world.can(&cached, DOC).await && world.list(&cached, "document").await.is_listed(DOC)
        );
        world.unshare(&world.mock).await.unwrap();
        assert!(
            !world.can(&cached, DOC).await && !world.list(&cached, "document").await.is_listed(DOC)
        );

        advance(SECOND).await;
        world.reads();
        assert!(!world.can(&cached, DOC).await && !world.can(&cached, DOC).await);
        assert_eq!(world.reads(), 1, "caching did not resume");
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_from_the_settle_time_is_not_kept_when_it_lands_later() {
    let (world, cached) = World::cached().await;
    world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    world.unshare(&cached).await.unwrap_err();
    let gate = hold_next_reply(&world);
    let early = start(world.can(&cached, DOC)).await;
    world.unshare(&world.mock).await.unwrap();
    advance(DEFAULT_SETTLE_TIME).await;
    cached
        .can(&world.token, "document", DOC, Action::Edit)
        .await
        .unwrap();
    gate.open();
    assert!(early.await);
    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_write_leaves_other_resources_and_other_types_lists() {
    for fails in [false, true] {
        let (world, cached) = World::cached().await;
        let unrelated = async || {
            world.can(&cached, OTHER).await;
            cached
                .can(&world.token, "project", DOC, Action::View)
                .await
                .unwrap();
            _ = world.list(&cached, "project").await;
        };
        unrelated().await;
        world.reads();
        if fails {
            world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
        }
        assert_eq!(world.unshare(&cached).await.is_err(), fails);
        for id in 10..2000 {
            world
                .register(&cached, Uuid::from_u128(id), Visibility::Private)
                .await
                .unwrap();
        }
        unrelated().await;
        assert_eq!(world.reads(), 0);
    }
}

#[tokio::test]
async fn the_rest_of_a_check_is_cached_while_one_item_settles() {
    let (world, cached) = World::cached().await;
    world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    world.unshare(&cached).await.unwrap_err();
    for _ in 0..2 {
        cached
            .check(&world.token, &[view(DOC), view(OTHER)])
            .await
            .unwrap();
    }
    assert_eq!(world.mock.calls().pop().unwrap().checks, [view(DOC)]);
}

#[tokio::test]
async fn a_write_drops_entries_that_name_the_own_service() {
    let (world, cached) = World::cached().await;
    let named = [view(DOC).for_service("docs")];
    assert!(cached.check(&world.token, &named).await.unwrap()[0].allowed);
    world.unshare(&cached).await.unwrap();
    assert!(!cached.check(&world.token, &named).await.unwrap()[0].allowed);
}

#[tokio::test(start_paused = true)]
async fn the_ttl_counts_from_the_request_and_a_hit_does_not_extend_it() {
    let (world, cached) = World::cached().await;
    world.mock.on_next_call(Fault::DelayReply(20 * SECOND));
    world.can(&cached, DOC).await;
    advance(TTL - 21 * SECOND).await;
    world.can(&cached, DOC).await;
    world.can(&cached, DOC).await;
    assert_eq!(world.reads(), 1);
    advance(SECOND).await;
    world.can(&cached, DOC).await;
    assert_eq!(world.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_read_in_flight_for_longer_than_the_ttl_is_not_joined() {
    let (world, cached) = World::cached().await;
    hold_next_reply(&world);
    let _stalled = start(world.can(&cached, DOC)).await;
    world.unshare(&world.mock).await.unwrap();
    advance(TTL).await;
    assert_eq!(world.can(&cached, DOC).now_or_never(), Some(false));
}

#[tokio::test(start_paused = true)]
async fn no_entry_outlives_its_token() {
    let (mut world, cached) = World::cached().await;
    world.token = world.viewer.token_expiring_in(60 * SECOND);
    advance(50 * SECOND).await;
    for _ in 0..2 {
        world.can(&cached, DOC).await;
        _ = world.list(&cached, "document").await;
    }
    assert_eq!(world.reads(), 2);
    advance(11 * SECOND).await;
    assert!(
        cached
            .can(&world.token, "document", DOC, Action::View)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn a_token_refused_on_any_call_is_no_longer_served() {
    for call in 0..4 {
        let (world, cached) = World::cached().await;
        let token = &world.token;
        let other = world.viewer.token();
        world.can(&cached, DOC).await;
        cached
            .can(&other, "document", DOC, Action::View)
            .await
            .unwrap();
        world.mock.revoke(token);
        let refused = match call {
            0 => cached
                .can(token, "document", OTHER, Action::View)
                .await
                .is_err(),
            1 => cached
                .accessible(token, "x", Action::View, world.workspace, None)
                .await
                .is_err(),
            2 => cached.list_groups(token, world.workspace).await.is_err(),
            _ => {
                world
                    .register(&world.mock, OTHER, Visibility::Private)
                    .await
                    .unwrap();
                let grantee = Grantee::User(world.viewer.id());
                cached
                    .share(token, "document", OTHER, grantee, Action::View)
                    .await
                    .is_err()
            }
        };
        assert!(
            refused
                && cached
                    .can(token, "document", DOC, Action::View)
                    .await
                    .is_err()
        );
        world.reads();
        cached
            .can(&other, "document", DOC, Action::View)
            .await
            .unwrap();
        assert_eq!(world.reads(), 0);
    }
}

#[tokio::test]
async fn denials_are_cached_and_errors_are_not() {
    let (world, cached) = World::cached().await;
    world
        .mock
        .on_next_call(Fault::Fail(Error::from_status(503, "down")));
    cached
        .can(&world.token, "document", OTHER, Action::View)
        .await
        .unwrap_err();
    assert!(!world.can(&cached, OTHER).await && !world.can(&cached, OTHER).await);
    assert_eq!(world.reads(), 2);
}

#[tokio::test(start_paused = true)]
async fn identical_concurrent_reads_make_one_call() {
    let (world, cached) = World::cached().await;
    world.mock.on_every(Operation::Check, Fault::Delay(SECOND));
    world
        .mock
        .on_every(Operation::Accessible, Fault::Delay(SECOND));
    assert_eq!(
        join_all((0..100).map(|_| world.can(&cached, DOC))).await,
        [true; 100]
    );
    join_all((0..100).map(|_| world.list(&cached, "document"))).await;
    let checks = [view(OTHER), view(Uuid::nil())];
    join_all((0..100).map(|_| cached.check(&world.token, &checks))).await;
    assert_eq!(world.reads(), 3);
}

#[tokio::test]
async fn different_reads_never_wait_for_each_other() {
    let (world, cached) = World::cached().await;
    hold_next_reply(&world);
    let checks = [view(DOC), view(OTHER)];
    let _slow = start(cached.check(&world.token, &checks)).await;
    assert_eq!(world.can(&cached, DOC).now_or_never(), Some(true));
    assert!(world.list(&cached, "document").now_or_never().is_some());
}

#[tokio::test]
async fn the_others_finish_when_the_first_caller_is_cancelled_or_stalls() {
    for is_cancelled in [true, false] {
        let (world, cached) = World::cached().await;
        let gate = hold_next_reply(&world);
        let first = start(world.can(&cached, DOC)).await;
        let second = start(world.can(&cached, DOC)).await;
        let _stalled = (!is_cancelled).then_some(first);
        gate.open();
        assert_eq!((second.now_or_never(), world.reads()), (Some(true), 1));
    }
}

#[tokio::test]
async fn keys_differ_in_every_field() {
    let (world, cached) = World::cached().await;
    let token = &world.token;
    let other_token = &world.viewer.token();
    let workspace = world.workspace;
    for _ in 0..2 {
        for (token, kind, action) in [
            (token, "document", Action::View),
            (other_token, "document", Action::View),
            (token, "project", Action::View),
            (token, "document", Action::Edit),
        ] {
            for id in [DOC, OTHER] {
                cached.can(token, kind, id, action).await.unwrap();
            }
            for limit in [None, Some(1), Some(2)] {
                _ = cached
                    .accessible(token, kind, action, workspace, limit)
                    .await
                    .unwrap();
            }
        }
    }
    assert_eq!(world.reads(), 20);
    cached
        .check(token, &[view(DOC).for_service("billing")])
        .await
        .unwrap_err();
    cached
        .accessible(token, "document", Action::View, DOC.into(), None)
        .await
        .unwrap_err();
}

#[tokio::test]
async fn check_sends_only_what_is_missing_once_and_answers_in_order() {
    let (world, cached) = World::cached().await;
    world.can(&cached, DOC).await;
    let third = Uuid::from_u128(3);
    let checks = [
        view(OTHER),
        view(DOC),
        view(third),
        view(OTHER).for_service("docs"),
        view(DOC),
    ];
    let results = cached.check(&world.token, &checks).await.unwrap();
    assert_eq!(
        world.mock.calls().pop().unwrap().checks,
        [view(OTHER), view(third)]
    );
    assert_eq!(
        results,
        world.mock.check(&world.token, &checks).await.unwrap()
    );
    world.reads();
    world.can(&cached, third).await;
    assert_eq!(world.reads(), 0);
}

#[tokio::test]
async fn a_backend_that_does_not_tell_its_scope_still_gets_named_results() {
    let mut backend = MockPermissionBackend::new();
    backend
        .expect_can()
        .times(1)
        .returning(|_, _, _, _| Ok(true));
    backend
        .expect_check()
        .times(1)
        .returning(|_, checks| Ok(vec![checks[0].answer("wiki", true)]));
    let cached = CachedBackend::new(backend, TTL);
    let token = Token::new("opaque").unwrap();
    cached
        .can(&token, "document", DOC, Action::View)
        .await
        .unwrap();
    for _ in 0..2 {
        assert_eq!(
            cached.check(&token, &[view(DOC)]).await.unwrap(),
            [view(DOC).answer("wiki", true)]
        );
    }
}

#[tokio::test]
async fn a_backends_results_for_other_checks_are_refused() {
    for results in [vec![], vec![view(OTHER).answer("docs", true)]] {
        let mut backend = MockPermissionBackend::new();
        backend.expect_check().return_const(Ok(results));
        let cached = CachedBackend::new(backend, TTL);
        let token = Token::new("opaque").unwrap();
        let outcome = cached.check(&token, &[view(DOC)]).await;
        assert!(matches!(outcome, Err(Error::MalformedReply { .. })));
    }
}

#[tokio::test]
async fn decisions_and_lists_stay_within_one_capacity() {
    for capacity in [1, 10, 100, 5000] {
        let world = World::new().await;
        for id in 10..19 {
            world
                .register(&world.mock, Uuid::from_u128(id), Visibility::Workspace)
                .await
                .unwrap();
        }
        let cached = CachedBackend::builder(world.mock.clone(), TTL)
            .capacity(capacity)
            .build()
            .unwrap();
        for round in 1..=2 * capacity as u128 {
            world.can(&cached, Uuid::from_u128(100 + round)).await;
            let limit = Some(round.try_into().unwrap());
            _ = cached
                .accessible(
                    &world.token,
                    "document",
                    Action::View,
                    world.workspace,
                    limit,
                )
                .await
                .unwrap();
            assert!(cached.stats().size <= capacity);
        }
        assert!(cached.stats().evictions >= capacity as u64);
    }
}

#[tokio::test]
async fn extreme_settings_do_not_panic() {
    let world = World::new().await;
    let builder = || CachedBackend::builder(world.mock.clone(), Duration::MAX);
    for capacity in [0, usize::MAX] {
        assert!(matches!(
            builder().capacity(capacity).build(),
            Err(Error::Config { .. })
        ));
    }
    let cached = builder().settle_time(Duration::MAX).build().unwrap();
    cached
        .deregister_resource("document", OTHER)
        .await
        .unwrap_err();
    assert!(world.can(&cached, DOC).await);
}

#[tokio::test]
async fn invalidation_by_hand_drops_just_what_it_names() {
    let (world, cached) = World::cached().await;
    let tokens = [world.token.clone(), world.viewer.token()];
    let misses = async || {
        for token in &tokens {
            for id in [DOC, OTHER, Uuid::nil()] {
                cached
                    .can(token, "document", id, Action::View)
                    .await
                    .unwrap();
            }
        }
        world.reads()
    };
    assert_eq!((misses().await, misses().await), (6, 0));
    cached.invalidate_resource("document", DOC);
    assert_eq!(misses().await, 2);
    cached.invalidate_token(&tokens[0]);
    assert_eq!(misses().await, 3);
    cached.invalidate_all();
    assert_eq!(misses().await, 6);
    assert_eq!((cached.stats().hits, cached.stats().misses), (13, 17));
}

#[tokio::test]
async fn a_fresh_read_asks_the_backend_and_corrects_the_cache() {
    let (world, cached) = World::cached().await;
    let gate = hold_next_reply(&world);
    let older = start(world.can(&cached, DOC)).await;
    _ = world.list(&cached, "document").await;
    world.unshare(&world.mock).await.unwrap();
    assert_eq!(world.can(&cached.fresh(), DOC).now_or_never(), Some(false));
    assert!(!world.list(&cached.fresh(), "document").await.is_listed(DOC));
    gate.open();
    assert!(older.await);
    assert!(
        !world.can(&cached, DOC).await && !world.list(&cached, "document").await.is_listed(DOC)
    );
}

#[tokio::test]
async fn a_ttl_of_zero_turns_the_cache_off() {
    let world = World::new().await;
    let cached = CachedBackend::new(world.mock.clone(), Duration::ZERO);
    assert!(world.can(&cached, DOC).await && world.can(&cached, DOC).await);
    assert_eq!((world.reads(), cached.is_caching()), (2, false));
}

#[tokio::test]
async fn refused_writes_keep_nothing_out_of_the_cache() {
    let (world, cached) = World::cached().await;
    let grantee = Grantee::User(world.viewer.id());

    for id in 1..5000 {
        let id = Uuid::from_u128(id);
        let share = cached.share(&world.token, "document", id, grantee, Action::Edit);
        share.await.unwrap_err();
    }
    for _ in 0..2 {
        world.can(&cached, DOC).await;
        _ = world.list(&cached, "document").await;
    }

    assert_eq!(world.reads(), 2);
}

#[tokio::test(start_paused = true)]
async fn actions_are_cached_under_the_same_guarantees() {
    let (world, cached) = World::cached().await;
    let acme = world.mock.workspace_with_id("acme", world.workspace);
    let role = acme.role("Analysts", &["export"]);
    let has_it = async |backend: &Cached| {
        let checked = backend
            .check_action(&world.token, "export", world.workspace)
            .await?;
        let listed = backend
            .get_user_actions(&world.token, world.workspace)
            .await?;
        Result::<_>::Ok([checked, listed == ["export"]])
    };

    assert_eq!(has_it(&cached).await.unwrap(), [false; 2]);
    role.assign(&world.viewer);
    assert_eq!(has_it(&cached).await.unwrap(), [false; 2], "not cached");
    advance(TTL).await;
    assert_eq!(has_it(&cached).await.unwrap(), [true; 2], "kept too long");

    let other = cached.check_action(&world.token, "import", world.workspace);
    assert!(!other.await.unwrap());
    let elsewhere = cached.check_action(&world.token, "export", DOC.into());
    elsewhere.await.unwrap_err();

    role.unassign(&world.viewer);
    let fresh = cached.fresh();
    assert!(
        !fresh
            .check_action(&world.token, "export", world.workspace)
            .await
            .unwrap()
    );
    assert_eq!(has_it(&cached).await.unwrap(), [false; 2], "contradicted");

    world.mock.revoke(&world.token);
    cached
        .can(&world.token, "document", DOC, Action::View)
        .await
        .unwrap_err();
    has_it(&cached).await.unwrap_err();
}

#[test]
fn a_read_does_not_join_one_that_an_idle_runtime_holds() {
    let runtimes = [0; 2].map(|_| {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .unwrap()
    });
    let (world, cached) = runtimes[0].block_on(World::cached());

    hold_next_reply(&world);
    let _stalled = runtimes[0].block_on(start(world.can(&cached, DOC)));

    let second = async { world.can(&cached, DOC).now_or_never() };
    assert_eq!(runtimes[1].block_on(second), Some(true));
}

#[tokio::test]
async fn a_fresh_answer_is_not_kept() {
    let (world, cached) = World::cached().await;
    assert!(world.can(&cached.fresh(), DOC).await);
    assert!(world.list(&cached.fresh(), "document").await.is_listed(DOC));
    world.unshare(&world.mock).await.unwrap();

    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_slow_fresh_answer_does_not_replace_a_later_denial() {
    let (world, cached) = World::cached().await;
    let fresh = cached.fresh();
    let gate = hold_next_reply(&world);
    let slow = start(world.can(&fresh, DOC)).await;
    world.unshare(&world.mock).await.unwrap();
    assert!(!world.can(&cached, DOC).await);

    gate.open();

    assert!(slow.await && !world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_slow_check_does_not_replace_a_later_denial() {
    let (world, cached) = World::cached().await;
    let both = [view(DOC), view(OTHER)];
    let gate = hold_next_reply(&world);
    let slow = start(cached.check(&world.token, &both)).await;
    world.unshare(&world.mock).await.unwrap();
    assert!(!world.can(&cached, DOC).await);

    gate.open();

    assert!(slow.await.unwrap()[0].allowed);
    assert!(!world.can(&cached, DOC).await);
}

#[test]
fn a_lost_action_stays_lost_in_whichever_order_two_runtimes_are_answered() {
    for hold in [Fault::Hold, Fault::HoldReply] {
        let [one, other] = [0; 2].map(|_| {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_time().build().unwrap()
        });
        let (world, cached) = one.block_on(World::cached());
        let acme = world.mock.workspace_with_id("acme", world.workspace);
        let role = acme.role("Analysts", &["export"]);
        let actions = || cached.get_user_actions(&world.token, world.workspace);
        role.assign(&world.viewer);

        let gate = Gate::new();
        let fault = hold(gate.clone());
        let is_answered_first = matches!(fault, Fault::HoldReply(_));
        world.mock.on_next_call(fault);
        let slow = one.block_on(start(actions()));

        if is_answered_first {
            role.unassign(&world.viewer);
            assert!(other.block_on(actions()).unwrap().is_empty());
        } else {
            assert_eq!(other.block_on(actions()).unwrap(), ["export"]);
            role.unassign(&world.viewer);
        }
        gate.open();

        assert_eq!(one.block_on(slow).unwrap().is_empty(), !is_answered_first);
        assert!(other.block_on(actions()).unwrap().is_empty());
    }
}

#[tokio::test]
async fn a_denial_holds_though_its_read_started_first() {
    let (world, cached) = World::cached().await;
    let both = [view(DOC), view(OTHER)];
    let gate = Gate::new();
    world.mock.on_next_call(Fault::Hold(gate.clone()));
    let slow = start(cached.check(&world.token, &both)).await;
    assert!(world.can(&cached, DOC).await);
    world.unshare(&world.mock).await.unwrap();

    gate.open();

    assert!(!slow.await.unwrap()[0].allowed);
    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_denial_holds_though_a_slow_fresh_answer_lands_first() {
    let (world, cached) = World::cached().await;
    let fresh = cached.fresh();
    let first = hold_next_reply(&world);
    let allowed = start(world.can(&fresh, DOC)).await;
    world.unshare(&world.mock).await.unwrap();
    let second = hold_next_reply(&world);
    let denied = start(world.can(&cached, DOC)).await;

    first.open();
    assert!(allowed.await);
    second.open();
    assert!(!denied.await);

    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
async fn a_slow_fresh_list_does_not_replace_a_later_denial() {
    let (world, cached) = World::cached().await;
    let fresh = cached.fresh();
    let gate = hold_next_reply(&world);
    let slow = start(world.list(&fresh, "document")).await;
    world.unshare(&world.mock).await.unwrap();
    assert!(!world.can(&cached, DOC).await);

    gate.open();

    assert_eq!(slow.await.resource_ids(), [DOC]);
    assert!(!world.can(&cached, DOC).await);
}
