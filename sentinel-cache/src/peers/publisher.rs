//! Telling the other instances.

use redis::{AsyncConnectionConfig, Pipeline, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

use super::{Link, message};

pub(super) struct Publisher<'a> {
    link: &'a Link,
    connection: Option<MultiplexedConnection>,
}

impl<'a> Publisher<'a> {
    pub(super) fn new(link: &'a Link) -> Self {
        Self {
            link,
            connection: None,
        }
    }

    /// Sends notices as they come, for ever. Pings in between keep a live connection ready.
    pub(super) async fn run(&mut self) {
        let mut failures = 0u64;
        loop {
            let outcome =
                match timeout(self.link.heartbeat, self.link.outbox.arrival.notified()).await {
                    Ok(()) => self.flush().await,
                    Err(_) => self.send(redis::pipe().cmd("PING")).await,
                };
            failures = if outcome.is_ok() { 0 } else { failures + 1 };
            // One failure is an old connection that broke, so a new one is tried at once.
            if let (Err(error), 2..) = (outcome, failures) {
                if failures == 2 {
                    tracing::warn!(%error, "cannot publish to Redis; writes are announced later");
                }
                sleep(self.link.pause()).await;
            }
        }
    }

    /// Sends all that is owed. What Redis does not confirm stays owed.
    pub(super) async fn flush(&mut self) -> Result<(), String> {
        let link = self.link;
        let mut parcel = link.outbox.take();
        if !parcel.notices.is_empty() {
            let mut commands = redis::pipe();
            for notice in &parcel.notices {
                commands.publish(&link.channel, message::encode(link.instance, notice));
            }
            self.send(&commands).await?;
            parcel.notices.clear();
        }
        Ok(())
    }

    async fn send(&mut self, commands: &Pipeline) -> Result<(), String> {
        let link = self.link;
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                // The time limits are ours, so that they follow the heartbeat.
                let config = AsyncConnectionConfig::new()
                    .set_connection_timeout(None)
                    .set_response_timeout(None);
                link.connecting(
                    link.client
                        .get_multiplexed_async_connection_with_config(&config),
                )
                .await?
            }
        };
        link.within(link.heartbeat, commands.exec_async(&mut connection))
            .await?;
        self.connection = Some(connection);
        Ok(())
    }
}
