//! Several instances, and a real `redis-server`.
//!
//! These wait for other processes, so they poll for a condition. None passes by waiting.

mod announcements;
mod findings;
mod interleavings;
mod topologies;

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
/// A Redis Sentinel does not start without one.
const CONFIG_FILE: &str = "redis.conf";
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
        fs::write(folder.path().join(CONFIG_FILE), "").unwrap();
        command.args([
            CONFIG_FILE,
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
