//! Whether this instance can authorize a request just now.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_cache::Flights;
use sentinel_core::{Error, PermissionClient, Result, Uuid};
use sentinel_http::__private::Purpose;
use tokio::time::{Instant, timeout};

#[cfg(feature = "verify")]
use crate::verify::TokenVerifier;

/// For this long, further probes get the same answer and cost the server nothing.
const ANSWER_LIFETIME: Duration = Duration::from_secs(2);
const TIME_LIMIT: Duration = Duration::from_secs(3);

pub(crate) struct Readiness {
    backend: PermissionClient,
    #[cfg(feature = "verify")]
    verifier: Option<Arc<TokenVerifier>>,
    last: Mutex<Option<(Result<()>, Instant)>>,
    flights: Flights<(), Result<()>>,
}

impl Readiness {
    pub(crate) fn new(backend: PermissionClient) -> Self {
        Self {
            backend,
            #[cfg(feature = "verify")]
            verifier: None,
            last: Mutex::default(),
            flights: Flights::default(),
        }
    }

    /// Also requires that this verifier has its keys.
    #[cfg(feature = "verify")]
    pub(crate) fn with_verifier(self, verifier: Arc<TokenVerifier>) -> Self {
        Self {
            verifier: Some(verifier),
            ..self
        }
    }

    pub(crate) async fn answer(self: &Arc<Self>) -> Result<()> {
        if let Some(answer) = self.recent_answer() {
            return answer;
        }

        // It is a task, so that probes which hang up on a slow server cannot each start it over.
        let readiness = self.clone();
        let asking = async move { readiness.flights.share((), readiness.clone().ask()).await };

        let stopped = |error| Err(Error::transport("the readiness check was stopped", error));
        tokio::spawn(asking).await.unwrap_or_else(stopped)
    }

    pub(crate) fn forget(&self) {
        *self.last.lock() = None;
    }

    fn recent_answer(&self) -> Option<Result<()>> {
        let (answer, at) = self.last.lock().clone()?;
        (at.elapsed() < ANSWER_LIFETIME).then_some(answer)
    }

    async fn ask(self: Arc<Self>) -> Result<()> {
        // A flight may have landed while this task waited to start.
        if let Some(answer) = self.recent_answer() {
            return answer;
        }

        let too_slow = |_| Err(Error::timeout(format!("no reply within {TIME_LIMIT:?}")));
        let answer = timeout(TIME_LIMIT, self.examine())
            .await
            .unwrap_or_else(too_slow);

        *self.last.lock() = Some((answer.clone(), Instant::now()));
        answer
    }

    /// Reading a record tests the URL, the key, the scope and the server's database. `/health`
    /// tests only the first, and `whoami` is rationed too tightly for a fleet's probes.
    async fn examine(&self) -> Result<()> {
        let reading = self
            .backend
            .get_resource_acl("connection-test", Uuid::nil());

        match Purpose::Probe.of(reading).await {
            Ok(_) | Err(Error::NotFound { .. }) => {}
            // The limit is on this one route, and checks still work. But the server also answers a
            // wrong key with 429 once it has refused that often enough.
            Err(Error::RateLimited { .. }) => {
                if let Some((refusal @ Err(Error::ServiceKeyRefused { .. }), _)) =
                    &*self.last.lock()
                {
                    return refusal.clone();
                }
            }
            Err(error) => return Err(error),
        }

        #[cfg(feature = "verify")]
        if let Some(verifier) = &self.verifier {
            verifier.ready().await?;
        }
        Ok(())
    }
}
