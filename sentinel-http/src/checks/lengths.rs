//! What earlier lists have taught about later ones.
//!
//! No id is remembered here. What is only chooses between two ways to the same answer.

use std::time::Duration;

use cached::Cached;
use parking_lot::Mutex;
use sentinel_core::{
    __private::{Expiring, ExpiringMap},
    Accessible, Action, Role, Token, WorkspaceId,
};

/// Beyond this many facts, the one that was least recently used is forgotten.
const CAPACITY: usize = 8192;
/// After this a list is tried again, since it may have shrunk.
const LIFETIME: Duration = Duration::from_secs(10 * 60);
const FAILURE_LIFETIME: Duration = Duration::from_secs(60);

/// How long lists are.
///
/// The value is zero for the facts that are not a length.
pub(crate) struct ListLengths(Mutex<ExpiringMap<Key, usize>>);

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

/// What to expect of a list. It is judged by others of the same role, whose lists tend to be alike.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// The last list had this many ids, or was cut off there.
    pub(super) length: Option<usize>,
    /// A list with no limit has timed out.
    pub(super) needs_limit: bool,
    /// The last list failed, where a check may work.
    pub(super) is_unavailable: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    fact: Fact,
    workspace: WorkspaceId,
    resource_type: String,
    action: Action,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Fact {
    Length(Option<Role>),
    NeedsLimit(Option<Role>),
    Unavailable(Option<Role>),
}

impl ListLengths {
    /// Remembers what this list shows.
    pub(super) fn learn(&self, of: ListOf<'_>, list: &Accessible) {
        let length = list.resource_ids().len();

        // A list that was cut short, or an admin's empty one, must not hide a longer length.
        let fact = Fact::Length(of.token.unverified_role());
        let is_whole = !list.may_be_truncated() && (length > 0 || !list.has_full_access());
        if is_whole || self.recall(of, fact).is_none_or(|known| length >= known) {
            self.remember(of, fact, length);
        }
    }

    pub(super) fn length(&self, of: ListOf<'_>) -> Option<usize> {
        self.recall(of, Fact::Length(of.token.unverified_role()))
    }

    pub(super) fn outlook(&self, of: ListOf<'_>) -> Outlook {
        let role = of.token.unverified_role();

        Outlook {
            length: self.length(of),
            needs_limit: self.recall(of, Fact::NeedsLimit(role)).is_some(),
            is_unavailable: self.recall(of, Fact::Unavailable(role)).is_some(),
        }
    }

    pub(super) fn note_failure(&self, of: ListOf<'_>) {
        self.remember(of, Fact::Unavailable(of.token.unverified_role()), 0);
    }

    pub(super) fn note_timeout(&self, of: ListOf<'_>, limit: Option<u32>) {
        let role = of.token.unverified_role();
        if limit.is_none() {
            return self.remember(of, Fact::NeedsLimit(role), 0);
        }

        // One timeout of a list that usually comes is more likely load, which checking item by
        // item would make worse. So the first only forgets the length, and the second gives up.
        let known = self
            .0
            .lock()
            .cache_remove(&Key::new(of, Fact::Length(role)));
        if known.is_none() {
            self.note_failure(of);
        }
    }

    fn recall(&self, of: ListOf<'_>, fact: Fact) -> Option<usize> {
        Some(self.0.lock().cache_get(&Key::new(of, fact))?.value)
    }

    fn remember(&self, of: ListOf<'_>, fact: Fact, length: usize) {
        let lifetime = match fact {
            Fact::Unavailable(_) => FAILURE_LIFETIME,
            _ => LIFETIME,
        };

        let length = Expiring::new(length, lifetime);
        self.0.lock().cache_set(Key::new(of, fact), length);
    }
}

impl Key {
    fn new(of: ListOf<'_>, fact: Fact) -> Self {
        Self {
            fact,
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
