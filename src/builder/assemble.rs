//! Stacking the layers that the settings ask for.

use std::{collections::HashSet, fs, path::Path, sync::Arc};

use sentinel_cache::{__private::build_over_decorators, CachedBackend, CachedBackendBuilder};
use sentinel_core::{Decorated, Decorator, Error, PermissionClient, Result};
use sentinel_http::{__private::Options as HttpOptions, HttpBackend, HttpBackendBuilder};

use super::{SentinelBuilder, report};
#[cfg(feature = "tower")]
use crate::authentication::AcceptedIssuers;
#[cfg(feature = "verify")]
use crate::authentication::TokenVerifier;
use crate::{
    authentication::{Authentication, AutoResolver, OwnAuthenticatorRules, RefusalLog},
    config::check_settings,
    readiness::Readiness,
    resource_types::ResourceTypes,
    sentinel::Sentinel,
    stack::Stack,
};

/// What the cache and the rest are stacked on.
struct Base {
    backend: PermissionClient,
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
    /// **It checks nothing of a backend of your own**, and is then the same as `build`. Connect
    /// that backend first, or call [`Sentinel::ready`].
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
        report::connected(
            &self.config,
            sentinel.permissions().scope(),
            self.has_redis(),
        );
        Ok(sentinel)
    }

    fn check_settings(&self) -> Result<()> {
        report::odd_durations(&self.config);
        check_settings(&self.config, &str::to_owned)?;

        let has_provider = self.config.identity_provider.is_some() || self.authenticator.is_some();
        if self.config.auto_resolve.is_some() && !has_provider {
            return Err(Error::config(
                "auto_resolve works only in authz mode: set idp_jwks_url, idp_audience and idp_issuer",
            ));
        }
        Ok(())
    }

    /// For `sentinel doctor`, which tries the server by itself.
    #[cfg(feature = "cli")]
    #[doc(hidden)]
    pub fn __http_backend(&self) -> Result<HttpBackend> {
        self.http()?.build()
    }

    fn http(&self) -> Result<HttpBackendBuilder> {
        let config = &self.config;
        let ca_bundle = config.ca_file.as_ref().map(|path| read("ca_file", path));

        let options = HttpOptions {
            url: config.url.clone(),
            service_name: config.service_name.clone(),
            service_key: config.service_key.clone(),
            service_key_file: config.service_key_file.clone(),
            directory_url: config.directory_url.clone(),
            retry: config.retry,
            batching: config.batching,
            check_by_list: config.check_by_list,
            max_in_flight: config.max_in_flight,
            ca_bundles: Vec::from_iter(ca_bundle.transpose()?),
            client: self.client.clone(),
            request_headers: self.request_headers.clone(),
        };
        Ok(options.into_builder())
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
            backend: Arc::new(http),
        })
    }

    #[cfg_attr(not(feature = "verify"), expect(unused_mut))]
    fn stack_on(&self, base: Base) -> Result<Sentinel> {
        let config = &self.config;

        let types = config
            .resource_types
            .clone()
            .map(ResourceTypes)
            .map(Arc::new);
        let mut backend = self.cached(base.backend)?;

        // It stands below the user's decorators, so that it holds for the calls that they add.
        if let Some(types) = &types {
            backend = Arc::new(Decorated::new(backend, types.clone()));
        }

        let stack = Stack::new(decorated(backend, &self.above_cache), types);
        let mut authentication = self.authentication(&stack.permissions);
        let mut readiness = Readiness::new(stack.permissions.clone());

        #[cfg(feature = "verify")]
        if let Some(verifier) = base.verifier.map(Arc::new) {
            authentication.authenticator = Some(verifier.clone());
            readiness.verifier = Some(verifier);
        }

        let per_minute = config.backfill_per_minute;
        Ok(Sentinel::new(stack, authentication, readiness, per_minute))
    }

    /// The cache, if there is one, and the decorators below it.
    fn cached(&self, server: PermissionClient) -> Result<PermissionClient> {
        let config = &self.config;
        let decorate = |server| decorated(server, &self.below_cache);

        // An instance with no cache of its own must still announce its writes to those with one.
        if config.cache_ttl.is_zero() && !self.has_redis() {
            return Ok(decorate(server));
        }

        let cache = CachedBackend::builder(server, config.cache_ttl)
            .capacity(config.cache_capacity)
            .settle_time(config.cache_settle_time);
        let cache = self.with_redis(cache)?;

        Ok(Arc::new(match self.below_cache.is_empty() {
            true => cache.build()?,
            false => build_over_decorators(cache, decorate)?,
        }))
    }

    fn authentication(&self, backend: &PermissionClient) -> Authentication {
        let config = &self.config;

        let auto_resolver = |provider| Arc::new(AutoResolver::new(backend.clone(), provider));

        Authentication {
            authenticator: self.authenticator.clone(),
            own_rules: self
                .authenticator
                .is_some()
                .then(|| OwnAuthenticatorRules::new(config)),
            is_authz_mode: config.identity_provider.is_some() || config.auto_resolve.is_some(),
            auto_resolver: config.auto_resolve.clone().map(auto_resolver),
            allowed_workspaces: config.allowed_workspaces.clone().map(HashSet::from_iter),
            refusals: RefusalLog::default(),
            #[cfg(feature = "tower")]
            sign_in_limit: crate::authentication::SignInLimit::new(),
            #[cfg(feature = "tower")]
            provider_issuers: (config.identity_provider.as_ref())
                .filter(|_| self.authenticator.is_none())
                .map_or(AcceptedIssuers::Any, AcceptedIssuers::of_provider),
        }
    }
}

#[cfg(feature = "verify")]
fn needs_signing_keys(config: &crate::config::Config) -> bool {
    config.directory_url.is_some()
        || config.issuer.is_some()
        || config.identity_provider.is_some()
        || config.allowed_workspaces.is_some()
}

fn decorated(
    mut backend: PermissionClient,
    outermost_first: &[Arc<dyn Decorator>],
) -> PermissionClient {
    for decorator in outermost_first.iter().rev() {
        backend = Arc::new(Decorated::new(backend, decorator.clone()));
    }
    backend
}

type CacheBuilder = CachedBackendBuilder<PermissionClient>;

#[cfg(feature = "redis")]
impl SentinelBuilder {
    fn has_redis(&self) -> bool {
        self.redis.is_some() || self.config.redis_url.is_some()
    }

    fn with_redis(&self, cache: CacheBuilder) -> Result<CacheBuilder> {
        Ok(match self.__redis_config()? {
            Some(redis) => cache.redis(redis),
            None => cache,
        })
    }

    /// Also for `sentinel doctor`, which tries Redis by itself.
    #[doc(hidden)]
    pub fn __redis_config(&self) -> Result<Option<sentinel_cache::RedisConfig>> {
        let (None, Some(url)) = (&self.redis, &self.config.redis_url) else {
            return Ok(self.redis.clone());
        };

        let mut redis = sentinel_cache::RedisConfig::new(url.clone());
        if let Some(path) = &self.config.redis_ca_file {
            redis = redis.ca_pem(read("redis_ca_file", path)?);
        }
        Ok(Some(redis))
    }
}

#[cfg(not(feature = "redis"))]
impl SentinelBuilder {
    fn has_redis(&self) -> bool {
        self.config.redis_url.is_some()
    }

    /// Ignoring the setting would leave other instances stale, with nobody the wiser.
    fn with_redis(&self, cache: CacheBuilder) -> Result<CacheBuilder> {
        if self.has_redis() {
            return Err(Error::config(
                "redis_url (SENTINEL_REDIS_URL) needs the feature `redis` of sentinel-auth",
            ));
        }
        Ok(cache)
    }
}

/// An error leaves out the path, which after a slip in the settings may hold a key.
fn read(setting: &str, path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| Error::config(format!("{setting} cannot be read: {error}")))
}
