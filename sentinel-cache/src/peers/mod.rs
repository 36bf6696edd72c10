//! Keeping several instances' caches in step, over Redis pub/sub.
//!
//! Invariant: calls never wait for Redis. A write leaves a notice in the outbox, a read looks at
//! the lease, and one background thread does the rest. That thread has a runtime of its own, so
//! announcements go out whichever of the application's runtimes is idle or gone.

mod config;
mod connection;
mod lease;
mod message;
mod outbox;
mod publisher;
mod subscriber;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::Duration,
};

use sentinel_core::{Error, Result};
use tokio::{runtime, sync::watch, time::timeout};

pub use config::RedisConfig;
pub use subscriber::probe_redis;

use crate::invalidation::Invalidator;
use connection::Connector;
use lease::Lease;
use message::Notice;
use outbox::Outbox;
use publisher::Publisher;
use subscriber::Subscriber;

/// How long `close` waits for the writes that are under way.
const WAIT_FOR_WRITES: Duration = Duration::from_secs(2);

pub(crate) struct Peers {
    lease: Arc<Lease>,
    /// Dropping this ends the thread too.
    activity: watch::Sender<Activity>,
}

/// The thread runs until it is closed and no write is left to announce.
#[derive(Clone, Copy, Default)]
struct Activity {
    is_closed: bool,
    /// One for each `WriteUnderWay`.
    writes: usize,
}

/// Keeps the thread running. Drop it only after its write has been announced.
pub(crate) struct WriteUnderWay<'a>(&'a Peers);

/// What the thread works with.
struct Background {
    connector: Connector,
    outbox: Arc<Outbox>,
    lease: Arc<Lease>,
    invalidator: Arc<Invalidator>,
    activity: watch::Receiver<Activity>,
}

impl Peers {
    pub(crate) fn start(
        config: &RedisConfig,
        scope: Option<&str>,
        invalidator: Arc<Invalidator>,
    ) -> Result<Self> {
        let outbox = Arc::new(Outbox::default());
        let owed = outbox.clone();
        let announce = move |change, hold| owed.push(Notice { change, hold });
        invalidator.announcer.get_or_init(|| Box::new(announce));

        let peers = Self {
            lease: Arc::new(Lease::new()),
            activity: watch::Sender::default(),
        };
        let background = Background {
            connector: Connector::new(config, scope)?,
            outbox,
            lease: peers.lease.clone(),
            invalidator,
            activity: peers.activity.subscribe(),
        };

        let thread = thread::Builder::new().name("sentinel-redis".into());
        match thread.spawn(move || background.run_until_closed()) {
            Ok(_) => Ok(peers),
            Err(error) => Err(Error::config(format!(
                "cannot start the thread for Redis: {error}"
            ))),
        }
    }

    /// Whether this instance hears the others, and so may use its cache.
    pub(crate) fn is_in_step(&self) -> bool {
        self.lease.is_live()
    }

    pub(crate) fn start_write(&self) -> WriteUnderWay<'_> {
        self.change(|activity| activity.writes += 1);
        WriteUnderWay(self)
    }

    /// Ends the thread, after a last short try to send what is owed.
    pub(crate) async fn close(&self) {
        self.change(|activity| activity.is_closed = true);

        if self.activity.borrow().writes > 0 {
            let mut activity = self.activity.subscribe();
            let last_write = activity.wait_for(|activity| activity.writes == 0);

            if timeout(WAIT_FOR_WRITES, last_write).await.is_err() {
                return tracing::warn!(
                    "closed with writes under way, which are not announced if the program ends first"
                );
            }
        }

        // The thread holds the only receiver.
        self.activity.closed().await;
    }

    /// Wakes those who wait only once we are closed, since nothing matters to them before.
    fn change(&self, change: impl FnOnce(&mut Activity)) {
        self.activity.send_if_modified(|activity| {
            change(activity);
            activity.is_closed
        });
    }
}

impl Drop for WriteUnderWay<'_> {
    fn drop(&mut self) {
        self.0.change(|activity| activity.writes -= 1);
    }
}

impl Activity {
    fn is_over(&self) -> bool {
        self.is_closed && self.writes == 0
    }
}

impl Background {
    /// Starts again after any failure, even a panic of the log's subscriber. Nothing else would
    /// announce this instance's writes.
    fn run_until_closed(mut self) {
        let mut is_restart = false;

        loop {
            let run = AssertUnwindSafe(|| self.run_on_own_runtime(is_restart));
            let has_finished = catch_unwind(run).unwrap_or(false);
            self.lease.end();

            if has_finished
                || self.activity.has_changed().is_err()
                || self.activity.borrow().is_over()
            {
                return;
            }
            is_restart = true;
            thread::sleep(self.connector.heartbeat.min(Duration::from_secs(1)) / 4);
        }
    }

    /// False if there is no runtime to be had, as when the process is short of descriptors.
    fn run_on_own_runtime(&mut self, is_restart: bool) -> bool {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();

        match &runtime {
            Ok(runtime) => runtime.block_on(self.run(is_restart)),
            Err(_) if is_restart => {}
            Err(error) => {
                tracing::warn!(%error, "cannot use Redis yet; writes are announced later")
            }
        }
        runtime.is_ok()
    }

    async fn run(&mut self, is_restart: bool) {
        let mut publisher = Publisher::new(&self.connector, &self.outbox);
        let subscriber = Subscriber {
            connector: &self.connector,
            lease: &self.lease,
            outbox: &self.outbox,
            invalidator: &self.invalidator,
        };

        tokio::select! {
            () = subscriber.run(is_restart) => {}
            () = publisher.run() => {}
            _ = self.activity.wait_for(Activity::is_over) => {}
        }

        if self.outbox.is_empty() {
            return;
        }
        let last_try = timeout(self.connector.heartbeat, publisher.flush()).await;
        if !matches!(last_try, Ok(Ok(()))) {
            tracing::warn!(
                "closed with writes not announced; other instances are stale for the TTL"
            );
        }
    }
}
