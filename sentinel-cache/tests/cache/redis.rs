//! Several instances, and a real `redis-server`.
//!
//! These wait for other processes, so they poll for a condition. None passes by waiting.

use std::{
    fs,
    net::TcpListener,
    process::{Child, Command, Stdio},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt};
use sentinel_cache::{CachedBackend, RedisConfig};
use sentinel_core::*;
use sentinel_mock::Fault;
use tempfile::TempDir;
use tokio::{
    net::TcpStream,
    sync::watch,
    time::{sleep, timeout},
};

use crate::support::*;

const PASSWORD: &str = "hunter2-hunter2";
const CHANNEL: &str = "sentinel:invalidate:docs";

/// Waits for a condition, for far less than the TTL.
async fn eventually(what: &str, condition: impl AsyncFn() -> bool) {
    let poll = async {
        while !condition().await {
            sleep(Duration::from_millis(2)).await;
        }
    };
    timeout(Duration::from_secs(30), poll)
        .await
        .unwrap_or_else(|_| panic!("never: {what}"));
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

fn url(port: u16) -> String {
    format!("redis://:{PASSWORD}@127.0.0.1:{port}")
}

struct Redis {
    process: Child,
    port: u16,
    _folder: TempDir,
}

impl Redis {
    async fn start() -> Self {
        Self::start_on(free_port()).await
    }

    async fn start_on(port: u16) -> Self {
        Self::launch(
            port,
            tempfile::tempdir().unwrap(),
            &format!("--port {port}"),
        )
        .await
    }

    async fn launch(port: u16, folder: TempDir, options: &str) -> Self {
        let mut command = Command::new("redis-server");
        command.args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--requirepass",
            PASSWORD,
        ]);
        command
            .args(options.split(' '))
            .current_dir(&folder)
            .stdout(Stdio::null());
        let redis = Self {
            process: command.spawn().expect("redis-server"),
            port,
            _folder: folder,
        };
        eventually("Redis is up", async || {
            TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        redis
    }

    fn client(&self) -> redis::Client {
        redis::Client::open(url(self.port)).unwrap()
    }

    fn replication(&self) -> String {
        let mut info = redis::cmd("INFO");
        info.arg("replication").query(&mut self.client()).unwrap()
    }

    fn run(&self, command: &[&str]) {
        redis::cmd(command[0])
            .arg(&command[1..])
            .exec(&mut self.client())
            .unwrap();
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// A relay to Redis that can fall silent: its connections then stay open and carry nothing, for
/// good.
async fn relay(redis: &Redis) -> (u16, watch::Sender<bool>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let target = redis.port;
    let (silence, is_silent) = watch::channel(false);
    tokio::spawn(async move {
        loop {
            let mut client = listener.accept().await.unwrap().0;
            let mut is_silent = is_silent.clone();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", target)).await.unwrap();
                tokio::select! {
                    biased;
                    _ = is_silent.wait_for(|is_silent| *is_silent).map(drop) => std::future::pending().await,
                    _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
                }
            });
        }
    });
    (port, silence)
}

/// A relay that stands for the master's DNS name: new connections go to the present port.
async fn address(port: u16) -> (u16, watch::Sender<u16>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own_port = listener.local_addr().unwrap().port();
    let (sender, target) = watch::channel(port);

    tokio::spawn(async move {
        loop {
            let (mut client, _) = listener.accept().await.unwrap();
            let port = *target.borrow();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
            });
        }
    });
    (own_port, sender)
}

fn build(world: &World, ttl: Duration, redis: RedisConfig) -> Cached {
    let client = world.mock.for_service("docs").unwrap();
    CachedBackend::builder(client, ttl)
        .redis(redis)
        .build()
        .unwrap()
}

/// An instance that has cached the viewer's "allowed".
async fn warm(world: &World, redis: RedisConfig) -> Cached {
    let cached = build(world, TTL, redis);
    eventually("it caches", async || {
        world.can(&cached, DOC).await && cached.stats().hits > 0
    })
    .await;
    cached
}

async fn instance(world: &World, port: u16) -> Cached {
    warm(world, RedisConfig::new(url(port))).await
}

/// Waits for "denied" from a cache that is in use, so that a bypass cannot pass for a message.
async fn hears_the_revoke(world: &World, cached: &Cached) {
    eventually("the revoke arrives", async || {
        cached.is_caching() && !world.can(cached, DOC).await
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_revoke_on_one_instance_drops_the_same_entries_on_another() {
    let redis = Redis::start().await;
    let world = World::new().await;
    let a = instance(&world, redis.port).await;
    let b = instance(&world, redis.port).await;
    world.can(&b, OTHER).await;
    world.list(&b, "document").await;
    world.unshare(&a).await.unwrap();
    hears_the_revoke(&world, &b).await;
    assert!(!world.list(&b, "document").await.contains(DOC));
    world.reads();
    world.can(&b, OTHER).await;
    assert_eq!(world.reads(), 0);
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
    let message: String = listener
        .on_message()
        .next()
        .await
        .unwrap()
        .get_payload()
        .unwrap();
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
async fn after_a_failover_announcements_reach_the_new_master() {
    let old = Redis::start().await;
    let new = Redis::start().await;
    for redis in [&old, &new] {
        redis.run(&["CONFIG", "SET", "masterauth", PASSWORD]);
        redis.run(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
        redis.run(&[
            "ACL",
            "SETUSER",
            "app",
            "on",
            ">secret",
            "allchannels",
            "+@pubsub",
            "+@connection",
        ]);
    }
    new.run(&["REPLICAOF", "127.0.0.1", &old.port.to_string()]);
    eventually("it replicates", async || {
        old.replication().contains("state=online")
    })
    .await;

    let world = World::new().await;
    let least_rights = |port| RedisConfig::new(format!("redis://app:secret@127.0.0.1:{port}"));
    let (port, master) = address(old.port).await;
    let writer = warm(&world, least_rights(port)).await;

    old.run(&["FAILOVER"]);
    eventually("it has failed over", async || {
        new.replication().contains("role:master") && old.replication().contains("no-failover")
    })
    .await;
    let reader = warm(&world, least_rights(new.port)).await;

    // The writer's address still leads to the replica when it revokes.
    world.unshare(&writer).await.unwrap();
    eventually("the writer notices", async || !writer.is_caching()).await;
    master.send_replace(new.port);

    hears_the_revoke(&world, &reader).await;
    eventually("the writer is back", async || writer.is_caching()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_a_deposed_master_confirmed_is_announced_again() {
    let old = Redis::start().await;
    let new = Redis::start().await;
    let world = World::new().await;
    let (port, master) = address(old.port).await;
    let writer = instance(&world, port).await;
    let witness = instance(&world, old.port).await;
    let reader = instance(&world, new.port).await;

    // For a while there are two masters, as when the old one is cut off.
    world.unshare(&writer).await.unwrap();
    hears_the_revoke(&world, &witness).await;
    assert!(world.can(&reader, DOC).await);

    master.send_replace(new.port);
    old.run(&["CLIENT", "KILL", "TYPE", "normal"]);

    hears_the_revoke(&world, &reader).await;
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
