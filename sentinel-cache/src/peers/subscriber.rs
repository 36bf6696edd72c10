//! Hearing the other instances, and knowing when we do not.
//!
//! A live socket does not show that it leads to the server that the others use. So each heartbeat
//! we publish a probe over a new connection, as a new instance would, and wait to hear it.
//!
//! Invariant: the lease is live only while a recent probe was heard. After any gap, our cache is
//! emptied before the lease starts again, and the others are told to empty theirs if we had
//! announced anything, since that may have gone to the wrong server too.

use std::{convert::Infallible, mem};

use futures_util::StreamExt;
use redis::{
    Cmd,
    aio::{MultiplexedConnection, PubSubStream},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use super::{
    RedisConfig,
    connection::{Connector, Result},
    lease::Lease,
    message::{self, Heard},
    outbox::Outbox,
};
use crate::invalidation::{Change, Invalidator};

const NOT_HEARD: &str = "our own announcement did not come back; redis_url may have moved";

pub(super) struct Subscriber<'a> {
    pub(super) connector: &'a Connector,
    pub(super) lease: &'a Lease,
    pub(super) outbox: &'a Outbox,
    pub(super) invalidator: &'a Invalidator,
}

struct Probes {
    last_number: u64,
    /// True from a failure until the next probe is heard.
    is_interrupted: bool,
}

impl Subscriber<'_> {
    /// Stays subscribed, for ever. It warns once for each outage.
    pub(super) async fn run(&self, is_restart: bool) {
        let mut probes = Probes {
            last_number: 0,
            is_interrupted: is_restart,
        };

        loop {
            let Err(error) = self.listen(&mut probes).await;
            self.lease.end();

            if !probes.is_interrupted {
                tracing::warn!(%error, "cannot hear other instances over Redis; the cache is off");
                probes.is_interrupted = true;
            }
            self.connector.pause().await;
        }
    }

    /// Subscribes, and listens until that fails.
    async fn listen(&self, probes: &mut Probes) -> Result<Infallible> {
        let (_sink, messages) = self.connector.subscribe().await?.split();

        let (heard, last_heard) = watch::channel(0);
        tokio::select! {
            error = self.apply_messages(messages, heard) => Err(error),
            outcome = self.renew_lease(probes, last_heard) => outcome,
        }
    }

    /// Messages keep their order, so all that came before a probe are applied when it is reported.
    async fn apply_messages(
        &self,
        mut messages: PubSubStream,
        heard: watch::Sender<u64>,
    ) -> String {
        while let Some(message) = messages.next().await {
            match message::decode(self.connector.instance, message.get_payload_bytes()) {
                Heard::Notice(notice) => self.invalidator.hear(&notice.change, notice.hold),
                Heard::OwnProbe(number) => drop(heard.send_replace(number)),
                Heard::Nothing => {}
            }
        }
        "the connection closed".into()
    }

    async fn renew_lease(
        &self,
        probes: &mut Probes,
        mut last_heard: watch::Receiver<u64>,
    ) -> Result<Infallible> {
        let heartbeat = self.connector.heartbeat;
        let mut previous = None;

        loop {
            // Taken before the name is looked up, since the probe vouches for nothing later.
            let started = Instant::now();
            probes.last_number += 1;
            let connection = self.probe(probes.last_number, &mut last_heard).await?;

            // A master that has become the new master's replica passes the probe on to us, though
            // it missed what was announced in between.
            if let Some(mut previous) = previous.replace(connection) {
                self.connector.require_usable(&mut previous).await?;
            }

            if mem::take(&mut probes.is_interrupted) {
                self.outbox.make_up();
            }
            if !self.lease.is_live() {
                self.invalidator.hear(&Change::Everything, None);
                tracing::info!("hearing other instances over Redis; the cache starts empty");
            }

            self.lease.extend_to(started + 2 * heartbeat);
            sleep_until(started + heartbeat).await;
        }
    }

    /// Publishes a probe over a new connection, and waits to hear it. Gives that connection.
    async fn probe(
        &self,
        number: u64,
        last_heard: &mut watch::Receiver<u64>,
    ) -> Result<MultiplexedConnection> {
        let connector = self.connector;
        let connection = publish_probe(connector, number).await?;

        let hearing = last_heard.wait_for(|heard| *heard == number);
        match timeout(connector.heartbeat, hearing).await {
            Ok(Ok(_)) => Ok(connection),
            _ => Err(NOT_HEARD.into()),
        }
    }
}

/// Sends one probe as a new instance would, and waits to hear it. Other instances ignore it.
///
/// The error says why a cache with these settings would be off.
pub async fn probe_redis(config: &RedisConfig, scope: &str) -> Result<()> {
    let connector = Connector::new(config, Some(scope));
    let connector = connector.map_err(|error| error.detail().to_owned())?;

    let (_sink, messages) = connector.subscribe().await?.split();
    let _connection = publish_probe(&connector, 1).await?;

    let hearing = messages
        .map(|message| message::decode(connector.instance, message.get_payload_bytes()))
        .any(async |heard| matches!(heard, Heard::OwnProbe(_)));
    match timeout(connector.heartbeat, hearing).await {
        Ok(true) => Ok(()),
        _ => Err(NOT_HEARD.into()),
    }
}

/// Gives the new connection that the probe took.
async fn publish_probe(connector: &Connector, number: u64) -> Result<MultiplexedConnection> {
    let mut connection = connector.for_publishing().await?;

    let probe = message::encode_probe(connector.instance, number);
    let publish = Cmd::publish(&connector.channel, probe);
    connector
        .command(publish.exec_async(&mut connection))
        .await?;
    Ok(connection)
}
