//! Stacking the layers that the settings ask for.

use std::{fmt, fs, path::Path, sync::Arc, time::Duration};

use sentinel_cache::{CachedBackend, CachedBackendBuilder};
use sentinel_core::{Authenticator, Error, PermissionBackend, PermissionClient, Result, Secret};
use sentinel_http::{HttpBackend, HttpBackendBuilder, RetryConfig, reqwest::Client};

use crate::{Config, IdentityProvider, Sentinel};

/// The options of a [`Sentinel`]. Those that share a name with a field of [`Config`] set it.
#[must_use]
pub struct SentinelBuilder {
    config: Config,
    client: Option<Client>,
    backend: Option<PermissionClient>,
    authenticator: Option<Arc<dyn Authenticator>>,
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

    /// Starts a client around any backend, such as the mock, in place of HTTP.
    ///
    /// ```
    /// let mock = sentinel_mock::MockBackend::new();
    /// let sentinel = sentinel_auth::Sentinel::with_backend(mock.clone()).build()?;
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    pub fn with_backend(backend: impl PermissionBackend + 'static) -> SentinelBuilder {
        Self::builder("", "", "").backend(backend)
    }
}

impl Config {
    /// Starts a client with these settings.
    pub fn into_builder(self) -> SentinelBuilder {
        SentinelBuilder {
            config: self,
            client: None,
            backend: None,
            authenticator: None,
        }
    }
}

impl SentinelBuilder {
    /// Caches answers for this long. Zero, the default, leaves the cache out.
    pub fn cache_ttl(self, ttl: Duration) -> Self {
        self.set(|config| config.cache_ttl = ttl)
    }

    /// How many decisions the cache holds.
    pub fn cache_capacity(self, capacity: usize) -> Self {
        self.set(|config| config.cache_capacity = capacity)
    }

    /// How long a failed write keeps its resource out of the cache.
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

    /// Requires this `iss` of Sentinel's tokens: the server's public URL.
    pub fn issuer(self, issuer: impl Into<String>) -> Self {
        self.set(|config| config.issuer = Some(issuer.into()))
    }

    /// Authenticates callers in authz mode, with this provider's tokens, and not in proxy mode.
    pub fn identity_provider(self, provider: IdentityProvider) -> Self {
        self.set(|config| config.identity_provider = Some(provider))
    }

    /// Sends requests with your own client. [`HttpBackendBuilder::client`] says what it must set.
    pub fn client(self, client: Client) -> Self {
        Self {
            client: Some(client),
            ..self
        }
    }

    /// Uses this backend in place of HTTP. The cache's settings still apply.
    pub fn backend(self, backend: impl PermissionBackend + 'static) -> Self {
        Self {
            backend: Some(Arc::new(backend)),
            ..self
        }
    }

    /// Authenticates callers with this, such as the mock, in place of Sentinel's signing keys.
    pub fn authenticator(self, authenticator: impl Authenticator + 'static) -> Self {
        Self {
            authenticator: Some(Arc::new(authenticator)),
            ..self
        }
    }

    /// Makes the client, without a request. A service in a realm needs [`connect`](Self::connect).
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting that is bad.
    pub fn build(self) -> Result<Sentinel> {
        if let Some(backend) = self.backend.clone() {
            return self.stack_on(backend);
        }
        let http = self.http()?.build()?;
        self.stack_on_http(http)
    }

    /// Like [`build`](Self::build), and also checks the URL and the key with the server, and adopts
    /// the scope of the service's realm. It does not wait for Redis.
    ///
    /// # Errors
    ///
    /// Those of [`HttpBackendBuilder::connect`].
    pub async fn connect(self) -> Result<Sentinel> {
        if self.backend.is_some() {
            return self.build();
        }
        let http = self.http()?.connect().await?;
        self.stack_on_http(http)
    }

    fn set(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    fn http(&self) -> Result<HttpBackendBuilder> {
        let Config {
            url,
            service_name,
            service_key,
            retry,
            batching,
            ..
        } = &self.config;
        let mut http = HttpBackend::builder(url, service_name, service_key.clone())
            .retry(*retry)
            .batching(*batching);
        if let Some(url) = &self.config.directory_url {
            http = http.directory_url(url);
        }
        if let Some(path) = &self.config.ca_file {
            http = http.ca_pem(read("ca_file", path)?);
        }
        if let Some(client) = &self.client {
            http = http.client(client.clone());
        }
        Ok(http)
    }

    fn stack_on_http(self, http: HttpBackend) -> Result<Sentinel> {
        #[cfg(feature = "verify")]
        if self.authenticator.is_none() {
            let mut verifier = crate::TokenVerifier::new(&http);
            if let Some(issuer) = &self.config.issuer {
                verifier = verifier.issuer(issuer);
            }
            if let Some(provider) = &self.config.identity_provider {
                verifier = verifier.authz_mode(provider)?;
            }
            return self.authenticator(verifier).stack_on(Arc::new(http));
        }
        self.stack_on(Arc::new(http))
    }

    fn stack_on(self, backend: PermissionClient) -> Result<Sentinel> {
        let config = &self.config;
        // An instance with no cache of its own must still announce its writes to those with one.
        if config.cache_ttl.is_zero() && config.redis_url.is_none() {
            return Ok(Sentinel::uncached(backend, self.authenticator));
        }
        let cache = CachedBackend::builder(backend, config.cache_ttl)
            .capacity(config.cache_capacity)
            .settle_time(config.cache_settle_time);
        Ok(Sentinel::cached(
            with_redis(cache, config)?.build()?,
            self.authenticator,
        ))
    }
}

type CacheBuilder = CachedBackendBuilder<PermissionClient>;

#[cfg(feature = "redis")]
fn with_redis(cache: CacheBuilder, config: &Config) -> Result<CacheBuilder> {
    let Some(url) = &config.redis_url else {
        return Ok(cache);
    };
    let mut redis = crate::RedisConfig::new(url.clone());
    if let Some(path) = &config.redis_ca_file {
        redis = redis.ca_pem(read("redis_ca_file", path)?);
    }
    Ok(cache.redis(redis))
}

/// Ignoring the setting would leave other instances stale, with nobody the wiser.
#[cfg(not(feature = "redis"))]
fn with_redis(cache: CacheBuilder, config: &Config) -> Result<CacheBuilder> {
    match config.redis_url {
        None => Ok(cache),
        Some(_) => Err(Error::config(
            "redis_url (SENTINEL_REDIS_URL) needs the feature `redis` of sentinel-auth",
        )),
    }
}

fn read(setting: &str, path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| {
        Error::config(format!(
            "{setting} {} cannot be read: {error}",
            path.display()
        ))
    })
}

impl fmt::Debug for SentinelBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SentinelBuilder")
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
