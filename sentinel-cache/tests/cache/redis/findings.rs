//! What one instance finds out from the server, and the limits on what it is told.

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
        world.list(&b, "document").await;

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

#[tokio::test]
#[ignore = "needs redis-server"]
async fn neither_forged_tokens_nor_new_rows_are_announced() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let cached = instance(&world, redis.port).await;
    world.list(&cached, "document").await;
    let mut listener = redis.client().get_async_pubsub().await.unwrap();
    listener.subscribe(CHANNEL).await.unwrap();

    let forged = Token::new("forged").unwrap();
    cached
        .can(&forged, "document", DOC, Action::View)
        .await
        .unwrap_err();
    let new_row = world.author.resource("document", Visibility::Workspace);
    assert!(world.can(&cached.fresh(), new_row).await);
    cached.invalidate_all();

    let mut messages = listener
        .on_message()
        .map(|message| message.get_payload::<String>().unwrap());
    while let Some(message) = messages.next().await {
        if !message.contains("probe") {
            return assert!(message.contains("everything"), "{message}");
        }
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
