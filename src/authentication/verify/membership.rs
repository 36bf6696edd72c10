//! Whether this service is still in the realm that it started in.
//!
//! A realm's tokens are verified here and never by the server, so nothing else would notice.
//!
//! Invariant: only the server's own word changes the verdict, so an outage or a 429 does not. While
//! the server answers, no verdict that is used is older than five minutes.

use std::{sync::Arc, time::Duration};

use sentinel_core::{Error, PermissionBackend, Result};
use sentinel_http::{__private::current_scope, HttpBackend};
use tokio::time::Instant;

use crate::refresh::{FetchedValue, RefreshPolicy, Refreshing};

const REFRESH_AGE: Duration = Duration::from_secs(4 * 60);
const STALE_AGE: Duration = Duration::from_secs(4 * 60 + 30);

const POLICY: RefreshPolicy = RefreshPolicy {
    starter_wait: Duration::ZERO,
    pause_after_start: Duration::ZERO,
    pause_after_failure: Duration::from_secs(10),
    outage_memory: Duration::from_secs(40),
};

pub(super) struct RealmMembership {
    http: HttpBackend,
    is_member: Refreshing<bool>,
}

impl RealmMembership {
    pub(super) fn new(http: HttpBackend) -> Self {
        let is_member = Refreshing::new(POLICY, Some(verdict(true, Instant::now())));
        Self { http, is_member }
    }

    pub(super) async fn require(self: &Arc<Self>) -> Result<()> {
        if self
            .is_member
            .wait_briefly_if_due(|| self.clone().ask())
            .await
            == Some(true)
        {
            return Ok(());
        }
        Err(Error::forbidden(
            "This service is no longer in the token's realm",
        ))
    }

    async fn ask(self: Arc<Self>) -> Result<FetchedValue<bool>> {
        let asked_at = Instant::now();
        let ours = self.http.scope().unwrap_or_default();

        let is_member = current_scope(&self.http).await? == ours;
        if !is_member {
            tracing::error!(
                scope = ours,
                "the server no longer has this service in its realm, so that realm's tokens are \
                 refused; put it back, or restart it with `connect()`"
            );
        }
        Ok(verdict(is_member, asked_at))
    }
}

fn verdict(is_member: bool, asked_at: Instant) -> FetchedValue<bool> {
    FetchedValue {
        value: is_member,
        refresh_at: asked_at + REFRESH_AGE,
        stale_at: asked_at + STALE_AGE,
        expires_at: None,
        pause: Duration::ZERO,
    }
}
