//! A service that calls with no user.

use std::{fmt, sync::Arc, time::SystemTime};

use sentinel_core::{__private::has_expired, ServiceIdentity};

use crate::stack::Stack;

/// A verified service of this one's realm. With the feature `axum` it is an extractor.
///
/// It comes from a machine token, which names no user and **cannot be revoked**. Such a token never
/// gives a [`Caller`](crate::Caller), and a user's token never gives a `ServiceCaller`.
///
/// ```
/// # use sentinel_auth::*;
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let mock = sentinel_mock::MockBackend::new();
/// let jobs = Sentinel::in_process(mock.for_service_in_realm("jobs", "suite")?).build()?;
/// let search = Sentinel::in_process(mock.for_service_in_realm("search", "suite")?).build()?;
///
/// let token = jobs.machine_token().await?;
/// let service = search.service_caller(&token).await?;
/// assert_eq!(service.name(), "jobs");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct ServiceCaller {
    pub(crate) identity: ServiceIdentity,
    /// Tells which client verified it.
    #[cfg_attr(
        not(feature = "tower"),
        expect(dead_code, reason = "only the layer asks")
    )]
    pub(crate) stack: Arc<Stack>,
}

impl ServiceCaller {
    /// The calling service's name. The server takes it from that service's key.
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    /// Whether its token allows `action`, and has not expired. It makes no request.
    ///
    /// Today's servers give every machine token all actions, so tell services apart by
    /// [`name`](Self::name).
    #[must_use]
    pub fn can(&self, action: &str) -> bool {
        let is_held = |held: &String| held == "*" || held == action;

        !has_expired(self.expires_at()) && self.identity.actions.iter().any(is_held)
    }

    /// When its token ends.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.identity.expires_at
    }
}

impl fmt::Debug for ServiceCaller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceCaller")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
