//! Hearing the other instances, and knowing when we do not.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use futures_util::StreamExt;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Link, message};
use crate::{cache::Cache, ledger::Change};

/// Until when the subscription is known to work. Reads check it themselves, so it runs out even
/// if the task that renews it is starved.
pub(super) struct Lease {
    epoch: Instant,
    millis: AtomicU64,
}

impl Lease {
    pub(super) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            millis: 0.into(),
        }
    }

    pub(super) fn is_live(&self) -> bool {
        self.epoch.elapsed().as_millis() < self.millis.load(SeqCst).into()
    }

    fn set(&self, until: Instant) {
        self.millis.store(
            (until - self.epoch)
                .as_millis()
                .try_into()
                .unwrap_or_default(),
            SeqCst,
        );
    }

    fn end(&self) {
        self.set(self.epoch);
    }
}

/// Stays subscribed, for ever.
pub(super) async fn run(link: &Link) {
    let Some(cache) = &link.cache else {
        return std::future::pending().await;
    };
    let mut is_news = true;
    // An earlier task may have left a lease, and what was announced since is lost.
    link.lease.end();
    loop {
        let Err(error) = listen(link, cache, &mut is_news).await;
        link.lease.end();
        if std::mem::take(&mut is_news) {
            tracing::warn!(%error, "not subscribed to Redis; the cache is bypassed");
        }
        sleep(link.pause()).await;
    }
}

/// Subscribes, and listens until that fails. A working subscription makes its failure news.
async fn listen(link: &Link, cache: &Cache, is_news: &mut bool) -> Result<Infallible, String> {
    let (mut sink, mut messages) = link
        .connecting(link.client.get_async_pubsub())
        .await?
        .split();
    link.within(link.heartbeat, sink.subscribe(&link.channel))
        .await?;
    let hear = async {
        while let Some(message) = messages.next().await {
            if let Some(notice) = message::decode(link.instance, message.get_payload_bytes()) {
                cache.ledger.apply(&notice.change, notice.hold);
            }
        }
        Err("the connection closed".into())
    };
    let beat = async {
        loop {
            let sent = Instant::now();
            link.within(link.heartbeat, sink.ping::<redis::Value>())
                .await?;
            if !link.lease.is_live() {
                cache.ledger.apply(&Change::Everything, None);
                tracing::info!("subscribed to Redis; the cache starts empty");
                *is_news = true;
            }
            link.lease.set(sent + 2 * link.heartbeat);
            sleep_until(sent + link.heartbeat).await;
        }
    };
    // Messages that came before a pong are applied before it renews the lease.
    tokio::select! {
        biased;
        failure = hear => failure,
        failure = beat => failure,
    }
}
