//! One `tracing` event for each decision. It holds ids, and never a token, a name or an address.

use sentinel_core::{Action, Identity, Role, Uuid};

/// The `tracing` target of the decision log. Denials are `INFO`, and the rest is `DEBUG`.
pub const DECISION_LOG_TARGET: &str = "sentinel_auth::decision";

/// An event's level must be a constant, so each outcome needs a call of its own.
macro_rules! decision {
    ($user:expr, $allowed:expr, $($fields:tt)*) => {
        if $allowed {
            event!(DEBUG, $user, $($fields)* outcome = "allowed")
        } else {
            event!(INFO, $user, $($fields)* outcome = "denied")
        }
    };
}

macro_rules! event {
    ($level:ident, $user:expr, $($fields:tt)*) => {
        tracing::event!(
            target: DECISION_LOG_TARGET,
            tracing::Level::$level,
            user = %$user.user_id,
            workspace = %$user.workspace_id,
            $($fields)*
        )
    };
}

/// `action` is `view`, `edit` or `manage`.
pub(crate) fn resource(
    user: &Identity,
    resource_type: &str,
    id: Uuid,
    action: &str,
    allowed: bool,
) {
    decision!(user, allowed, resource_type, resource_id = %id, action,);
}

pub(crate) fn custom_action(user: &Identity, action: &str, allowed: bool) {
    decision!(user, allowed, action,);
}

pub(crate) fn role(user: &Identity, required: Role, allowed: bool) {
    decision!(user, allowed, required_role = required.as_str(),);
}

pub(crate) fn workspace_not_allowed(user: &Identity) {
    event!(
        INFO,
        user,
        setting = "allowed_workspaces",
        outcome = "denied"
    );
}

/// Many decisions at once. Leaving rows out is routine, so it is not logged as a denial.
pub(crate) fn rows(
    user: &Identity,
    resource_type: &str,
    action: Action,
    allowed: usize,
    denied: usize,
) {
    let action = action.as_str();
    event!(
        DEBUG,
        user,
        resource_type,
        action,
        allowed,
        denied,
        outcome = "filtered"
    );
}

pub(crate) fn list(
    user: &Identity,
    resource_type: &str,
    action: Action,
    allowed: usize,
    full_access: bool,
) {
    let action = action.as_str();
    event!(
        DEBUG,
        user,
        resource_type,
        action,
        allowed,
        full_access,
        outcome = "listed"
    );
}
