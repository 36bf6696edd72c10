//! Fetching the keys that sign tokens.

use std::{fmt, sync::Arc};

use reqwest::Url;
use sentinel_core::Result;
use serde::de::DeserializeOwned;

use crate::{reply::MAX_SHORT_REPLY_BYTES, request::Request, transport::Transport};

/// Where a JSON Web Key Set is published. It is fetched with no credentials.
#[derive(Clone)]
pub struct KeySetSource {
    pub(crate) transport: Arc<Transport>,
    pub(crate) url: Url,
}

impl KeySetSource {
    /// Fetches the key set, of at most 1 MiB. It fails as any other request does.
    pub async fn fetch<T: DeserializeOwned>(&self) -> Result<T> {
        let request = Request::public(self.url.clone()).reply_limit(MAX_SHORT_REPLY_BYTES);
        self.transport.fetch("fetch_keys", request).await
    }
}

impl fmt::Debug for KeySetSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeySetSource")
            .field("host", &self.url.host_str())
            .finish_non_exhaustive()
    }
}
