//! Who is allowed.

use sentinel_core::{Action, Grantee, Identity, ResourceAcl, Role, Visibility};

/// The first rule that applies decides. Workspace, role and groups come from the token.
pub(super) fn is_allowed(user: &Identity, resource: Option<&ResourceAcl>, action: Action) -> bool {
    let Some(resource) = resource else {
        return false;
    };
    if resource.workspace_id != user.workspace_id {
        return resource.visibility == Visibility::Public && action == Action::View;
    }
    if resource.owner_id == Some(user.user_id) || user.role.has_full_access() {
        return true;
    }
    let is_open = matches!(
        resource.visibility,
        Visibility::Workspace | Visibility::Public
    );
    if is_open && (action == Action::View || user.role == Role::Editor) {
        return true;
    }
    resource.shares.iter().any(|share| {
        let is_theirs = match share.grantee {
            Grantee::User(id) => id == user.user_id,
            Grantee::Group(id) => user.groups.contains(&id),
            _ => false,
        };
        is_theirs && (action == Action::View || share.permission == Action::Edit)
    })
}
