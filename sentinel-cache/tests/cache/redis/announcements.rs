//! What instances tell each other, and what happens while Redis is away.

use super::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_revoke_on_one_instance_drops_the_same_entries_on_another() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    world.can(&b, OTHER).await;
    _ = world.list(&b, "document").await;
    world.unshare(&a).await.unwrap();
    hears_the_revoke(&world, &b).await;
    assert!(!world.list(&b, "document").await.is_listed(DOC));
    world.reads();
    world.can(&b, OTHER).await;
    assert_eq!(world.reads(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_instance_spares_the_same_lists() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    let author = world.author.token();
    let authors_list = || b.accessible(&author, "document", Action::View, world.workspace, None);
    _ = authors_list().await.unwrap();

    world.unshare(&a).await.unwrap();
    hears_the_revoke(&world, &b).await;

    world.reads();
    _ = authors_list().await.unwrap();
    assert_eq!(world.reads(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_users_lost_write_spares_other_workspaces_lists_on_other_instances_too() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    let (token, _) = crate::tenants::outsider(&world);
    _ = world.list(&b, "document").await;

    world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    let write = a.update_visibility(&token, "document", DOC, Visibility::Workspace);
    write.await.unwrap_err();
    world.reads();
    eventually("its decision is void", async || {
        world.can(&b, DOC).await && world.reads() > 0
    })
    .await;

    _ = world.list(&b, "document").await;
    assert_eq!(world.reads(), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_message_of_release_0_1_is_heard() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let cached = instance(&world, redis.port).await;
    _ = world.list(&cached, "document").await;
    let viewer = world.viewer.id();
    let message = format!(
        r#"{{"version":1,"from":"{OTHER}","drop":"resource","resource_type":"document",
        "resource_id":"{DOC}","hold_ms":0,
        "write":{{"grantee":{{"grantee_id":"{viewer}","grantee_type":"user"}},"kind":"unshared"}}}}"#
    );

    world.unshare(&world.mock).await.unwrap();
    redis.run(&["PUBLISH", CHANNEL, &message]);

    hears_the_revoke(&world, &cached).await;
    assert!(
        world
            .list(&cached, "document")
            .await
            .resource_ids()
            .is_empty()
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_unknown_outcome_holds_on_other_instances_too() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    world.unshare(&a).await.unwrap_err();
    world.reads();
    eventually("it asks again", async || {
        world.can(&b, DOC).await && world.reads() > 0
    })
    .await;
    world.unshare(&world.mock).await.unwrap();
    assert!(!world.can(&b, DOC).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn invalidation_by_hand_reaches_others_and_carries_no_token() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    let mut listener = redis.client().get_async_pubsub().await.unwrap();
    listener.subscribe(CHANNEL).await.unwrap();
    world.unshare(&world.mock).await.unwrap();
    a.invalidate_token(&world.token);
    hears_the_revoke(&world, &b).await;
    let messages = listener
        .on_message()
        .map(|each| each.get_payload::<String>().unwrap());
    let mut notices = messages.filter(|text| std::future::ready(!text.contains("probe")));
    let message = notices.next().await.unwrap();
    assert!(
        message.starts_with(r#"{"version":1,"#) && !message.contains("eyJ"),
        "{message}"
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_unreadable_message_clears_the_cache() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let cached = instance(&world, redis.port).await;
    world.unshare(&world.mock).await.unwrap();
    redis.run(&["PUBLISH", CHANNEL, r#"{"version":99}"#]);
    hears_the_revoke(&world, &cached).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn while_redis_is_down_the_cache_is_bypassed_and_then_starts_empty() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let port = redis.port;
    let cached = instance(&world, redis.port).await;
    drop(redis);
    eventually("it bypasses", async || !cached.is_caching()).await;
    world.unshare(&world.mock).await.unwrap();
    assert_eq!(world.can(&cached, DOC).now_or_never(), Some(false));
    let _redis = Redis::start_on(port).await;
    eventually("it is back", async || cached.is_caching()).await;
    assert!(!world.can(&cached, DOC).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_silent_connection_is_noticed_and_its_announcements_are_made_up_for() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let (port, silence) = relay(&redis).await;
    let a = instance(&world, port).await;
    let b = instance(&world, redis.port).await;
    silence.send_replace(true);
    world
        .unshare(&a)
        .now_or_never()
        .expect("the write waited for Redis")
        .unwrap();
    eventually("it bypasses", async || !a.is_caching()).await;
    silence.send_replace(false);
    hears_the_revoke(&world, &b).await;
    eventually("it is back", async || a.is_caching()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_lease_runs_out_even_if_nothing_ends_it() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let cached = instance(&world, redis.port).await;

    // This clock jumps, while the background thread sees nothing wrong.
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(60)).await;

    assert!(!cached.is_caching());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_announcement_that_redis_refused_is_sent_again() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    redis.run(&["ACL", "SETUSER", "default", "-publish"]);
    world.unshare(&a).await.unwrap();
    let refusals = || {
        redis::cmd("ACL")
            .arg("LOG")
            .query::<Vec<redis::Value>>(&mut redis.client())
    };
    eventually("Redis refuses", async || !refusals().unwrap().is_empty()).await;
    redis.run(&["ACL", "SETUSER", "default", "+publish"]);
    hears_the_revoke(&world, &b).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_worker_with_no_cache_announces_its_last_write_before_it_closes() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let reader = instance(&world, redis.port).await;
    let worker = build(&world, Duration::ZERO, RedisConfig::new(url(redis.port)));
    world.unshare(&worker).await.unwrap();
    worker.close().await;
    hears_the_revoke(&world, &reader).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn closing_and_dropping_free_the_connections() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let closed = instance(&world, redis.port).await;
    let dropped = instance(&world, redis.port).await;
    closed.close().await;
    drop(dropped);
    let clients = || {
        redis::cmd("CLIENT")
            .arg("LIST")
            .query::<String>(&mut redis.client())
            .unwrap()
    };
    eventually("only the test is connected", async || {
        clients().lines().count() == 1
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls_works_with_a_private_ca() {
    let port = free_port();
    let folder = tempfile::tempdir().unwrap();
    let world = World::new().await;
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(folder.path().join("cert.pem"), identity.cert.pem()).unwrap();
    fs::write(
        folder.path().join("key.pem"),
        identity.signing_key.serialize_pem(),
    )
    .unwrap();
    let files = "--tls-cert-file cert.pem --tls-key-file key.pem --tls-auth-clients no";
    let _redis = Redis::launch(port, folder, &format!("--port 0 --tls-port {port} {files}")).await;
    let config =
        RedisConfig::new(url(port).replace("redis:", "rediss:")).ca_pem(identity.cert.pem());
    let a = warm(&world, config.clone()).await;
    let b = warm(&world, config).await;
    world.unshare(&a).await.unwrap();
    hears_the_revoke(&world, &b).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_is_announced_while_the_runtime_that_built_the_cache_is_idle() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let reader = instance(&world, redis.port).await;

    let idle = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let writer = {
        let _inside = idle.enter();
        build(&world, TTL, RedisConfig::new(url(redis.port)))
    };
    world.unshare(&writer).await.unwrap();

    hears_the_revoke(&world, &reader).await;
    idle.shutdown_background();
}

#[test]
fn without_redis_or_a_runtime_calls_neither_fail_nor_wait() {
    let world = World::new().now_or_never().unwrap();
    let cached = build(&world, TTL, RedisConfig::new(url(free_port())));
    assert_eq!(world.can(&cached, DOC).now_or_never(), Some(true));
    world.unshare(&cached).now_or_never().unwrap().unwrap();
    assert!(!cached.is_caching());
}

#[test]
fn a_bad_setting_is_refused_without_its_password() {
    for config in [
        RedisConfig::new(format!("http://:{PASSWORD}@localhost")),
        RedisConfig::new(format!("redis://:{PASSWORD}@localhost:port")),
        RedisConfig::new(url(1)).ca_pem("junk"),
        RedisConfig::new(url(1)).heartbeat(Duration::ZERO),
    ] {
        let builder = CachedBackend::builder(sentinel_mock::MockBackend::new(), TTL);
        let error = builder.redis(config.clone()).build().unwrap_err();
        assert!(matches!(error, Error::Config { .. }));
        assert!(!format!("{error:?} {config:?}").contains(PASSWORD));
    }
}
