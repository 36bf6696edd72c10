//! The options of an [`HttpBackend`].

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use reqwest::{ClientBuilder, header::HeaderMap};
use sentinel_core::{Error, Result, Secret, validate};

use super::connect::identify;
use crate::{
    call::{Deployment, ServiceKey, Transport},
    checks::Checker,
    operations::HttpBackend,
    request::{BaseUrl, Route, is_exposed, is_loopback},
    retry::RetryConfig,
    wire::{ClientSettings, Clients, Customize, OwnHeaders, parse_authorities},
};

/// The cap on the work in flight unless told otherwise: about 1,000 pages of 100 checks.
pub const DEFAULT_MAX_IN_FLIGHT: usize = 100_000;

/// The options of an [`HttpBackend`]. Nothing is checked until [`build`](Self::build).
#[derive(Clone)]
#[must_use]
pub struct HttpBackendBuilder {
    url: String,
    service_name: String,
    service_key: Secret,
    service_key_file: Option<PathBuf>,
    directory_url: Option<String>,
    retry: RetryConfig,
    batching: bool,
    check_by_list: bool,
    max_in_flight: usize,
    ca_bundles: Vec<Vec<u8>>,
    customize: Arc<Customize>,
    own_headers: Option<OwnHeaders>,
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
            service_key_file: None,
            directory_url: None,
            retry: RetryConfig::default(),
            batching: true,
            check_by_list: true,
            max_in_flight: DEFAULT_MAX_IN_FLIGHT,
            ca_bundles: Vec::new(),
            customize: Arc::new(|builder| builder),
            own_headers: None,
        }
    }
}

impl HttpBackendBuilder {
    /// Reads the key from this file after a 401 or a 429, at most once a second. A different key is
    /// tried once, and kept if the server accepts it. If the key that you gave is empty, the first one
    /// comes from the file too.
    pub fn service_key_file(self, path: impl AsRef<Path>) -> Self {
        Self {
            service_key_file: Some(path.as_ref().into()),
            ..self
        }
    }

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

    /// Whether many checks of one type and action are answered by one list. They are by default.
    ///
    /// The answers are the same, but the server logs only the denials that it checked. Turn this
    /// off if you need every denial in its log.
    pub fn check_by_list(self, check_by_list: bool) -> Self {
        Self {
            check_by_list,
            ..self
        }
    }

    /// Caps the work in flight, counted in checked items. A request counts as 4 more.
    ///
    /// It holds for all of the client's routes together. Below it, a bound for each route adapts to
    /// how the server copes. A request that costs more than the cap is sent alone.
    pub fn max_in_flight(self, max_in_flight: usize) -> Self {
        Self {
            max_in_flight,
            ..self
        }
    }

    /// Trusts the certificate authorities in this PEM bundle, beside the system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca_bundles.push(pem.into());
        self
    }

    /// Changes the HTTP client, for example to add a proxy or a client certificate. It replaces any
    /// earlier function.
    ///
    /// `customize` is given a builder with the SDK's settings, and redirects are turned off after it.
    /// It runs for each pool of connections that the SDK makes, also for those that fetch an identity
    /// provider's keys. So add a gateway's secret with [`request_headers`](Self::request_headers).
    ///
    /// ```
    /// # use sentinel_http as sentinel_auth;
    /// use sentinel_auth::{HttpBackend, reqwest::Proxy};
    ///
    /// let proxy = Proxy::https("http://proxy.example.com:3128")?;
    /// let backend = HttpBackend::builder("https://example.com/sentinel", "docs", "sk_...")
    ///     .client(move |client| client.proxy(proxy.clone()))
    ///     .build()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn client(
        self,
        customize: impl Fn(ClientBuilder) -> ClientBuilder + Send + Sync + 'static,
    ) -> Self {
        Self {
            customize: Arc::new(customize),
            ..self
        }
    }

    /// Adds headers to each attempt, such as a trace's id. `add` is given an empty map, runs inside
    /// that attempt's span, and must not block. It replaces any earlier function.
    ///
    /// A header that the SDK sets, that frames the request, or that the server takes for a credential
    /// (`Origin`, `X-Authz-Token`, `Cookie`) is left out, with a warning. A panic fails that call with
    /// [`Error::Config`]. It is not called for signing keys, whose host may be a third party's.
    pub fn request_headers(self, add: impl Fn(&mut HeaderMap) + Send + Sync + 'static) -> Self {
        Self {
            own_headers: Some(OwnHeaders::new(add)),
            ..self
        }
    }

    /// Makes the backend, without a request. Its scope is the service's name.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting that is bad.
    pub fn build(self) -> Result<HttpBackend> {
        Ok(self.backend_on(self.deployment()?))
    }

    /// Like [`build`](Self::build), and also checks the URL and the key with the server, and
    /// adopts the scope of the service's realm. A server without `whoami` has no realms.
    ///
    /// # Errors
    ///
    /// Those of `build`; [`Error::ServiceKeyRefused`] for a wrong key; [`Error::Config`] for a URL
    /// that is not Sentinel's or another service's key; or the failure to reach the server.
    pub async fn connect(self) -> Result<HttpBackend> {
        let mut deployment = self.deployment()?;
        identify(&mut deployment).await?;
        Ok(self.backend_on(deployment))
    }

    fn backend_on(&self, deployment: Deployment) -> HttpBackend {
        let deployment = Arc::new(deployment);
        let checker = Checker::new(deployment.clone(), self.check_by_list, self.batching);

        HttpBackend {
            deployment,
            checker: Arc::new(checker),
        }
    }

    fn deployment(&self) -> Result<Deployment> {
        let url = BaseUrl::parse("url", &self.url)?;
        let directory_url = match &self.directory_url {
            Some(text) => BaseUrl::parse("directory_url", text)?,
            None => url.clone(),
        };

        validate::name_setting("service_name", &self.service_name)?;
        let key = ServiceKey::new(&self.service_key, self.service_key_file.as_deref())?;
        self.retry.validate()?;
        if self.max_in_flight == 0 {
            return Err(Error::config("max_in_flight must be at least 1"));
        }

        let urls = [&url.0, &directory_url.0];
        let clients = self.clients(
            urls.iter().all(|url| url.scheme() == "http"),
            is_loopback(&url.0),
        )?;
        if let Some(url) = urls.into_iter().find(|url| is_exposed(url)) {
            tracing::warn!(%url, "Sentinel is reached over plain HTTP, which exposes keys and tokens");
        }

        let transport = Transport::new(
            clients,
            key,
            self.retry,
            self.max_in_flight,
            self.own_headers.clone(),
        );
        Ok(Deployment {
            transport: Arc::new(transport),
            check_url: url.join(Route::Check.path(&[])),
            url,
            directory_url,
            service_name: self.service_name.clone(),
            scope: self.service_name.clone(),
            unknown_providers: Default::default(),
        })
    }

    fn clients(&self, is_plain_http: bool, is_loopback: bool) -> Result<Clients> {
        let mut authorities = Vec::new();
        for pem in &self.ca_bundles {
            authorities.extend(parse_authorities(pem)?);
        }

        Clients::new(ClientSettings {
            authorities,
            is_plain_http,
            is_loopback,
            connect_timeout: self.retry.connect_timeout(),
            customize: self.customize.clone(),
        })
    }
}

/// Leaves out the text settings, which are not checked yet and so may hold a misplaced credential.
impl fmt::Debug for HttpBackendBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpBackendBuilder")
            .field("retry", &self.retry)
            .field("batching", &self.batching)
            .field("check_by_list", &self.check_by_list)
            .field("max_in_flight", &self.max_in_flight)
            .finish_non_exhaustive()
    }
}
