//! Whether this instance can authorize a request just now.
//!
//! Invariant: however many probes come, and however soon they hang up, each runtime has at most one
//! request out, and none starts within two seconds of the last answer.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{Error, PermissionClient, Result, Uuid};
use sentinel_http::__private::Purpose;
use tokio::time::{Instant, timeout};

#[cfg(feature = "verify")]
use crate::authentication::TokenVerifier;
use crate::{
    refresh::{FetchedValue, RefreshPolicy, Refreshing},
    resource_types::CONNECTION_TEST,
};

/// For this long, further probes get the same answer and cost the server nothing.
const ANSWER_LIFETIME: Duration = Duration::from_secs(2);
const TIME_LIMIT: Duration = Duration::from_secs(3);

pub(crate) struct Readiness {
    backend: PermissionClient,
    /// If there is one, it must have its keys.
    #[cfg(feature = "verify")]
    pub(crate) verifier: Option<Arc<TokenVerifier>>,
    /// "Not ready" is an answer like any other, and not a failure to get one.
    answers: Refreshing<Result<()>>,
    /// Set while the server's last word on our key was to refuse it.
    key_refusal: Mutex<Option<Error>>,
}

impl Readiness {
    pub(crate) fn new(backend: PermissionClient) -> Self {
        Self {
            backend,
            #[cfg(feature = "verify")]
            verifier: None,
            answers: Refreshing::new(RefreshPolicy::default(), None),
            key_refusal: Mutex::default(),
        }
    }

    pub(crate) async fn answer(self: &Arc<Self>) -> Result<()> {
        self.answers.wait_for_value(|| self.clone().probe()).await?
    }

    pub(crate) fn forget(&self) {
        self.answers.clear();
    }

    async fn probe(self: Arc<Self>) -> Result<FetchedValue<Result<()>>> {
        let too_slow = |_| Err(Error::timeout(format!("no reply within {TIME_LIMIT:?}")));
        let answer = timeout(TIME_LIMIT, self.examine()).await;

        let end = Instant::now() + ANSWER_LIFETIME;
        Ok(FetchedValue {
            value: answer.unwrap_or_else(too_slow),
            refresh_at: end,
            stale_at: end,
            expires_at: Some(end),
            pause: Duration::ZERO,
        })
    }

    /// Reading a record tests the URL, the key, the scope and the server's database. `/health`
    /// tests only the first, and `whoami` is rationed too tightly for a fleet's probes.
    async fn examine(&self) -> Result<()> {
        let reading = self.backend.get_resource_acl(CONNECTION_TEST, Uuid::nil());

        match Purpose::Probe.of(reading).await {
            Ok(_) | Err(Error::NotFound { .. }) => *self.key_refusal.lock() = None,
            Err(error @ Error::ServiceKeyRefused { .. }) => *self.key_refusal.lock() = Some(error),
            // The limit is on this one route, and checks still work. But the server also answers a
            // wrong key with 429 once it has refused that often enough.
            Err(Error::RateLimited { .. }) => {}
            Err(error) => return Err(error),
        }
        if let Some(refusal) = self.key_refusal.lock().clone() {
            return Err(refusal);
        }

        #[cfg(feature = "verify")]
        if let Some(verifier) = &self.verifier {
            verifier.__ready().await?;
        }
        Ok(())
    }
}
