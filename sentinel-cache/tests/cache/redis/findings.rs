//! What one instance finds out from the server, and the limits on what it is told.

use std::future::ready;

use sentinel_mock::Gate;

use super::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_refused_token_reaches_the_other_instance() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    let is_refused = async |cached: &Cached| {
        let can = cached.can(&world.token, "document", DOC, Action::View);
        can.await.is_err()
    };

    world.mock.revoke(&world.token);
    assert!(is_refused(&a.fresh()).await);

    eventually("B hears", async || b.is_caching() && is_refused(&b).await).await;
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
async fn neither_forged_tokens_nor_fresh_answers_are_announced() {
    let world = World::new().await;

    let heard = announcements(&world, async |cached| {
        let forged = Token::new("forged").unwrap();
        let can = cached.can(&forged, "document", DOC, Action::View);
        can.await.unwrap_err();

        assert!(world.can(&cached.fresh(), DOC).await);
        world.unshare(&world.mock).await.unwrap();
        assert!(!world.can(&cached.fresh(), DOC).await);
        _ = world.list(&cached.fresh(), "document").await;
    });
    assert_eq!(heard.await, [""; 0]);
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
