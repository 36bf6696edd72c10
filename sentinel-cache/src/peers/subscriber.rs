//! Hearing the other instances, and knowing when we do not.
//!
//! Invariant: the lease is live only while no message can have been missed. After any gap, the
//! cache is emptied before the lease starts again.

use futures_util::StreamExt;
use redis::aio::{PubSubSink, PubSubStream};
use tokio::time::{Instant, sleep_until};

use super::{
    connection::{Connector, Result},
    lease::Lease,
    message,
};
use crate::ledger::{Change, Ledger};

pub(super) struct Subscriber<'a> {
    connector: &'a Connector,
    lease: &'a Lease,
    ledger: &'a Ledger,
}

impl<'a> Subscriber<'a> {
    pub(super) fn new(connector: &'a Connector, lease: &'a Lease, ledger: &'a Ledger) -> Self {
        Self {
            connector,
            lease,
            ledger,
        }
    }

    /// Stays subscribed, for ever. It warns once for each outage.
    pub(super) async fn run(&self) {
        let mut has_warned = false;

        loop {
            let failovers = self.connector.failovers();
            let error = match self.subscribe().await {
                Ok((sink, messages)) => {
                    has_warned = false;
                    self.listen(sink, messages, failovers).await
                }
                Err(error) => error,
            };
            self.lease.end();

            if !has_warned {
                tracing::warn!(%error, "not subscribed to Redis; the cache is bypassed");
                has_warned = true;
            }
            self.connector.pause().await;
        }
    }

    async fn subscribe(&self) -> Result<(PubSubSink, PubSubStream)> {
        let connector = self.connector;
        let (mut sink, messages) = connector.for_messages().await?.split();

        connector
            .command(sink.subscribe(&connector.channel))
            .await?;
        Ok((sink, messages))
    }

    /// Listens until that fails, and gives the reason.
    async fn listen(&self, sink: PubSubSink, messages: PubSubStream, failovers: u64) -> String {
        // Biased, so that the messages that came before a pong are applied before it renews the
        // lease.
        tokio::select! {
            biased;
            error = self.apply_messages(messages) => error,
            error = self.renew_lease(sink, failovers) => error,
        }
    }

    async fn apply_messages(&self, mut messages: PubSubStream) -> String {
        while let Some(message) = messages.next().await {
            let payload = message.get_payload_bytes();
            if let Some(notice) = message::decode(self.connector.instance, payload) {
                self.ledger.apply(&notice.change, notice.hold);
            }
        }
        "the connection closed".into()
    }

    async fn renew_lease(&self, mut sink: PubSubSink, failovers: u64) -> String {
        let heartbeat = self.connector.heartbeat;

        loop {
            let sent = Instant::now();
            if let Err(error) = self.connector.command(sink.ping::<redis::Value>()).await {
                return error;
            }

            // A replica answers pings even while it hears nothing from its master.
            if self.connector.failovers() != failovers {
                return "the server is a replica".into();
            }

            if !self.lease.is_live() {
                self.ledger.apply(&Change::Everything, None);
                tracing::info!("subscribed to Redis; the cache starts empty");
            }
            self.lease.extend_to(sent + 2 * heartbeat);

            sleep_until(sent + heartbeat).await;
        }
    }
}
