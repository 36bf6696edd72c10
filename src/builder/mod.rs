//! The options of a client. `assemble` makes the client from them.

mod assemble;
mod report;

use std::{fmt, path::Path, sync::Arc, time::Duration};

use http::HeaderMap;
use sentinel_core::{
    Authenticator, Decorator, PermissionBackend, PermissionClient, Secret, WorkspaceId,
};
use sentinel_http::{
    __private::{AddHeaders, CustomizeClient},
    RetryConfig,
    reqwest::ClientBuilder,
};

use crate::{
    config::{Config, IdentityProvider},
    sentinel::Sentinel,
};

/// The options of a [`Sentinel`]. Those that share a name with a field of [`Config`] set it.
///
/// End with [`connect`](Self::connect) in a service, and with [`build`](Self::build) in a test.
///
/// ```
/// use std::time::Duration;
///
/// let sentinel = sentinel_auth::Sentinel::builder("https://example.com/sentinel", "docs", "sk_...")
///     .issuer("https://example.com/sentinel")
///     .cache_ttl(Duration::from_secs(120))
///     .build()?;
/// # Ok::<(), sentinel_auth::Error>(())
/// ```
#[must_use]
pub struct SentinelBuilder {
    config: Config,
    client: Option<Arc<CustomizeClient>>,
    request_headers: Option<Arc<AddHeaders>>,
    backend: Option<PermissionClient>,
    authenticator: Option<Arc<dyn Authenticator>>,
    /// Both lists are outermost first.
    above_cache: Vec<Arc<dyn Decorator>>,
    below_cache: Vec<Arc<dyn Decorator>>,
    #[cfg(feature = "redis")]
    redis: Option<sentinel_cache::RedisConfig>,
}

impl Sentinel {
    /// Starts a client for the server at `url`.
    pub fn builder(
        url: impl Into<String>,
        service_name: impl Into<String>,
        service_key: impl Into<Secret>,
    ) -> SentinelBuilder {
        Config::new(url, service_name, service_key).into_builder()
    }

    /// Starts a client around a backend of your own, in place of HTTP. It authenticates nobody
    /// until it has an [`authenticator`](SentinelBuilder::authenticator), so for the mock use
    /// [`in_process`](Self::in_process).
    ///
    /// ```
    /// use sentinel_auth::{Authenticator, PermissionClient, Result, Sentinel};
    ///
    /// fn client(backend: PermissionClient, users: impl Authenticator + 'static) -> Result<Sentinel> {
    ///     Sentinel::with_backend(backend).authenticator(users).build()
    /// }
    /// ```
    pub fn with_backend(backend: impl PermissionBackend + 'static) -> SentinelBuilder {
        Self::builder("", "", "").backend(backend)
    }

    /// Starts a client around one value that is both the backend and the authenticator, as the mock
    /// is.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// let mock = sentinel_mock::MockBackend::new();
    /// let editor = mock.workspace("acme").member("Editor", Role::Editor);
    ///
    /// let sentinel = Sentinel::in_process(mock).build()?;
    /// let caller = sentinel.caller(&editor.token()).await?;
    /// assert!(caller.has_role(Role::Viewer));
    /// # Ok(()) }
    /// ```
    pub fn in_process(both: impl PermissionBackend + Authenticator + 'static) -> SentinelBuilder {
        Self::builder("", "", "").in_process(both)
    }
}

impl Config {
    /// Starts a client with these settings.
    pub fn into_builder(self) -> SentinelBuilder {
        SentinelBuilder {
            config: self,
            client: None,
            request_headers: None,
            backend: None,
            authenticator: None,
            above_cache: Vec::new(),
            below_cache: Vec::new(),
            #[cfg(feature = "redis")]
            redis: None,
        }
    }
}

impl SentinelBuilder {
    /// Reads the key from this file after a 401 or a 429. A different key is tried once, and kept if
    /// the server accepts it. If the key that you gave is empty, the first one comes from the file
    /// too.
    pub fn service_key_file(self, path: impl AsRef<Path>) -> Self {
        self.set(|config| config.service_key_file = Some(path.as_ref().into()))
    }

    /// Caches answers for this long. Zero, the default, leaves the cache out.
    pub fn cache_ttl(self, ttl: Duration) -> Self {
        self.set(|config| config.cache_ttl = ttl)
    }

    /// How many decisions the cache holds.
    pub fn cache_capacity(self, capacity: usize) -> Self {
        self.set(|config| config.cache_capacity = capacity)
    }

    /// How long a write with an unknown outcome keeps its resource out of the cache.
    pub fn cache_settle_time(self, settle_time: Duration) -> Self {
        self.set(|config| config.cache_settle_time = settle_time)
    }

    /// Keeps the caches of several instances in step. Building fails without the feature `redis`.
    pub fn redis_url(self, url: impl Into<Secret>) -> Self {
        self.set(|config| config.redis_url = Some(url.into()))
    }

    /// Trusts the certificate authorities in this PEM file for Redis, in place of the system's.
    pub fn redis_ca_file(self, path: impl AsRef<Path>) -> Self {
        self.set(|config| config.redis_ca_file = Some(path.as_ref().into()))
    }

    /// Reaches Redis with these options, in place of `redis_url` and `redis_ca_file`. It needs the
    /// feature `redis`.
    #[cfg(feature = "redis")]
    pub fn redis(self, redis: sentinel_cache::RedisConfig) -> Self {
        Self {
            redis: Some(redis),
            ..self
        }
    }

    /// A second base URL, for a deployment that serves `/workspaces` and the JWKS elsewhere.
    pub fn directory_url(self, url: impl Into<String>) -> Self {
        self.set(|config| config.directory_url = Some(url.into()))
    }

    /// Trusts the certificate authorities in this PEM file, beside the system's.
    pub fn ca_file(self, path: impl AsRef<Path>) -> Self {
        self.set(|config| config.ca_file = Some(path.as_ref().into()))
    }

    /// Timeouts and retries.
    pub fn retry(self, retry: RetryConfig) -> Self {
        self.set(|config| config.retry = retry)
    }

    /// Whether concurrent checks with one token share requests. They do by default.
    pub fn batching(self, batching: bool) -> Self {
        self.set(|config| config.batching = batching)
    }

    /// Whether many checks are answered by one list: see [`HttpBackendBuilder::check_by_list`](crate::HttpBackendBuilder::check_by_list).
    pub fn check_by_list(self, check_by_list: bool) -> Self {
        self.set(|config| config.check_by_list = check_by_list)
    }

    /// Caps the work in flight: see [`HttpBackendBuilder::max_in_flight`](crate::HttpBackendBuilder::max_in_flight).
    pub fn max_in_flight(self, max_in_flight: usize) -> Self {
        self.set(|config| config.max_in_flight = max_in_flight)
    }

    /// The most rows that [`register_many`](Sentinel::register_many) sends over HTTP in any minute.
    /// The default of 2,400 leaves users a fifth of the server's limit. Zero is no limit.
    pub fn backfill_per_minute(self, rows: usize) -> Self {
        self.set(|config| config.backfill_per_minute = rows)
    }

    /// Lets only the users of these workspaces become a [`Caller`](crate::Caller). Others get 403.
    pub fn allowed_workspaces(self, workspaces: impl IntoIterator<Item = WorkspaceId>) -> Self {
        self.set(|config| config.allowed_workspaces = Some(Vec::from_iter(workspaces)))
    }

    /// The service's resource types. An operation on any other is then an
    /// [`Error::Config`](crate::Error::Config) that names the nearest one, and not a silent denial.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// let sentinel = Sentinel::in_process(mock).resource_types(["project", "task"]).build()?;
    ///
    /// let error = sentinel.permissions().get_resource_acl("tasks", Uuid::nil()).await.unwrap_err();
    /// assert!(error.detail().ends_with(r#"the nearest is "task""#));
    /// # Ok(()) }
    /// ```
    pub fn resource_types(self, types: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let types = types.into_iter().map(Into::into).collect();
        self.set(|config| config.resource_types = Some(types))
    }

    /// Requires this `iss` of Sentinel's tokens: the server's public URL.
    pub fn issuer(self, issuer: impl Into<String>) -> Self {
        self.set(|config| config.issuer = Some(issuer.into()))
    }

    /// Authenticates callers in authz mode, with this provider's tokens, and not in proxy mode.
    pub fn identity_provider(self, provider: IdentityProvider) -> Self {
        self.set(|config| config.identity_provider = Some(provider))
    }

    /// In authz mode, also accepts the provider's token with `X-Workspace-Id` in place of an authz
    /// token, and gets that from the server. `provider` is the server's name for the provider.
    ///
    /// This is how scripts call, and services that use
    /// [`Caller::forward_headers`](crate::Caller::forward_headers). It is off by default.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let provider_token = acme.member("Analyst", Role::Viewer).provider_token();
    /// # let workspace_id = acme.id().to_string();
    /// let sentinel = Sentinel::in_process(mock).auto_resolve(sentinel_mock::PROVIDER).build()?;
    ///
    /// let credentials = Credentials::new(provider_token, None)
    ///     .with_workspace_header(Some(workspace_id.as_bytes()));
    /// assert_eq!(sentinel.authenticate(&credentials).await?.role(), Role::Viewer);
    /// # Ok(()) }
    /// ```
    pub fn auto_resolve(self, provider: impl Into<String>) -> Self {
        self.set(|config| config.auto_resolve = Some(provider.into()))
    }

    /// Changes the HTTP client, for example to add a proxy or a client certificate: see
    /// [`HttpBackendBuilder::client`](crate::HttpBackendBuilder::client).
    pub fn client(
        self,
        customize: impl Fn(ClientBuilder) -> ClientBuilder + Send + Sync + 'static,
    ) -> Self {
        Self {
            client: Some(Arc::new(customize)),
            ..self
        }
    }

    /// Adds headers to each attempt, such as a trace's id: see
    /// [`HttpBackendBuilder::request_headers`](crate::HttpBackendBuilder::request_headers).
    pub fn request_headers(self, add: impl Fn(&mut HeaderMap) + Send + Sync + 'static) -> Self {
        Self {
            request_headers: Some(Arc::new(add)),
            ..self
        }
    }

    /// Uses one value, such as the mock, as both the [`backend`](Self::backend) and the
    /// [`authenticator`](Self::authenticator). It is how a test runs under your own settings.
    ///
    /// The mock keeps its own service name, which its `for_service` sets. A `redis_url` still applies.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let config = Config::new("https://example.com", "docs", "unused");
    /// let mock = sentinel_mock::MockBackend::new();
    /// let editor = mock.workspace("acme").member("Editor", Role::Editor);
    ///
    /// let sentinel = config.into_builder().in_process(mock).build()?;
    /// assert_eq!(sentinel.caller(&editor.token()).await?.role(), Role::Editor);
    /// # Ok(()) }
    /// ```
    pub fn in_process(self, both: impl PermissionBackend + Authenticator + 'static) -> Self {
        let both = Arc::new(both);
        self.backend(both.clone()).authenticator(both)
    }

    /// Uses this backend in place of HTTP. The cache's settings still apply. It authenticates
    /// nobody, so for the mock use [`in_process`](Self::in_process).
    pub fn backend(self, backend: impl PermissionBackend + 'static) -> Self {
        Self {
            backend: Some(Arc::new(backend)),
            ..self
        }
    }

    /// Authenticates callers with this, such as the mock, in place of Sentinel's signing keys.
    ///
    /// A signed token that it accepts must still meet the settings `issuer` and `idp_…`.
    pub fn authenticator(self, authenticator: impl Authenticator + 'static) -> Self {
        Self {
            authenticator: Some(Arc::new(authenticator)),
            ..self
        }
    }

    /// Puts a decorator around the client, where it sees every call. The earliest added is the
    /// outermost.
    pub fn decorate(mut self, decorator: impl Decorator + 'static) -> Self {
        self.above_cache.push(Arc::new(decorator));
        self
    }

    /// Like [`decorate`](Self::decorate), for a decorator that should see only the calls that the
    /// cache passes on.
    pub fn decorate_below_cache(mut self, decorator: impl Decorator + 'static) -> Self {
        self.below_cache.push(Arc::new(decorator));
        self
    }

    fn set(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }
}

impl fmt::Debug for SentinelBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SentinelBuilder")
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
