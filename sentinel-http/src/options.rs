//! The options of an [`HttpBackend`](crate::HttpBackend), and their setters.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use reqwest::{ClientBuilder, header::HeaderMap};
use sentinel_core::Secret;

use crate::{
    retry::RetryConfig,
    wire::{AddHeaders, CustomizeClient},
};

/// The cap on the work in flight unless told otherwise: about 1,000 pages of 100 checks.
pub const DEFAULT_MAX_IN_FLIGHT: usize = 100_000;

/// What a backend is made from. None of it has been checked yet.
#[derive(Clone)]
#[expect(missing_docs, reason = "each is described at its setter")]
pub struct Options {
    pub url: String,
    pub service_name: String,
    pub service_key: Secret,
    pub service_key_file: Option<PathBuf>,
    pub directory_url: Option<String>,
    pub retry: RetryConfig,
    pub batching: bool,
    pub check_by_list: bool,
    pub max_in_flight: usize,
    pub ca_bundles: Vec<Vec<u8>>,
    pub client: Option<Arc<CustomizeClient>>,
    pub request_headers: Option<Arc<AddHeaders>>,
}

/// The options of an [`HttpBackend`](crate::HttpBackend). Nothing is checked until
/// [`build`](Self::build).
#[derive(Clone, Debug)]
#[must_use]
pub struct HttpBackendBuilder {
    pub(crate) options: Options,
}

impl Options {
    /// The required options, and the defaults for the rest.
    pub fn new(url: String, service_name: String, service_key: Secret) -> Self {
        Self {
            url,
            service_name,
            service_key,
            service_key_file: None,
            directory_url: None,
            retry: RetryConfig::default(),
            batching: true,
            check_by_list: true,
            max_in_flight: DEFAULT_MAX_IN_FLIGHT,
            ca_bundles: Vec::new(),
            client: None,
            request_headers: None,
        }
    }

    /// Starts a backend with these options.
    pub fn into_builder(self) -> HttpBackendBuilder {
        HttpBackendBuilder { options: self }
    }
}

impl HttpBackendBuilder {
    /// Reads the key from this file after a 401 or a 429, at most once a second. A different key is
    /// tried once, and kept if the server accepts it. If the key that you gave is empty, the first one
    /// comes from the file too.
    pub fn service_key_file(mut self, path: impl AsRef<Path>) -> Self {
        self.options.service_key_file = Some(path.as_ref().into());
        self
    }

    /// A second base URL, for a deployment that serves `/workspaces` and the JWKS elsewhere.
    pub fn directory_url(mut self, url: impl Into<String>) -> Self {
        self.options.directory_url = Some(url.into());
        self
    }

    /// Timeouts and retries.
    pub fn retry(mut self, retry: RetryConfig) -> Self {
        self.options.retry = retry;
        self
    }

    /// Whether concurrent checks with one token share requests. They do by default.
    pub fn batching(mut self, batching: bool) -> Self {
        self.options.batching = batching;
        self
    }

    /// Whether many checks of one type and action are answered by one list. They are by default.
    ///
    /// The answers are the same, but the server logs only the denials that it checked. Turn this
    /// off if you need every denial in its log.
    pub fn check_by_list(mut self, check_by_list: bool) -> Self {
        self.options.check_by_list = check_by_list;
        self
    }

    /// Caps the work in flight, counted in checked items. A request counts as 4 more.
    ///
    /// It holds for all of the client's routes together. Below it, a bound for each route adapts to
    /// how the server copes. A request that costs more than the cap is sent alone.
    pub fn max_in_flight(mut self, max_in_flight: usize) -> Self {
        self.options.max_in_flight = max_in_flight;
        self
    }

    /// Trusts the certificate authorities in this PEM bundle, beside the system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.options.ca_bundles.push(pem.into());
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
        mut self,
        customize: impl Fn(ClientBuilder) -> ClientBuilder + Send + Sync + 'static,
    ) -> Self {
        self.options.client = Some(Arc::new(customize));
        self
    }

    /// Adds headers to each attempt, such as a trace's id. `add` is given an empty map, runs inside
    /// that attempt's span, and must not block. It replaces any earlier function.
    ///
    /// A header that the SDK sets, that frames the request, or that the server takes for a credential
    /// (`Origin`, `X-Authz-Token`, `Cookie`) is left out, with a warning. A panic fails that call with
    /// [`Error::Config`](sentinel_core::Error::Config). It is not called for signing keys,
    /// whose host may be a third party's.
    pub fn request_headers(mut self, add: impl Fn(&mut HeaderMap) + Send + Sync + 'static) -> Self {
        self.options.request_headers = Some(Arc::new(add));
        self
    }
}

/// Leaves out the text settings, which are not checked yet and so may hold a misplaced credential.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("retry", &self.retry)
            .field("batching", &self.batching)
            .field("check_by_list", &self.check_by_list)
            .field("max_in_flight", &self.max_in_flight)
            .finish_non_exhaustive()
    }
}
