//! Ending a stream when the access does.

use std::{future::pending, pin::pin, time::Duration};

use futures_util::future::select;
use sentinel_core::{__private::wall_time, Action, Error, Uuid};
use tokio::time::{Instant, sleep};

use super::{Caller, expired};

/// So that one peak does not drop every stream.
const FAILURES_THAT_END_IT: usize = 3;
/// With the cache on, checks without a pause would keep a thread busy.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// # Streams
impl Caller {
    /// Ends, with the reason, when they may no longer do `action` to a resource. Use it to end an
    /// event stream or a WebSocket.
    ///
    /// It checks through the cache when it is first polled, and again `interval` after each answer.
    /// A denial, a refused token or [`close`](crate::Sentinel::close) ends it at that check, and the
    /// token's expiry does not wait for one. An outage or an overload ends it at the third failed
    /// check in a row.
    ///
    /// Events flow while a check is under way, and it does not count as the request's decision. So
    /// call [`require`](Self::require) before the handler returns.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use futures_util::{Stream, StreamExt};
    /// use sentinel_auth::{Action, Caller, Result, Uuid};
    ///
    /// async fn follow(caller: Caller, id: Uuid, events: impl Stream) -> Result<impl Stream> {
    ///     caller.require("document", id, Action::View).await?;
    ///
    ///     let end = caller.until_denied("document", id, Action::View, Duration::from_secs(5));
    ///     Ok(events.take_until(end))
    /// }
    /// ```
    pub fn until_denied(
        &self,
        resource_type: &str,
        id: Uuid,
        action: Action,
        interval: Duration,
    ) -> impl Future<Output = Error> + Send + use<> {
        let resource_type = resource_type.to_owned();

        // These checks race with the response, so they must not count as its decision.
        let caller = self.unmarked();

        async move {
            let expiry = pin!(caller.expiry());
            let denial = pin!(caller.keep_checking(&resource_type, id, action, interval));
            select(expiry, denial).await.factor_first().0
        }
    }

    async fn keep_checking(
        &self,
        resource_type: &str,
        id: Uuid,
        action: Action,
        interval: Duration,
    ) -> Error {
        let mut failures = 0;

        loop {
            match self.require(resource_type, id, action).await {
                Ok(()) => failures = 0,
                Err(lasting @ (Error::Closed | Error::Config { .. })) => return lasting,
                Err(refusal) if refusal.response_status() < 500 => return refusal,
                Err(failure) if failures + 1 == FAILURES_THAT_END_IT => return failure,
                Err(_) => failures += 1,
            }
            sleep(interval.max(SHORTEST_INTERVAL)).await;
        }
    }

    async fn expiry(&self) -> Error {
        let Some(end) = self.expires_at() else {
            return pending().await;
        };

        let time_left = end.duration_since(wall_time(Instant::now()));
        sleep(time_left.unwrap_or_default()).await;
        expired()
    }
}
