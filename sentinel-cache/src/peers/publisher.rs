//! Telling the other instances.
//!
//! Invariant: a notice stays owed until a master has confirmed it. A master that is then replaced
//! may not have passed it on, so the loss of a connection that carried notices is made up for by
//! one notice to drop everything.

use redis::aio::MultiplexedConnection;
use tokio::time::timeout;

use super::{
    connection::{Connector, Result},
    message::{self, Notice},
    outbox::Outbox,
};

pub(super) struct Publisher<'a> {
    connector: &'a Connector,
    outbox: &'a Outbox,
    connection: Option<MultiplexedConnection>,
    /// A notice that stands for all that the connection has carried.
    carried: Option<Notice>,
}

impl<'a> Publisher<'a> {
    pub(super) fn new(connector: &'a Connector, outbox: &'a Outbox) -> Self {
        Self {
            connector,
            outbox,
            connection: None,
            carried: None,
        }
    }

    /// Sends notices as they come, for ever. With none, it tests its connection every heartbeat.
    pub(super) async fn run(&mut self) {
        let mut failures = 0u64;

        loop {
            let _ = timeout(self.connector.heartbeat, self.outbox.arrival()).await;

            let Err(error) = self.flush().await else {
                failures = 0;
                continue;
            };
            failures += 1;

            if let Some(carried) = self.carried.take() {
                self.outbox.push(carried);
            }

            // One failure is an old connection that broke, so a new one is tried at once.
            if failures == 2 {
                tracing::warn!(%error, "cannot publish to Redis; writes are announced later");
            }
            if failures >= 2 {
                self.connector.pause().await;
            }
        }
    }

    /// Sends all that is owed. After a failure it is still owed, and the connection is gone.
    pub(super) async fn flush(&mut self) -> Result<()> {
        let connector = self.connector;
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => connector.for_commands().await?,
        };

        let unconfirmed = self.outbox.take();
        if !unconfirmed.notices().is_empty() {
            let mut commands = redis::pipe();
            for notice in unconfirmed.notices() {
                commands.publish(
                    &connector.channel,
                    message::encode(connector.instance, notice),
                );
            }
            connector
                .command(commands.exec_async(&mut connection))
                .await?;
        }

        // Asked afterwards, so that the answer covers what was just published.
        connector.require_master(&mut connection).await?;
        self.connection = Some(connection);

        let mut carried = unconfirmed.confirm();
        carried.extend(self.carried.take());
        self.carried = Notice::covering(&carried);
        Ok(())
    }
}
