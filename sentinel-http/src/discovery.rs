//! What a client learns from the server about itself: its scope, and the keys that sign tokens.

use std::{fmt, sync::Arc};

use reqwest::{Method, Url};
use sentinel_core::{Error, Result, Uuid, validate};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{
    HttpBackend,
    backend::Server,
    base_url::{is_exposed, parse_url},
    reply::MAX_SHORT_REPLY_BYTES,
    transport::{Request, Transport},
};

#[derive(Deserialize)]
struct Whoami {
    service_name: String,
    effective_scope: String,
}

impl Server {
    pub(crate) async fn discover_scope(&self) -> Result<String> {
        let operation = self.transport.operation("connect");
        let discover = async {
            let request = Request::read(Method::GET, self.url.join(&["realm", "whoami"]));
            match self
                .transport
                .send(&operation, request)
                .await
                .and_then(|reply| reply.json())
            {
                Ok(whoami) => return self.adopt(whoami),
                Err(error) if is_unknown_route(&error) => {}
                Err(error) => return Err(error),
            }
            // There is no `whoami`. Reading a resource tests the URL, the key and the name as well.
            match self.acl(&operation, "connection-test", Uuid::nil()).await {
                Ok(_) | Err(Error::NotFound { .. }) => Ok(self.scope.clone()),
                Err(error @ Error::Forbidden { .. }) => Err(Error::config(format!(
                    "service_name does not fit the key: {error}"
                ))),
                Err(error) if is_unknown_route(&error) => Err(Error::config(format!(
                    "url {} is not Sentinel's: {error}",
                    self.url.0
                ))),
                Err(error) => Err(error),
            }
        };
        operation.observe(discover).await
    }

    fn adopt(
        &self,
        Whoami {
            service_name,
            effective_scope,
        }: Whoami,
    ) -> Result<String> {
        // Names that pass this are safe in a URL, and cannot be an echoed token.
        if [&service_name, &effective_scope]
            .iter()
            .any(|name| validate::service_name(name).is_err())
        {
            return Err(Error::malformed_reply(
                "whoami reports an invalid service name",
            ));
        }
        if self.scope != service_name && self.scope != effective_scope {
            let (ours, theirs) = (
                validate::Quoted(&self.scope),
                validate::Quoted(&service_name),
            );
            return Err(Error::config(format!(
                "service_name is {ours}, but the key is for {theirs}"
            )));
        }
        Ok(effective_scope)
    }
}

/// A proxy may answer an unknown route with an HTML page and status 200.
fn is_unknown_route(error: &Error) -> bool {
    error.status_code() == Some(404) || matches!(error, Error::MalformedReply { .. })
}

/// Where a JSON Web Key Set is published. It is fetched with no credentials.
#[derive(Clone)]
pub struct KeySetSource {
    transport: Arc<Transport>,
    url: Url,
}

impl HttpBackend {
    /// The keys that sign Sentinel's tokens.
    pub fn key_set(&self) -> KeySetSource {
        let url = self
            .server
            .directory_url
            .join(&[".well-known", "jwks.json"]);
        KeySetSource {
            transport: self.server.transport.clone(),
            url,
        }
    }

    /// An identity provider's keys, fetched with this backend's connections, CA and retries.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if `url` is not an HTTP URL, or contains credentials.
    pub fn key_set_at(&self, url: &str) -> Result<KeySetSource> {
        let mut url = parse_url("idp_jwks_url", url)?;
        url.set_fragment(None);
        if is_exposed(&url) {
            tracing::warn!("signing keys are fetched over plain HTTP, where they can be forged");
        }
        Ok(KeySetSource {
            transport: self.server.transport.clone(),
            url,
        })
    }
}

impl KeySetSource {
    /// Fetches the key set, of at most 1 MiB. It fails as any other request does.
    pub async fn fetch<T: DeserializeOwned>(&self) -> Result<T> {
        let request = Request::read(Method::GET, self.url.clone())
            .without_key()
            .reply_limit(MAX_SHORT_REPLY_BYTES);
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
