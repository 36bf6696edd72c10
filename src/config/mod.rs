//! The settings, from the environment or from any serde format.

mod source;

use std::{collections::BTreeMap, env, ffi::OsString, fmt, path::PathBuf, time::Duration};

use sentinel_cache::{DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME};
use sentinel_core::{Error, Result, Secret, validate};
use sentinel_http::RetryConfig;
use serde::{Deserialize, Deserializer, de};

use source::{Scalar, Source};

/// Every setting. In a file each has its field's name, and in the environment that name in upper
/// case behind `SENTINEL_`. The first three are required.
///
/// A duration is seconds (`120`, `0.5`) or has a unit (`2m`, `500ms`). Spaces and line breaks
/// around a value are ignored, and an empty value counts as not set.
///
/// ```
/// let config: sentinel_auth::Config = toml::from_str(r#"
///     url = "https://example.com/sentinel"
///     service_name = "docs"
///     service_key = "sk_..."
///     cache_ttl = "2m"
/// "#)?;
/// let sentinel = config.into_builder().build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Sentinel's base URL, with any path prefix.
    pub url: String,
    /// The name that the service is registered under.
    pub service_name: String,
    /// The service's key.
    pub service_key: Secret,
    /// A second base URL, for `/workspaces` and the JWKS.
    pub directory_url: Option<String>,
    /// A PEM file of certificate authorities to trust beside the system's.
    pub ca_file: Option<PathBuf>,
    /// The settings `timeout`, `deadline`, `retries` and `backoff`.
    pub retry: RetryConfig,
    /// Whether concurrent checks share requests. True by default.
    pub batching: bool,
    /// How long answers are cached. Zero, the default, leaves the cache out.
    pub cache_ttl: Duration,
    /// How many decisions the cache holds. 100,000 by default.
    pub cache_capacity: usize,
    /// How long a failed write keeps its resource out of the cache. 30 seconds by default.
    pub cache_settle_time: Duration,
    /// The Redis over which instances announce their writes. It needs the feature `redis`.
    pub redis_url: Option<Secret>,
    /// A PEM file of certificate authorities to trust for Redis, in place of the system's.
    pub redis_ca_file: Option<PathBuf>,
    /// The `iss` that Sentinel's tokens must have. Any will do by default.
    pub issuer: Option<String>,
    /// The settings `idp_jwks_url`, `idp_audience` and `idp_issuer`, which turn on authz mode.
    pub identity_provider: Option<IdentityProvider>,
}

/// The identity provider whose tokens callers present in authz mode.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IdentityProvider {
    /// Where it publishes its keys.
    pub jwks_url: String,
    /// The `aud` that its tokens must have: the application's client id.
    pub audience: String,
    /// The `iss` that its tokens must have.
    pub issuer: String,
}

impl IdentityProvider {
    /// A provider from its fields.
    pub fn new(
        jwks_url: impl Into<String>,
        audience: impl Into<String>,
        issuer: impl Into<String>,
    ) -> Self {
        Self {
            jwks_url: jwks_url.into(),
            audience: audience.into(),
            issuer: issuer.into(),
        }
    }
}

impl Config {
    /// The required settings, and the defaults for the rest.
    pub fn new(
        url: impl Into<String>,
        service_name: impl Into<String>,
        service_key: impl Into<Secret>,
    ) -> Self {
        Self {
            url: url.into(),
            service_name: service_name.into(),
            service_key: service_key.into(),
            directory_url: None,
            ca_file: None,
            retry: RetryConfig::default(),
            batching: true,
            cache_ttl: Duration::ZERO,
            cache_capacity: DEFAULT_CAPACITY,
            cache_settle_time: DEFAULT_SETTLE_TIME,
            redis_url: None,
            redis_ca_file: None,
            issuer: None,
            identity_provider: None,
        }
    }

    /// Reads the `SENTINEL_…` variables.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the variable that is missing or bad.
    pub fn from_env() -> Result<Self> {
        Self::from_vars(env::vars_os())
    }

    /// Like [`from_env`](Self::from_env), from these variables. It ignores those it does not know.
    pub fn from_vars(
        vars: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<Self> {
        Self::read(&mut Source::variables(
            vars.into_iter().map(|(k, v)| (k.into(), v.into())),
        ))
    }

    /// Users keep these settings in files and deployments, so a name is never changed or removed.
    fn read(source: &mut Source) -> Result<Self> {
        let url = source.url("url")?;
        let name = source.checked("service_name", validate::service_name)?;
        let key = source.checked("service_key", |key| validate::header_value("it", key))?;
        let default = Self::new("", "", "");
        let mut retry = default.retry;
        retry.timeout = source.duration("timeout")?.unwrap_or(retry.timeout);
        retry.deadline = source.duration("deadline")?.unwrap_or(retry.deadline);
        retry.retries = source.count("retries")?.unwrap_or(retry.retries);
        retry.backoff = source.duration("backoff")?.unwrap_or(retry.backoff);
        let optional = Self {
            directory_url: source.url("directory_url")?,
            ca_file: source.text("ca_file")?.map(Into::into),
            retry,
            batching: source.flag("batching")?.unwrap_or(default.batching),
            cache_ttl: source.duration("cache_ttl")?.unwrap_or(default.cache_ttl),
            cache_capacity: source
                .count("cache_capacity")?
                .unwrap_or(default.cache_capacity),
            cache_settle_time: (source.duration("cache_settle_time")?)
                .unwrap_or(default.cache_settle_time),
            redis_url: source.text("redis_url")?.map(Into::into),
            redis_ca_file: source.text("redis_ca_file")?.map(Into::into),
            issuer: source.text("issuer")?,
            identity_provider: IdentityProvider::read(source)?,
            ..default
        };
        // Before the missing ones, since a misspelt name is the likelier cause.
        source.refuse_unknown()?;
        Ok(Self {
            url: source.required("url", url)?,
            service_name: source.required("service_name", name)?,
            service_key: source.required("service_key", key)?.into(),
            ..optional
        })
    }
}

impl IdentityProvider {
    fn read(source: &mut Source) -> Result<Option<Self>> {
        let names = ["idp_jwks_url", "idp_audience", "idp_issuer"];
        match (
            source.text(names[0])?,
            source.text(names[1])?,
            source.text(names[2])?,
        ) {
            (None, None, None) => Ok(None),
            (Some(url), Some(audience), Some(issuer)) => Ok(Some(Self::new(url, audience, issuer))),
            _ => {
                let names = names.map(|name| source.label(name)).join(", ");
                Err(Error::config(format!("authz mode needs all of {names}")))
            }
        }
    }
}

/// Refuses names that it does not know, so that a misspelt setting is not lost.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = BTreeMap::<String, Option<Scalar>>::deserialize(deserializer)?;
        Self::read(&mut Source::fields(fields)).map_err(|error| de::Error::custom(error.detail()))
    }
}

/// Leaves out the URLs, which may not have been checked for passwords yet.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("service_name", &validate::Quoted(&self.service_name))
            .field("retry", &self.retry)
            .field("batching", &self.batching)
            .field("cache_ttl", &self.cache_ttl)
            .field("cache_capacity", &self.cache_capacity)
            .finish_non_exhaustive()
    }
}
