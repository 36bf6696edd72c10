//! Connecting to Redis, with a time limit on everything.

use std::time::Duration;

use redis::{
    AsyncConnectionConfig, Client, RedisResult,
    aio::{MultiplexedConnection, PubSub},
};
use sentinel_core::Uuid;
use tokio::time::{sleep, timeout};

use super::config::RedisConfig;

/// The error is text that is fit for a log.
pub(super) type Result<T> = std::result::Result<T, String>;

pub(super) struct Connector {
    client: Client,
    pub(super) channel: String,
    pub(super) heartbeat: Duration,
    /// Tells our own messages from those of others.
    pub(super) instance: Uuid,
}

impl Connector {
    pub(super) fn new(config: &RedisConfig, scope: Option<&str>) -> sentinel_core::Result<Self> {
        Ok(Self {
            client: config.client()?,
            channel: config.channel(scope)?,
            heartbeat: config.checked_heartbeat()?,
            instance: Uuid::new_v4(),
        })
    }

    /// A new connection, to a server that will pass announcements on.
    pub(super) async fn for_publishing(&self) -> Result<MultiplexedConnection> {
        // The time limits are ours, so that they follow the heartbeat.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let connecting = self
            .client
            .get_multiplexed_async_connection_with_config(&config);

        let mut connection = self.within(self.connect_limit(), connecting).await?;
        self.require_usable(&mut connection).await?;
        Ok(connection)
    }

    /// A new connection that hears the channel.
    pub(super) async fn subscribe(&self) -> Result<PubSub> {
        let connecting = self.client.get_async_pubsub();
        let mut connection = self.within(self.connect_limit(), connecting).await?;

        self.command(connection.subscribe(&self.channel)).await?;
        Ok(connection)
    }

    /// Gives a command one heartbeat.
    pub(super) async fn command<T>(
        &self,
        command: impl Future<Output = RedisResult<T>>,
    ) -> Result<T> {
        self.within(self.heartbeat, command).await
    }

    /// Fails if the server keeps announcements from other instances, or refuses them.
    ///
    /// It asks by `HELLO`, which every user may run. `ROLE` and `INFO` need more rights.
    pub(super) async fn require_usable(
        &self,
        connection: &mut MultiplexedConnection,
    ) -> Result<()> {
        let hello = redis::cmd("HELLO");
        let reply = self.command(connection.send_packed_command(&hello)).await?;

        // A server or proxy without `HELLO` answers with an error, which has no fields.
        let says = |field, expected| {
            let mut fields = reply.as_map_iter().into_iter().flatten();
            fields.any(|(name, value)| is_text(name, field) && is_text(value, expected))
        };

        if says("mode", "sentinel") {
            return Err("redis_url names a Redis Sentinel; it must name the Redis master".into());
        }
        // In a cluster, a replica passes messages on to every other node.
        if says("role", "replica") && !says("mode", "cluster") {
            return Err("redis_url names a replica; it must name the Redis master".into());
        }
        Ok(())
    }

    /// The wait before connecting again.
    pub(super) async fn pause(&self) {
        sleep(self.heartbeat / 4).await;
    }

    /// Connecting takes several round trips, with TLS and a password.
    fn connect_limit(&self) -> Duration {
        3 * self.heartbeat
    }

    async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = RedisResult<T>>,
    ) -> Result<T> {
        let error = match timeout(limit, work).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("silent for {limit:?}"),
        };

        let settings = self.client.get_connection_info().redis_settings();
        match settings.password() {
            Some(password) => Err(error.replace(password, "[redacted]")),
            None => Err(error),
        }
    }
}

fn is_text(value: &redis::Value, expected: &str) -> bool {
    redis::from_redis_value_ref::<String>(value).is_ok_and(|text| text == expected)
}
