//! Fetching the keys that sign tokens.

use std::{fmt, sync::Arc};

use reqwest::Url;
use sentinel_core::Result;
use serde::de::DeserializeOwned;

use super::HttpBackend;
use crate::{
    call::Deployment,
    request::{Request, Route, is_exposed, parse_url},
};

/// Where a JSON Web Key Set is published. It is fetched with no credentials.
#[derive(Clone)]
pub struct KeySetSource {
    deployment: Arc<Deployment>,
    url: Url,
}

impl KeySetSource {
    /// Fetches the key set, of at most 1 MiB. It fails as any other request does.
    pub async fn fetch<T: DeserializeOwned>(&self) -> Result<T> {
        let request = Request::new(Route::Keys, self.url.clone());
        self.deployment.call_with("fetch_keys", request).await
    }
}

impl HttpBackend {
    /// The keys that sign Sentinel's tokens.
    #[doc(hidden)]
    pub fn key_set(&self) -> KeySetSource {
        KeySetSource {
            deployment: self.deployment.clone(),
            url: self
                .deployment
                .directory_url
                .join([".well-known", "jwks.json"]),
        }
    }

    /// An identity provider's keys, fetched with this backend's connections, CA and retries.
    ///
    /// # Errors
    ///
    /// [`Error::Config`](sentinel_core::Error::Config) if `url` is not an HTTP URL, or contains credentials.
    #[doc(hidden)]
    pub fn key_set_at(&self, url: &str) -> Result<KeySetSource> {
        let mut url = parse_url("idp_jwks_url", url)?;
        url.set_fragment(None);

        if is_exposed(&url) {
            tracing::warn!("signing keys are fetched over plain HTTP, where they can be forged");
        }
        Ok(KeySetSource {
            deployment: self.deployment.clone(),
            url,
        })
    }
}

impl fmt::Debug for KeySetSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeySetSource")
            .field("host", &self.url.host_str())
            .finish_non_exhaustive()
    }
}
