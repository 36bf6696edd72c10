//! The options of an [`HttpBackend`].

use std::{fmt, sync::Arc, time::Duration};

use reqwest::{Certificate, Client, redirect};
use sentinel_core::{Error, Result, Secret, validate};

use crate::{
    HttpBackend, RetryConfig,
    backend::Server,
    base_url::{BaseUrl, is_exposed},
    batch::Batcher,
    reply::root_cause,
    transport::Transport,
};

/// The server closes a connection that is idle for 5 s. A request sent at that moment is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// The options of an [`HttpBackend`]. Nothing is checked until [`build`](Self::build).
#[derive(Clone)]
#[must_use]
pub struct HttpBackendBuilder {
    url: String,
    service_name: String,
    service_key: Secret,
    directory_url: Option<String>,
    retry: RetryConfig,
    batching: bool,
    ca_bundles: Vec<Vec<u8>>,
    client: Option<Client>,
}

impl HttpBackend {
    /// Starts a backend for the server at `url`, which may have a path prefix.
    pub fn builder(
        url: impl Into<String>,
        service_name: impl Into<String>,
        service_key: impl Into<Secret>,
    ) -> HttpBackendBuilder {
        HttpBackendBuilder {
            url: url.into(),
            service_name: service_name.into(),
            service_key: service_key.into(),
            directory_url: None,
            retry: RetryConfig::default(),
            batching: true,
            ca_bundles: Vec::new(),
            client: None,
        }
    }
}

impl HttpBackendBuilder {
    /// A second base URL, for a deployment that serves `/workspaces` and the JWKS elsewhere.
    pub fn directory_url(self, url: impl Into<String>) -> Self {
        Self {
            directory_url: Some(url.into()),
            ..self
        }
    }

    /// Timeouts and retries.
    pub fn retry(self, retry: RetryConfig) -> Self {
        Self { retry, ..self }
    }

    /// Whether concurrent checks with one token share requests. They do by default.
    pub fn batching(self, batching: bool) -> Self {
        Self { batching, ..self }
    }

    /// Trusts the certificate authorities in this PEM bundle, beside the system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca_bundles.push(pem.into());
        self
    }

    /// Sends requests with your own client. Timeouts, retries and batching still apply.
    ///
    /// You must then set, on its builder:
    /// - `redirect(Policy::none())`, or reqwest hands the service key to a redirect's target;
    /// - `pool_idle_timeout` below the server's 5 seconds;
    /// - any private CA, since [`ca_pem`](Self::ca_pem) cannot be combined with this.
    pub fn client(self, client: Client) -> Self {
        Self {
            client: Some(client),
            ..self
        }
    }

    /// Makes the backend, without a request. Its scope is the service's name.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting that is bad.
    pub fn build(self) -> Result<HttpBackend> {
        Ok(HttpBackend {
            server: Arc::new(self.server()?),
        })
    }

    /// Like [`build`](Self::build), and also checks the URL and the key with the server, and
    /// adopts the scope of the service's realm. A server without `whoami` has no realms.
    ///
    /// # Errors
    ///
    /// Those of `build`; [`Error::ServiceKeyRefused`] for a wrong key; [`Error::Config`] for a URL
    /// that is not Sentinel's or another service's key; or the failure to reach the server.
    pub async fn connect(self) -> Result<HttpBackend> {
        let mut server = self.server()?;
        server.scope = server.discover_scope().await?;
        Ok(HttpBackend {
            server: Arc::new(server),
        })
    }

    fn server(self) -> Result<Server> {
        let as_config = |error: Error| Error::config(error.detail());
        let url = BaseUrl::parse("url", &self.url)?;
        let directory_url = match &self.directory_url {
            Some(text) => BaseUrl::parse("directory_url", text)?,
            None => url.clone(),
        };
        validate::service_name(&self.service_name).map_err(as_config)?;
        validate::header_value("service_key", self.service_key.expose()).map_err(as_config)?;
        self.retry.validate()?;
        let urls = [&url.0, &directory_url.0];
        let client = match self.client {
            Some(client) if self.ca_bundles.is_empty() => client,
            Some(_) => {
                return Err(Error::config(
                    "with your own client, add the CA to that client",
                ));
            }
            None => new_client(
                &self.ca_bundles,
                urls.iter().all(|url| url.scheme() == "http"),
            )?,
        };
        if let Some(url) = urls.into_iter().find(|url| is_exposed(url)) {
            tracing::warn!(%url, "Sentinel is reached over plain HTTP, which exposes keys and tokens");
        }
        Ok(Server {
            transport: Arc::new(Transport::new(client, self.service_key, self.retry)),
            check_url: url.join(&["permissions", "check"]),
            url,
            directory_url,
            scope: self.service_name,
            batcher: self.batching.then(Batcher::default),
        })
    }
}

fn new_client(ca_bundles: &[Vec<u8>], is_plain_http: bool) -> Result<Client> {
    let mut authorities = Vec::new();
    for pem in ca_bundles {
        let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem);
        let bundle = Certificate::from_pem_bundle(pem)
            .ok()
            .filter(|bundle| !bundle.is_empty());
        authorities.extend(bundle.ok_or_else(|| {
            Error::config("the CA must be PEM text in UTF-8, with a BEGIN CERTIFICATE block")
        })?);
    }
    let builder = || {
        Client::builder()
            .tls_backend_rustls()
            .user_agent(concat!("sentinel-auth-rust/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
            .pool_idle_timeout(IDLE_TIMEOUT)
    };
    let client = match builder().tls_certs_merge(authorities).build() {
        // An image with no system certificates can still speak plain HTTP.
        Err(_) if is_plain_http && ca_bundles.is_empty() => builder().tls_certs_only([]).build(),
        client => client,
    };
    client.map_err(|error| Error::config(format!("cannot set up TLS: {}", root_cause(&error))))
}

/// Leaves out the text settings, which are not checked yet and so may hold a misplaced credential.
impl fmt::Debug for HttpBackendBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpBackendBuilder")
            .field("retry", &self.retry)
            .field("batching", &self.batching)
            .finish_non_exhaustive()
    }
}
