//! The settings, from the environment, from a file, or from any serde format.

mod file;
mod provider;
mod rules;
mod settings;
mod sources;
mod typed;
mod value;
mod variables;

use std::{
    env,
    ffi::OsString,
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use sentinel_cache::{DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME};
use sentinel_core::{Error, Result, Secret, WorkspaceId, validate};
use sentinel_http::{__private::Options as HttpOptions, RetryConfig};
use serde::{Deserialize, Deserializer, de};

pub use provider::IdentityProvider;
pub(crate) use rules::check_settings;
use sources::Sources;
use value::Fields;
use variables::Variables;

/// Sentinel allows a service 3,000 registrations a minute, and its users need some of those.
const DEFAULT_BACKFILL_PER_MINUTE: usize = 2400;

/// Every setting. In a file each has its field's name, and in the environment that name in upper
/// case behind `SENTINEL_`. The first three are required, but `service_key_file` can stand in for
/// `service_key`.
///
/// A duration is seconds (`120`, `0.5`) or has a unit (`2m`, `500ms`). Spaces, line breaks and a
/// pair of quotes around a value are ignored, and an empty value counts as not set, except that an
/// empty `allowed_workspaces` is an error. In a variable, a list is separated by commas. JSON that
/// gives a setting twice must give it the same value.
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
    /// A file with the key, which is read again after a 401 or a 429. It is read at the start
    /// too, if `service_key` is empty.
    pub service_key_file: Option<PathBuf>,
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
    /// How many decisions the cache holds. 200,000 by default.
    pub cache_capacity: usize,
    /// How long a write with an unknown outcome keeps its resource out of the cache. 30 seconds by
    /// default.
    pub cache_settle_time: Duration,
    /// The Redis over which instances announce their writes. It needs the feature `redis`.
    pub redis_url: Option<Secret>,
    /// A PEM file of certificate authorities to trust for Redis, in place of the system's.
    pub redis_ca_file: Option<PathBuf>,
    /// The `iss` that Sentinel's tokens must have. Any will do by default.
    pub issuer: Option<String>,
    /// The settings `idp_jwks_url`, `idp_audience` and `idp_issuer`, which turn on authz mode.
    pub identity_provider: Option<IdentityProvider>,
    /// Whether many checks of one type and action are answered by one list. True by default.
    pub check_by_list: bool,
    /// The cap on the work in flight, in checked items. 100,000 by default.
    pub max_in_flight: usize,
    /// The workspaces whose users may call. Others get 403. All may by default.
    pub allowed_workspaces: Option<Vec<WorkspaceId>>,
    /// The server's name for the identity provider, if callers may send `X-Workspace-Id` in place
    /// of an authz token. Off by default.
    pub auto_resolve: Option<String>,
    /// The most rows that `register_many` sends in any minute. 2,400 by default, and 0 is no limit.
    pub backfill_per_minute: usize,
    /// The service's resource types. Any other is then an error. All pass by default.
    pub resource_types: Option<Vec<String>>,
}

impl Config {
    /// The required settings, and the defaults for the rest.
    pub fn new(
        url: impl Into<String>,
        service_name: impl Into<String>,
        service_key: impl Into<Secret>,
    ) -> Self {
        let http = HttpOptions::new(url.into(), service_name.into(), service_key.into());

        Self {
            url: http.url,
            service_name: http.service_name,
            service_key: http.service_key,
            service_key_file: None,
            directory_url: None,
            ca_file: None,
            retry: http.retry,
            batching: http.batching,
            cache_ttl: Duration::ZERO,
            cache_capacity: DEFAULT_CAPACITY,
            cache_settle_time: DEFAULT_SETTLE_TIME,
            redis_url: None,
            redis_ca_file: None,
            issuer: None,
            identity_provider: None,
            check_by_list: http.check_by_list,
            max_in_flight: http.max_in_flight,
            allowed_workspaces: None,
            auto_resolve: None,
            backfill_per_minute: DEFAULT_BACKFILL_PER_MINUTE,
            resource_types: None,
        }
    }

    /// Reads the `SENTINEL_…` variables, or the `DUAR_…` ones if only `DUAR_URL` is set. The two
    /// prefixes never mix. A variable that is no setting, or has the other prefix, gets a warning.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the variable that is missing or bad, but never its value. That
    /// includes an `allowed_workspaces` that a slip would lose: one that is blank, misspelt,
    /// under the other prefix, or on the line of another variable.
    pub fn from_env() -> Result<Self> {
        Self::from_vars(env::vars_os())
    }

    /// Like [`from_env`](Self::from_env), from these variables.
    ///
    /// ```
    /// let config = sentinel_auth::Config::from_vars([
    ///     ("SENTINEL_URL", "https://example.com/sentinel"),
    ///     ("SENTINEL_SERVICE_NAME", "docs"),
    ///     ("SENTINEL_SERVICE_KEY", "sk_..."),
    ///     ("SENTINEL_CACHE_TTL", "2m"),
    /// ])?;
    /// assert_eq!(config.cache_ttl.as_secs(), 120);
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    pub fn from_vars(
        vars: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<Self> {
        let sources = Sources {
            fields: Fields::default(),
            variables: Some(Variables::new(vars)),
        };
        sources.read()
    }

    /// Reads a TOML or JSON file, with the variables of [`from_env`](Self::from_env) on top. So
    /// the file can be committed, and `SENTINEL_SERVICE_KEY` stays out of it.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting or the line that is bad.
    ///
    /// ```no_run
    /// # async fn run() -> sentinel_auth::Result<()> {
    /// let config = sentinel_auth::Config::from_file_and_env("sentinel.toml")?;
    /// let sentinel = config.into_builder().connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn from_file_and_env(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_file_and_vars(path, env::vars_os())
    }

    /// Like [`from_file_and_env`](Self::from_file_and_env), with these variables.
    pub fn from_file_and_vars(
        path: impl AsRef<Path>,
        vars: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<Self> {
        let path = path.as_ref();
        let sources = Sources {
            fields: file::read(path)?,
            variables: Some(Variables::new(vars)),
        };

        let in_file = |error: Error| file::error_in(path, error.detail());
        sources.read().map_err(in_file)
    }
}

/// Refuses names that it does not know, so that a misspelt setting is not lost.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let sources = Sources {
            fields: Fields::from_part(deserializer)?,
            variables: None,
        };

        let config = sources.read();
        config.map_err(|error| de::Error::custom(error.detail()))
    }
}

/// Leaves out the URLs, which may not have been checked for passwords yet.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("service_name", &validate::Quoted(&self.service_name))
            .field("retry", &self.retry)
            .field("batching", &self.batching)
            .field("check_by_list", &self.check_by_list)
            .field("max_in_flight", &self.max_in_flight)
            .field("cache_ttl", &self.cache_ttl)
            .field("cache_capacity", &self.cache_capacity)
            .finish_non_exhaustive()
    }
}
