//! What is asked. Keys hold every field whole or as a cryptographic hash, so they do not collide.

use std::sync::Arc;

use sentinel_core::{Action, Fingerprint, PermissionCheck, Token, Uuid, WorkspaceId};

use crate::name::Name;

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
        resource_type: Name,
        id: Uuid,
        action: Action,
    },
    /// `check_action`.
    Action { name: Name, workspace: WorkspaceId },
}

/// `accessible`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListKey {
    pub(crate) family: ListFamily,
    pub(crate) workspace: WorkspaceId,
    pub(crate) action: Action,
    pub(crate) limit: Option<u32>,
}

/// One token's lists of one type. They are kept together, so that a check finds them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ListFamily {
    pub(crate) token: Fingerprint,
    pub(crate) resource_type: Name,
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
