//! What is asked. Keys hold every field whole, so they cannot collide.

use std::sync::Arc;

use compact_str::CompactString;
use sentinel_core::{Action, Fingerprint, PermissionCheck, Token, Uuid, WorkspaceId};

/// A question whose answer is yes or no.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct DecisionKey {
    pub(crate) token: Fingerprint,
    pub(crate) about: About,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum About {
    /// `can`, or one item of a `check`.
    Resource {
        /// `None` is the backend's own scope, as it nearly always is. A thin pointer keeps keys
        /// small.
        service: Option<Arc<String>>,
        resource_type: CompactString,
        id: Uuid,
        action: Action,
    },
    /// `check_action`.
    Action {
        name: CompactString,
        workspace: WorkspaceId,
    },
}

/// `accessible`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    pub(crate) family: ListFamily,
    pub(crate) workspace: WorkspaceId,
    pub(crate) limit: Option<u32>,
}

/// The lists that can answer the same checks. They are kept together, so that a check finds them.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListFamily {
    pub(crate) token: Fingerprint,
    pub(crate) resource_type: CompactString,
    pub(crate) action: Action,
}

/// `get_user_actions`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ActionsKey {
    pub(crate) token: Fingerprint,
    pub(crate) workspace: WorkspaceId,
}

impl DecisionKey {
    pub(crate) fn new(token: &Token, about: About) -> Self {
        Self {
            token: token.fingerprint(),
            about,
        }
    }

    pub(crate) fn of_check(token: &Token, check: &PermissionCheck) -> Self {
        let about = About::Resource {
            service: check.service_name.clone().map(Arc::new),
            resource_type: check.resource_type.as_str().into(),
            id: check.resource_id,
            action: check.action,
        };
        Self::new(token, about)
    }
}

impl ListFamily {
    pub(crate) fn new(token: &Token, resource_type: &str, action: Action) -> Self {
        Self {
            token: token.fingerprint(),
            resource_type: resource_type.into(),
            action,
        }
    }
}
