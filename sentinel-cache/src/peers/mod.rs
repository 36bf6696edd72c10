//! Keeping several instances' caches in step, over Redis pub/sub.
//!
//! Calls never wait for Redis. A write leaves a notice in the outbox, a read looks at the lease,
//! and one background task does the rest.

mod config;
mod message;
mod outbox;
mod publisher;
mod subscriber;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{Result, Uuid};
use tokio::{
    runtime::Handle,
    sync::watch,
    task::JoinHandle,
    time::{Instant, timeout},
};

pub use config::RedisConfig;

use crate::{cache::Cache, ledger::Change};
use outbox::{Notice, Outbox};
use publisher::Publisher;
use subscriber::Lease;

pub(crate) struct Peers {
    link: Arc<Link>,
    task: Mutex<Option<JoinHandle<()>>>,
    /// Setting or dropping this ends the task.
    is_closed: watch::Sender<bool>,
}

/// What the task works with.
struct Link {
    client: redis::Client,
    channel: String,
    heartbeat: Duration,
    /// Tells our own messages from those of others.
    instance: Uuid,
    cache: Option<Arc<Cache>>,
    outbox: Outbox,
    lease: Lease,
}

impl Peers {
    pub(crate) fn start(
        config: RedisConfig,
        scope: Option<&str>,
        cache: Option<Arc<Cache>>,
    ) -> Result<Self> {
        let link = Link {
            client: config.client()?,
            channel: config.channel(scope)?,
            heartbeat: config.checked_heartbeat()?,
            instance: Uuid::new_v4(),
            cache,
            outbox: Outbox::default(),
            lease: Lease::new(),
        };
        let peers = Self {
            link: link.into(),
            task: None.into(),
            is_closed: Default::default(),
        };
        peers.ensure_running();
        Ok(peers)
    }

    /// Whether this instance hears the others, and so may use its cache.
    pub(crate) fn is_in_step(&self) -> bool {
        let is_in_step = self.link.lease.is_live();
        if !is_in_step {
            self.ensure_running();
        }
        is_in_step
    }

    pub(crate) fn announce(&self, change: Change, hold: Option<Instant>) {
        self.link.outbox.push(Notice { change, hold });
        self.ensure_running();
    }

    /// Ends the task, after a last short try to send what is owed.
    pub(crate) async fn close(&self) {
        self.is_closed.send_replace(true);
        let task = self.task.lock().take();
        if let Some(task) = task {
            // An error means that the task is gone, which is all that is wanted.
            let _ = task.await;
        }
    }

    /// The cache may be built outside a runtime, or outlive the one that it was built in.
    fn ensure_running(&self) {
        let mut task = self.task.lock();
        if task.as_ref().is_none_or(JoinHandle::is_finished)
            && !*self.is_closed.borrow()
            && let Ok(runtime) = Handle::try_current()
        {
            *task = Some(runtime.spawn(run(self.link.clone(), self.is_closed.subscribe())));
        }
    }
}

async fn run(link: Arc<Link>, mut is_closed: watch::Receiver<bool>) {
    let mut publisher = Publisher::new(&link);
    tokio::select! {
        () = subscriber::run(&link) => {}
        () = publisher.run() => {}
        _ = is_closed.wait_for(|is_closed| *is_closed) => {}
    }
    if !matches!(timeout(link.heartbeat, publisher.flush()).await, Ok(Ok(()))) {
        tracing::warn!("closed with writes not announced; other instances are stale for the TTL");
    }
}

impl Link {
    /// How long to wait before connecting again.
    fn pause(&self) -> Duration {
        self.heartbeat / 4
    }

    /// Connecting takes several round trips, with TLS and a password.
    async fn connecting<T>(
        &self,
        work: impl Future<Output = redis::RedisResult<T>>,
    ) -> Result<T, String> {
        self.within(3 * self.heartbeat, work).await
    }

    /// Gives Redis a time limit, and turns its failure into text that is fit for a log.
    async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = redis::RedisResult<T>>,
    ) -> Result<T, String> {
        let outcome = timeout(limit, work)
            .await
            .map_err(|_| format!("silent for {limit:?}"))?;
        outcome.map_err(|error| {
            match self
                .client
                .get_connection_info()
                .redis_settings()
                .password()
            {
                Some(password) => error.to_string().replace(password, "[redacted]"),
                None => error.to_string(),
            }
        })
    }
}
