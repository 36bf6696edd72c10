//! Registering the rows that an application already has.
//!
//! Invariant: every row comes out once, and with `Ok` only if the server has it. So a backfill that
//! has stopped sending still reads its input to the end, and gives each row the reason.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use sentinel_core::{
    __private::{Expiring, never_tried, require_registered_as},
    Error, PermissionClient, ResourceAcl, Result, UserId, Uuid, Visibility, WorkspaceId,
};
use sentinel_http::__private::Purpose;
use serde::Deserialize;
use tokio::{
    task::coop::consume_budget,
    time::{Instant, sleep},
};

use crate::sentinel::Sentinel;

/// How many rows are read ahead. The scheduler decides how many of them are at the server.
const ROWS_UNDER_WAY: usize = 128;

/// How long an outage or a refused key is waited out. Rotating a key takes a minute or two.
const PATIENCE: Duration = Duration::from_secs(5 * 60);
/// A row does not move while its consumer is busy, and that time must not use up its patience.
const MOST_COUNTED_FOR_A_TRY: Duration = Duration::from_secs(10);

const SHORTEST_WAIT: Duration = Duration::from_secs(1);
/// Sentinel always asks for a minute, so rows ask again sooner. The HTTP backend holds most back.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// The first three waits double. All later ones are the longest.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(SHORTEST_WAIT)
    .with_max_times(3);

/// A resource for [`Sentinel::register_many`].
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewResource {
    /// The kind of resource, such as `document`.
    pub resource_type: String,
    /// The application's id for it.
    pub resource_id: Uuid,
    /// The workspace that it lives in.
    pub workspace_id: WorkspaceId,
    /// Its owner. The server takes only a member of that workspace.
    pub owner_id: UserId,
    /// Who may use it without a share.
    pub visibility: Visibility,
    /// The owner to use if the row's own is not a member.
    #[serde(default)]
    pub fallback_owner: Option<UserId>,
}

impl NewResource {
    /// A resource from its fields.
    pub fn new(
        resource_type: impl Into<String>,
        resource_id: Uuid,
        workspace_id: WorkspaceId,
        owner_id: UserId,
        visibility: Visibility,
    ) -> Self {
        Self {
            resource_type: resource_type.into(),
            resource_id,
            workspace_id,
            owner_id,
            visibility,
            fallback_owner: None,
        }
    }

    /// Names the owner to use if the row's own is not a member, as when its author has left.
    ///
    /// That user gets every right to the row, and the server cannot change an owner later. So
    /// choose somebody who may see it anyway, such as an admin of the workspace.
    #[must_use]
    pub fn fallback_owner(self, user: UserId) -> Self {
        Self {
            fallback_owner: Some(user),
            ..self
        }
    }

    /// Whether a record that is already there is this row's.
    fn require_same(&self, acl: ResourceAcl, has_owner_left: bool) -> Result<ResourceAcl> {
        let owner = match acl.owner_id {
            Some(owner) if Some(owner) == self.fallback_owner => owner,
            // The server forgets an owner whose account is deleted.
            None if has_owner_left && acl.workspace_id == self.workspace_id => return Ok(acl),
            _ => self.owner_id,
        };
        require_registered_as(acl, self.workspace_id, owner)
    }
}

impl Sentinel {
    /// Registers any number of resources, and gives each with its result, in any order.
    ///
    /// It reads `resources` lazily, goes as fast as the server and the setting
    /// `backfill_per_minute` allow, and gives way to the calls of users. It works only while the
    /// stream is polled. Running it again is safe: a row that is already registered is a success,
    /// even if its owner has left since, and keeps the visibility and the shares that it has.
    ///
    /// # Errors
    ///
    /// A row fails alone, as [`register_resource`](crate::PermissionBackend::register_resource)
    /// does. One that was already registered in another workspace, or with neither its owner nor its
    /// [`fallback_owner`](NewResource::fallback_owner()), is [`Error::Conflict`].
    ///
    /// A rate limit or an overload is waited out. So is an outage or a refused key, for up to five
    /// minutes. After that, or after [`close`](Self::close), nothing more is sent, and every row
    /// that is left fails with that error. A row that is refused after a lost reply fails with the
    /// error of that reply, which [may have been applied](Error::may_have_been_applied).
    ///
    /// ```
    /// use futures_util::StreamExt;
    /// use sentinel_auth::{NewResource, Uuid, Visibility};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> sentinel_auth::Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let (workspace, owner) = (acme.id(), acme.member("A", sentinel_auth::Role::Editor).id());
    /// # let sentinel = sentinel_auth::Sentinel::in_process(mock).build()?;
    /// let ids = (0..1000).map(Uuid::from_u128);
    /// let rows = ids.map(|id| NewResource::new("document", id, workspace, owner, Visibility::Private));
    ///
    /// let mut results = std::pin::pin!(sentinel.register_many(rows));
    /// while let Some((row, result)) = results.next().await {
    ///     assert_eq!(result?.resource_id, row.resource_id);
    /// }
    /// # Ok(()) }
    /// ```
    pub fn register_many<I: IntoIterator<Item = NewResource>>(
        &self,
        resources: I,
    ) -> impl Stream<Item = (NewResource, Result<ResourceAcl>)> + use<I> {
        let backfill = Arc::new(Backfill {
            backend: self.permissions().clone(),
            per_minute: self.backfill_per_minute(),
            verdicts: AtomicU64::default(),
            key_refusal: Mutex::default(),
            stopped_by: OnceLock::new(),
        });

        stream::iter(resources)
            .map(move |row| backfill.clone().register(row))
            .buffer_unordered(ROWS_UNDER_WAY)
    }
}

struct Backfill {
    backend: PermissionClient,
    per_minute: usize,
    /// How many rows the server has registered or refused. It stands still during an outage.
    verdicts: AtomicU64,
    /// Set while the server refuses our key, with the error of the last try. Until its time is up,
    /// rows get that without a request.
    key_refusal: Mutex<Option<Expiring<Error>>>,
    /// Once this is set, no request is sent.
    stopped_by: OnceLock<Error>,
}

impl Backfill {
    async fn register(self: Arc<Self>, row: NewResource) -> (NewResource, Result<ResourceAcl>) {
        // Rows that fail without a request must still let other tasks run.
        consume_budget().await;

        let mut lost_reply = None;
        let result = match self.retry(&row, &mut lost_reply).await {
            Err(last) if would_hide_a_lost_reply(&last) => Err(lost_reply.unwrap_or(last)),
            result => result,
        };
        (row, result)
    }

    /// Tries until the server gives a verdict, the row's patience ends or the backfill stops.
    async fn retry(
        &self,
        row: &NewResource,
        lost_reply: &mut Option<Error>,
    ) -> Result<ResourceAcl> {
        let mut backoffs = BACKOFF.build();
        let mut outage = Duration::ZERO;
        let mut verdicts_before = None;

        loop {
            if let Some(reason) = self.stopped_by.get() {
                return Err(never_tried(reason.clone()));
            }

            let started = Instant::now();
            let error = match self.try_paced(row).await {
                Err(Error::Closed) => {
                    self.stopped_by.get_or_init(|| Error::Closed);
                    continue;
                }
                Err(error) if is_about_every_row(&error) => error,
                verdict => {
                    self.verdicts.fetch_add(1, Relaxed);
                    return verdict;
                }
            };

            let wait = match error.retry_after() {
                Some(asked) => asked.clamp(SHORTEST_WAIT, LONGEST_WAIT),
                None => backoffs.next().unwrap_or(LONGEST_WAIT),
            };

            if !is_busy(&error) {
                let verdicts = self.verdicts.load(Relaxed);
                let others_got_through = verdicts - *verdicts_before.get_or_insert(verdicts);

                outage += started.elapsed().min(MOST_COUNTED_FOR_A_TRY) + wait;
                if outage > PATIENCE {
                    return Err(self.give_up(error, others_got_through));
                }
            }

            if error.may_have_been_applied() {
                *lost_reply = Some(error);
            }
            sleep(wait).await;
        }
    }

    /// Stops the whole backfill, unless others got through while this row could not.
    fn give_up(&self, error: Error, others_got_through: u64) -> Error {
        // The rows that were under way with this one may have been answered just after it failed.
        if others_got_through < ROWS_UNDER_WAY as u64 {
            self.stopped_by.get_or_init(|| error.clone());
        }
        error
    }

    /// The server limits wrong keys, so a refused key gets one try in each [`LONGEST_WAIT`].
    async fn try_paced(&self, row: &NewResource) -> Result<ResourceAcl> {
        if let Some(refusal) = &mut *self.key_refusal.lock() {
            if Instant::now() < refusal.until {
                return Err(refusal.value.clone());
            }
            refusal.until = Instant::now() + LONGEST_WAIT;
        }

        let per_minute = self.per_minute;
        let purpose = Purpose::Backfill { per_minute };
        let result = purpose.of(self.try_once(row)).await;

        let mut refusal = self.key_refusal.lock();
        match &result {
            Err(error @ Error::ServiceKeyRefused { .. }) => {
                refusal.get_or_insert_with(|| Expiring::new(error.clone(), LONGEST_WAIT));
            }
            // Nothing was sent, so the next row may have this try.
            Err(Error::InvalidInput { status: None, .. } | Error::Config { .. }) => {
                if let Some(refusal) = &mut *refusal {
                    refusal.until = Instant::now();
                }
            }
            Err(error) if !shows_a_good_key(error) => {}
            _ => *refusal = None,
        }

        // The other rows share this try's error, so a busy server costs them no patience.
        if let (Some(refusal), Err(error)) = (&mut *refusal, &result)
            && is_about_every_row(error)
        {
            refusal.value = never_tried(error.clone());
        }
        result
    }

    async fn try_once(&self, row: &NewResource) -> Result<ResourceAcl> {
        let (resource_type, id) = (&row.resource_type, row.resource_id);
        let register = |owner| {
            self.backend.register_resource(
                resource_type,
                id,
                row.workspace_id,
                owner,
                row.visibility,
            )
        };

        let mut outcome = register(row.owner_id).await;
        let has_owner_left = outcome.as_ref().is_err_and(is_about_owner);
        if has_owner_left && let Some(owner) = row.fallback_owner {
            outcome = register(owner).await;
        }

        let refusal = match outcome {
            Err(error) if is_about_owner(&error) || matches!(error, Error::Conflict { .. }) => {
                error
            }
            outcome => return row.require_same(outcome?, has_owner_left),
        };

        // The record may be the row's all the same, with its fallback owner or one who has left.
        match self.backend.get_resource_acl(resource_type, id).await {
            Ok(acl) => row.require_same(acl, has_owner_left),
            Err(Error::NotFound { .. }) => Err(refusal),
            Err(error) => Err(never_tried(error)),
        }
    }
}

/// A refusal would tell the caller that nothing was applied. But a conflict has shown the record, and
/// that it is not this row's.
fn would_hide_a_lost_reply(error: &Error) -> bool {
    !error.may_have_been_applied() && !matches!(error, Error::Conflict { .. })
}

/// The server is there, so the time that this costs is no outage.
fn is_busy(error: &Error) -> bool {
    matches!(error, Error::RateLimited { .. } | Error::Overloaded { .. })
}

/// The server judges a row only once it has accepted the key.
fn shows_a_good_key(error: &Error) -> bool {
    matches!(error.status_code(), Some(400 | 403 | 409 | 422))
}

/// Only the server's words tell this 400 from its others.
fn is_about_owner(error: &Error) -> bool {
    error.status_code() == Some(400) && error.detail().contains("not a member")
}

/// A 500 is the server's answer to this one request, and repeating the request repeats it.
fn is_about_every_row(error: &Error) -> bool {
    error.response_status() > 500 && error.status_code() != Some(500)
}
