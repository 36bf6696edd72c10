//! Stacking the layers that the settings ask for.

use std::{collections::HashSet, fs, path::Path, sync::Arc};

use sentinel_cache::{CachedBackend, CachedBackendBuilder};
use sentinel_core::{Error, PermissionClient, Result, validate};
use sentinel_http::{HttpBackend, HttpBackendBuilder, ListLengths};

use super::{SentinelBuilder, report};
#[cfg(feature = "verify")]
use crate::authentication::TokenVerifier;
use crate::{
    authentication::{Authentication, AutoResolver, Mode, RefusalLog},
    config::Config,
    readiness::Readiness,
    sentinel::Sentinel,
    stack::Stack,
};

/// What the cache and the rest are stacked on.
struct Base {
    backend: PermissionClient,
    list_lengths: Arc<ListLengths>,
    #[cfg(feature = "verify")]
    verifier: Option<TokenVerifier>,
}

impl SentinelBuilder {
    /// Makes the client, without a request. A service in a realm needs [`connect`](Self::connect).
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting that is bad.
    pub fn build(self) -> Result<Sentinel> {
        self.check_settings()?;

        let base = match &self.backend {
            Some(backend) => Base {
                backend: backend.clone(),
                list_lengths: Arc::default(),
                #[cfg(feature = "verify")]
                verifier: None,
            },
            None => self.over_http(self.http()?.build()?)?,
        };
        self.stack_on(base)
    }

    /// Like [`build`](Self::build), and also checks the URL and the key with the server, and adopts
    /// the scope of the service's realm. It logs one line with the main settings, and does not
    /// wait for Redis.
    ///
    /// With the feature `verify` it also fetches the signing keys, and warns if it cannot.
    ///
    /// # Errors
    ///
    /// Those of [`HttpBackendBuilder::connect`]. Also [`Error::Config`] if a reply shows that a
    /// JWKS is not where the settings say, and they show that it is needed: `directory_url`,
    /// `issuer`, `allowed_workspaces` or an identity provider is set. A program with none of those
    /// may never verify a caller, so it starts with a warning.
    pub async fn connect(self) -> Result<Sentinel> {
        if self.backend.is_some() {
            return self.build();
        }
        self.check_settings()?;

        #[cfg_attr(
            not(feature = "verify"),
            expect(unused_mut, reason = "only the verifier connects")
        )]
        let mut base = self.over_http(self.http()?.connect().await?)?;

        #[cfg(feature = "verify")]
        if let Some(verifier) = &mut base.verifier {
            verifier.connect(needs_signing_keys(&self.config)).await?;
        }

        let sentinel = self.stack_on(base)?;
        report::connected(&self.config, sentinel.permissions().scope());
        Ok(sentinel)
    }

    fn check_settings(&self) -> Result<()> {
        report::odd_durations(&self.config);

        let Some(provider) = &self.config.auto_resolve else {
            return Ok(());
        };
        validate::provider(provider)
            .map_err(|error| Error::config(format!("auto_resolve: {}", error.detail())))?;

        if self.config.identity_provider.is_none() && self.authenticator.is_none() {
            return Err(Error::config(
                "auto_resolve works only in authz mode: set idp_jwks_url, idp_audience and idp_issuer",
            ));
        }
        Ok(())
    }

    fn http(&self) -> Result<HttpBackendBuilder> {
        let config = &self.config;
        let key = config.service_key.clone();
        let mut http = HttpBackend::builder(&config.url, &config.service_name, key)
            .retry(config.retry)
            .batching(config.batching)
            .check_by_list(config.check_by_list)
            .max_in_flight(config.max_in_flight);

        if let Some(url) = &config.directory_url {
            http = http.directory_url(url);
        }
        if let Some(path) = &config.ca_file {
            http = http.ca_pem(read("ca_file", path)?);
        }
        if let Some(client) = &self.client {
            http = http.client(client.clone());
        }
        Ok(http)
    }

    /// `None` if the user gave an authenticator of their own.
    #[cfg(feature = "verify")]
    fn verifier(&self, http: &HttpBackend) -> Result<Option<TokenVerifier>> {
        if self.authenticator.is_some() {
            return Ok(None);
        }

        let mut verifier = TokenVerifier::new(http);
        if let Some(issuer) = &self.config.issuer {
            verifier = verifier.issuer(issuer);
        }
        if let Some(provider) = &self.config.identity_provider {
            verifier = verifier.authz_mode(provider)?;
        }
        Ok(Some(verifier))
    }

    fn over_http(&self, http: HttpBackend) -> Result<Base> {
        Ok(Base {
            #[cfg(feature = "verify")]
            verifier: self.verifier(&http)?,
            list_lengths: http.list_lengths(),
            backend: Arc::new(http),
        })
    }

    fn stack_on(&self, base: Base) -> Result<Sentinel> {
        let config = &self.config;

        // An instance with no cache of its own must still announce its writes to those with one.
        let stack = if config.cache_ttl.is_zero() && config.redis_url.is_none() {
            Stack::uncached(base.backend, base.list_lengths)
        } else {
            let cache = CachedBackend::builder(base.backend, config.cache_ttl)
                .capacity(config.cache_capacity)
                .settle_time(config.cache_settle_time);
            Stack::cached(with_redis(cache, config)?.build()?, base.list_lengths)
        };
        let authentication = self.authentication(&stack.permissions);
        let readiness = Readiness::new(stack.permissions.clone());

        #[cfg(feature = "verify")]
        if let Some(verifier) = base.verifier.map(Arc::new) {
            let authentication = Authentication {
                authenticator: Some(verifier.clone()),
                ..authentication
            };
            return Ok(Sentinel::new(
                stack,
                authentication,
                readiness.with_verifier(verifier),
                config.backfill_per_minute,
            ));
        }
        Ok(Sentinel::new(
            stack,
            authentication,
            readiness,
            config.backfill_per_minute,
        ))
    }

    fn authentication(&self, backend: &PermissionClient) -> Authentication {
        let config = &self.config;

        let mode = if config.identity_provider.is_none() && config.auto_resolve.is_none() {
            Mode::Proxy
        } else if self.authenticator.is_some() {
            Mode::AuthzAroundOwnAuthenticator
        } else {
            Mode::Authz
        };
        let auto_resolver = |provider| Arc::new(AutoResolver::new(backend.clone(), provider));

        Authentication {
            authenticator: self.authenticator.clone(),
            mode,
            auto_resolver: config.auto_resolve.clone().map(auto_resolver),
            allowed_workspaces: config.allowed_workspaces.clone().map(HashSet::from_iter),
            refusals: RefusalLog::default(),
        }
    }
}

#[cfg(feature = "verify")]
fn needs_signing_keys(config: &Config) -> bool {
    config.directory_url.is_some()
        || config.issuer.is_some()
        || config.identity_provider.is_some()
        || config.allowed_workspaces.is_some()
}

type CacheBuilder = CachedBackendBuilder<PermissionClient>;

#[cfg(feature = "redis")]
fn with_redis(cache: CacheBuilder, config: &Config) -> Result<CacheBuilder> {
    let Some(url) = &config.redis_url else {
        return Ok(cache);
    };
    let mut redis = sentinel_cache::RedisConfig::new(url.clone());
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
