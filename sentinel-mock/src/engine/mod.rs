//! The server's behaviour, with no I/O. The in-process backend and the HTTP routes both run on it.

mod directory;
mod records;
mod rules;
mod tokens;

use std::time::{Instant, SystemTime};

use sentinel_core::{Error, Result, Timestamp};
use serde::Serialize;

pub(crate) use directory::{Directory, Profile};
pub(crate) use records::Records;
pub(crate) use tokens::{TokenSpec, Tokens};

/// All that a Sentinel holds.
#[derive(Default)]
pub(crate) struct Engine {
    pub(crate) services: Vec<Service>,
    pub(crate) directory: Directory,
    pub(crate) records: Records,
    pub(crate) tokens: Tokens,
}

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) name: String,
    pub(crate) key: String,
    pub(crate) realm: Option<Realm>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Realm {
    pub(crate) slug: String,
    pub(crate) name: String,
}

impl Service {
    pub(crate) fn standalone(name: &str) -> Self {
        Self {
            name: name.into(),
            key: format!("sk_test_{name}"),
            realm: None,
        }
    }

    pub(crate) fn scope(&self) -> &str {
        self.realm.as_ref().map_or(&self.name, |realm| &realm.slug)
    }
}

/// Refuses a request that names a service outside its key's scope.
pub(crate) fn require_scope(scope: &str, service_name: &str) -> Result<()> {
    if scope == service_name {
        return Ok(());
    }
    Err(Error::forbidden(format!(
        "Service key is not authorized for service '{service_name}'"
    )))
}

/// The wall clock, plus however far a test has moved tokio's paused clock ahead of it.
fn now() -> Timestamp {
    let ahead = tokio::time::Instant::now()
        .into_std()
        .saturating_duration_since(Instant::now());
    Timestamp::try_from(SystemTime::now() + ahead).unwrap_or(Timestamp::MAX)
}
