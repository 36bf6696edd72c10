//! Every setting, by the name that users give it.

use std::{collections::BTreeSet, path::PathBuf, time::Duration};

use sentinel_core::{Error, Result, WorkspaceId};
use serde::{Deserialize, Serialize};

use super::{
    Config, IdentityProvider,
    rules::{Label, check_server, check_settings},
};

/// What was given. Users keep these in files and deployments, so a name is never changed or removed.
///
/// It holds the key as plain text, so it has no `Debug`, and only the empty one is serialized.
#[derive(Default, PartialEq, Deserialize, Serialize)]
pub(super) struct Settings {
    url: Option<String>,
    service_name: Option<String>,
    service_key: Option<String>,
    service_key_file: Option<PathBuf>,
    directory_url: Option<String>,
    ca_file: Option<PathBuf>,

    timeout: Option<Duration>,
    deadline: Option<Duration>,
    retries: Option<u32>,
    backoff: Option<Duration>,
    batching: Option<bool>,
    check_by_list: Option<bool>,
    max_in_flight: Option<usize>,
    backfill_per_minute: Option<usize>,

    cache_ttl: Option<Duration>,
    cache_capacity: Option<usize>,
    cache_settle_time: Option<Duration>,
    redis_url: Option<String>,
    redis_ca_file: Option<PathBuf>,

    issuer: Option<String>,
    idp_jwks_url: Option<String>,
    idp_audience: Option<List<String>>,
    idp_issuer: Option<List<String>>,
    allowed_workspaces: Option<List<Workspace>>,
    resource_types: Option<List<String>>,
    auto_resolve: Option<String>,
}

impl Settings {
    pub(super) fn names() -> Vec<String> {
        let empty = serde_json::json!(Self::default());
        let fields = empty.as_object().expect("a struct is an object");

        fields.keys().cloned().collect()
    }

    pub(super) fn into_config(self, label: Label<'_>) -> Result<Config> {
        let missing = |name| Error::config(format!("{} is not set", label(name)));
        let url = self.url.ok_or_else(|| missing("url"))?;
        let service_name = self.service_name.ok_or_else(|| missing("service_name"))?;
        if self.service_key.is_none() && self.service_key_file.is_none() {
            return Err(missing("service_key"));
        }

        let identity_provider = match (self.idp_jwks_url, self.idp_audience, self.idp_issuer) {
            (None, None, None) => None,
            (Some(jwks_url), Some(List(mut audiences)), Some(List(mut issuers))) => {
                Some(IdentityProvider {
                    jwks_url,
                    audience: audiences.remove(0),
                    issuer: issuers.remove(0),
                    other_audiences: audiences,
                    other_issuers: issuers,
                })
            }
            _ => {
                let labels = ["idp_jwks_url", "idp_audience", "idp_issuer"].map(label);
                let detail = format!("authz mode needs all of {}", labels.join(", "));
                return Err(Error::config(detail));
            }
        };

        let default = Config::new(url, service_name, self.service_key.unwrap_or_default());
        let retry = (default.retry)
            .timeout(self.timeout.unwrap_or(default.retry.timeout))
            .deadline(self.deadline.unwrap_or(default.retry.deadline))
            .retries(self.retries.unwrap_or(default.retry.retries))
            .backoff(self.backoff.unwrap_or(default.retry.backoff));
        let ids = |list: List<Workspace>| list.0.iter().map(|workspace| workspace.0).collect();

        let config = Config {
            service_key_file: self.service_key_file,
            directory_url: self.directory_url,
            ca_file: self.ca_file,
            retry,
            batching: self.batching.unwrap_or(default.batching),
            check_by_list: self.check_by_list.unwrap_or(default.check_by_list),
            max_in_flight: self.max_in_flight.unwrap_or(default.max_in_flight),
            backfill_per_minute: (self.backfill_per_minute).unwrap_or(default.backfill_per_minute),
            cache_ttl: self.cache_ttl.unwrap_or(default.cache_ttl),
            cache_capacity: self.cache_capacity.unwrap_or(default.cache_capacity),
            cache_settle_time: self.cache_settle_time.unwrap_or(default.cache_settle_time),
            redis_url: self.redis_url.map(Into::into),
            redis_ca_file: self.redis_ca_file,
            issuer: self.issuer,
            identity_provider,
            allowed_workspaces: self.allowed_workspaces.map(ids),
            resource_types: self.resource_types.map(|list| list.0),
            auto_resolve: self.auto_resolve,
            ..default
        };

        check_server(&config, label)?;
        check_settings(&config, label)?;
        Ok(config)
    }
}

/// It is never empty.
#[derive(Deserialize, Serialize)]
#[serde(transparent)]
struct List<T>(Vec<T>);

/// The order of the items means nothing.
impl<T: Ord> PartialEq for List<T> {
    fn eq(&self, other: &Self) -> bool {
        BTreeSet::from_iter(&self.0) == BTreeSet::from_iter(&other.0)
    }
}

/// An id whose error does not repeat the text.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "String")]
struct Workspace(WorkspaceId);

impl TryFrom<String> for Workspace {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let id = text.parse().map_err(|_| "must be a list of UUIDs")?;
        Ok(Self(id))
    }
}
