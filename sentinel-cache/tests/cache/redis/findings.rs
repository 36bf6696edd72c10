//! What one instance finds out from the server, and the limits on what it is told.

use std::future::ready;

use sentinel_mock::Gate;

use super::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_refused_token_and_a_fresh_denial_reach_the_other_instance() {
    for is_revoked in [true, false] {
        let redis = Redis::start().await;
        let world = World::new().await;
        let a = instance(&world, redis.port).await;
        let b = instance(&world, redis.port).await;
        _ = world.list(&b, "document").await;

        match is_revoked {
            true => world.mock.revoke(&world.token),
            false => world.unshare(&world.mock).await.unwrap(),
        }
        let can = async |cached: &Cached| {
            cached
                .can(&world.token, "document", DOC, Action::View)
                .await
        };
        assert!(!can(&a.fresh()).await.unwrap_or_default());

        eventually("B hears", async || {
            b.is_caching() && !can(&b).await.unwrap_or_default()
        })
        .await;
    }
}

/// What an instance announces while it does something, with the viewer's list in its cache.
async fn announcements(world: &World, doing: impl AsyncFnOnce(&Cached)) -> Vec<String> {
    let redis = Redis::start().await;
    let cached = instance(world, redis.port).await;
    _ = world.list(&cached, "document").await;
    let mut listener = redis.client().get_async_pubsub().await.unwrap();
    listener.subscribe(CHANNEL).await.unwrap();

    doing(&cached).await;
    cached.invalidate_resource("marker", DOC);

    let messages = listener.on_message();
    let messages = messages.map(|message| message.get_payload::<String>().unwrap());
    let messages = messages.take_while(|message| ready(!message.contains("marker")));
    messages
        .filter(|message| ready(!message.contains("probe")))
        .collect()
        .await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn neither_forged_tokens_nor_fresh_answers_that_agree_are_announced() {
    let world = World::new().await;

    let heard = announcements(&world, async |cached| {
        let forged = Token::new("forged").unwrap();
        let can = cached.can(&forged, "document", DOC, Action::View);
        can.await.unwrap_err();

        world.can(&cached.fresh(), DOC).await;
        _ = world.list(&cached.fresh(), "document").await;
    });
    assert_eq!(heard.await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_fresh_answer_that_differs_in_thousands_of_ids_is_one_event() {
    for is_by_list in [true, false] {
        let world = World::new().await;

        let heard = announcements(&world, async |cached| {
            _ = world.list(cached, "folder").await;
            let new = |_| world.author.resource("document", Visibility::Workspace);
            let check = |id| PermissionCheck::new("document", id, Action::View);
            let checks = Vec::from_iter((0..28_000).map(new).map(check));

            match is_by_list {
                true => drop(world.list(&cached.fresh(), "document").await),
                false => drop(cached.check(&world.token.fresh(), &checks).await.unwrap()),
            }

            world.reads();
            _ = world.list(cached, "folder").await;
            assert_eq!(world.reads(), 0, "another type was dropped");
        });

        let heard = heard.await;
        assert_eq!(heard.len(), 1);
        assert!(heard[0].contains(r#""only":{"resource_type":"document"}"#));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_that_ends_after_close_is_announced() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    let gate = Gate::new();
    world.mock.on_next_call(Fault::Hold(gate.clone()));
    let mut write = Box::pin(world.unshare(&a));
    assert!(futures_util::poll!(&mut write).is_pending());

    a.close().await;
    gate.open();
    write.await.unwrap();

    hears_the_revoke(&world, &b).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_hold_of_everything_shows() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let cached = instance(&world, redis.port).await;
    let year = r#"{"version": 1, "drop": "everything", "hold_ms": 31536000000}"#;

    redis.run(&["PUBLISH", CHANNEL, year]);
    eventually("it is held", async || !cached.is_caching()).await;
}
