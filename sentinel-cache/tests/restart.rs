//! The Redis thread outlives a panic. This is a process of its own, as it sets the global logger.
#![cfg(feature = "redis")]

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use sentinel_cache::{CachedBackend, RedisConfig};
use tokio::{net::TcpListener, time::timeout};

static HAS_PANICKED: AtomicBool = AtomicBool::new(false);

#[tokio::test]
async fn the_thread_starts_again_after_the_logger_has_panicked() {
    let panics_once = || {
        assert!(HAS_PANICKED.swap(true, SeqCst), "a bug in the logger");
        io::sink()
    };
    tracing_subscriber::fmt().with_writer(panics_once).init();

    // It hangs up on every connection, of which the thread logs the first.
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let redis = RedisConfig::new(format!("redis://{}", listener.local_addr().unwrap()));
    let cached = CachedBackend::builder(sentinel_mock::MockBackend::new(), Duration::from_secs(1));
    let _cached = cached.redis(redis).build().unwrap();

    let mut connections_since = 0;
    while connections_since < 2 {
        timeout(Duration::from_secs(30), listener.accept())
            .await
            .unwrap()
            .unwrap();
        connections_since += usize::from(HAS_PANICKED.load(SeqCst));
    }
}
