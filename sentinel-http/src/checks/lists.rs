//! The route `accessible`, and what earlier lists have taught about later ones.
//!
//! No id is remembered here. What is remembered only chooses between two ways to the same answer.

use std::time::Duration;

use cached::Cached;
use parking_lot::Mutex;
use sentinel_core::{
    __private::{Expiring, ExpiringMap},
    Accessible, Action, Result, Role, Token, Uuid, WorkspaceId,
};
use serde::{Deserialize, Serialize};

use crate::{
    call::Call,
    request::{Route, cost::Cost},
};

/// What a list of unknown length is taken to hold, for its cost.
const TYPICAL_LENGTH: usize = 500;

/// Beyond this many facts, the one that was least recently used is forgotten.
const CAPACITY: usize = 8192;
/// After this a list is tried again, since it may have shrunk.
const LIFETIME: Duration = Duration::from_secs(10 * 60);
const FAILURE_LIFETIME: Duration = Duration::from_secs(60);

/// Which list is meant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ListOf<'a> {
    /// Whose it is.
    pub(crate) token: &'a Token,
    /// The token's workspace.
    pub(crate) workspace: WorkspaceId,
    /// The type of the resources in it.
    pub(crate) resource_type: &'a str,
    /// What the user may do to them.
    pub(crate) action: Action,
}

pub(crate) struct ListRequest<'a> {
    pub(crate) of: ListOf<'a>,
    pub(crate) limit: Option<u32>,
    /// False where the caller has another way to its answer, and needs the time for that.
    pub(crate) retries_timeouts: bool,
}

#[derive(Serialize)]
struct ListBody<'a> {
    service_name: &'a str,
    resource_type: &'a str,
    action: Action,
    workspace_id: WorkspaceId,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<u32>,
}

#[derive(Deserialize)]
struct ListReply {
    resource_ids: Vec<Uuid>,
    has_full_access: bool,
}

impl ListRequest<'_> {
    /// Fetches the list, and remembers how long it was.
    pub(crate) async fn fetch(&self, lengths: &ListLengths, call: &Call<'_>) -> Result<Accessible> {
        let body = ListBody {
            service_name: &call.deployment.scope,
            resource_type: self.of.resource_type,
            action: self.of.action,
            workspace_id: self.of.workspace,
            limit: self.limit,
        };
        let length = lengths.length(self.of).unwrap_or(TYPICAL_LENGTH);

        let mut request = call
            .deployment
            .request(Route::Accessible, &[])
            .token(self.of.token)
            .json(&body)
            .cost(Cost::of_list(length));
        request.retries_timeouts = self.retries_timeouts;

        let reply: ListReply = call.fetch(request).await?;
        let list = Accessible::new(reply.resource_ids, reply.has_full_access, self.limit);

        lengths.learn(self.of, &list);
        Ok(list)
    }
}

/// How long lists are.
///
/// The value is zero for the facts that are not a length.
pub(crate) struct ListLengths(Mutex<ExpiringMap<FactKey, usize>>);

/// What to expect of a list. It is judged by others of the same role, whose lists tend to be alike.
#[derive(Clone, Copy)]
pub(super) struct Estimate {
    /// The last list had this many ids, or was cut off there.
    pub(super) length: Option<usize>,
    /// A list with no limit has timed out.
    pub(super) needs_limit: bool,
    /// The last list failed, where a check may work.
    pub(super) is_unavailable: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct FactKey {
    fact: Fact,
    role: Option<Role>,
    workspace: WorkspaceId,
    resource_type: String,
    action: Action,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Fact {
    Length,
    NeedsLimit,
    Unavailable,
}

impl ListLengths {
    /// Remembers what this list shows.
    fn learn(&self, of: ListOf<'_>, list: &Accessible) {
        let length = list.resource_ids().len();

        // A list that was cut short, or an admin's empty one, must not hide a longer length.
        let is_whole = !list.may_be_truncated() && (length > 0 || !list.has_full_access());
        if is_whole || self.length(of).is_none_or(|known| length >= known) {
            self.remember(of, Fact::Length, length);
        }
    }

    fn length(&self, of: ListOf<'_>) -> Option<usize> {
        self.recall(of, Fact::Length)
    }

    pub(super) fn estimate(&self, of: ListOf<'_>) -> Estimate {
        Estimate {
            length: self.length(of),
            needs_limit: self.recall(of, Fact::NeedsLimit).is_some(),
            is_unavailable: self.recall(of, Fact::Unavailable).is_some(),
        }
    }

    pub(super) fn note_failure(&self, of: ListOf<'_>) {
        self.remember(of, Fact::Unavailable, 0);
    }

    pub(super) fn note_timeout(&self, of: ListOf<'_>, limit: Option<u32>) {
        if limit.is_none() {
            return self.remember(of, Fact::NeedsLimit, 0);
        }

        // One timeout of a list that usually comes is more likely load, which checking item by
        // item would make worse. So the first only forgets the length, and the second gives up.
        let known = self.0.lock().cache_remove(&FactKey::new(of, Fact::Length));
        if known.is_none() {
            self.note_failure(of);
        }
    }

    fn recall(&self, of: ListOf<'_>, fact: Fact) -> Option<usize> {
        Some(self.0.lock().cache_get(&FactKey::new(of, fact))?.value)
    }

    fn remember(&self, of: ListOf<'_>, fact: Fact, length: usize) {
        let lifetime = match fact {
            Fact::Unavailable => FAILURE_LIFETIME,
            _ => LIFETIME,
        };

        let length = Expiring::new(length, lifetime);
        self.0.lock().cache_set(FactKey::new(of, fact), length);
    }
}

impl FactKey {
    fn new(of: ListOf<'_>, fact: Fact) -> Self {
        Self {
            fact,
            role: of.token.unverified_role(),
            workspace: of.workspace,
            resource_type: of.resource_type.into(),
            action: of.action,
        }
    }
}

impl Default for ListLengths {
    fn default() -> Self {
        Self(Mutex::new(ExpiringMap::new(CAPACITY)))
    }
}
