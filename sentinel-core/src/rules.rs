//! Who is allowed, and why: the server's rules, for the mock and for explanations.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Action, Grantee, GroupId, Identity, ResourceAcl, Role, Share, Visibility};

/// The rule that decides whether a user may do something to a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Rule {
    /// Denies: the resource is not registered.
    NotRegistered,
    /// Denies: the resource is in another workspace than the token's.
    OtherWorkspace,
    /// Allows: the user owns the resource.
    Owner,
    /// Allows: the user is an admin or owner of the workspace.
    WorkspaceRole(Role),
    /// Allows: the resource has this visibility.
    Visibility(Visibility),
    /// Allows: the resource is shared with the user, or with this group of theirs.
    Share(Grantee),
    /// Denies an edit: the share with the user, or with this group of theirs, is only `view`.
    ViewOnlyShare(Grantee),
    /// Denies: the share with this group of theirs would allow it, but before Sentinel 1.5.1 an
    /// authz token has no groups.
    UnusableGroupShare(GroupId),
    /// Denies: nothing else applies.
    NoGrant,
}

impl Rule {
    /// The first rule that applies. Workspace, role and groups come from the token.
    ///
    /// This is never [`UnusableGroupShare`](Self::UnusableGroupShare), which takes the directory.
    pub fn deciding(user: &Identity, resource: Option<&ResourceAcl>, action: Action) -> Self {
        let Some(resource) = resource else {
            return Self::NotRegistered;
        };
        let is_view = action == Action::View;

        if resource.workspace_id != user.workspace_id {
            if resource.visibility == Visibility::Public && is_view {
                return Self::Visibility(Visibility::Public);
            }
            return Self::OtherWorkspace;
        }

        if resource.owner_id == Some(user.user_id) {
            return Self::Owner;
        }

        if user.role.has_full_access() {
            return Self::WorkspaceRole(user.role);
        }

        if resource.visibility != Visibility::Private && (is_view || user.role == Role::Editor) {
            return Self::Visibility(resource.visibility);
        }

        Self::of_shares(user, &resource.shares, action)
    }

    /// Whether the rule allows, and does not deny.
    #[must_use]
    pub fn allows(self) -> bool {
        matches!(
            self,
            Self::Owner | Self::WorkspaceRole(_) | Self::Visibility(_) | Self::Share(_)
        )
    }

    /// As on the server, the user's own share comes before those of their groups.
    fn of_shares(user: &Identity, shares: &[Share], action: Action) -> Self {
        let own = shares
            .iter()
            .filter(|share| share.grantee == Grantee::User(user.user_id));
        let of_groups = shares.iter().filter(
            |share| matches!(share.grantee, Grantee::Group(group) if user.groups.contains(&group)),
        );

        let mut too_weak = None;
        for share in own.chain(of_groups) {
            if action == Action::View || share.permission == Action::Edit {
                return Self::Share(share.grantee);
            }
            too_weak.get_or_insert(share.grantee);
        }

        too_weak.map_or(Self::NoGrant, Self::ViewOnlyShare)
    }
}

/// A clause that can follow "because".
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whom = |grantee: &Grantee| match grantee {
            Grantee::User(_) => "the user".to_owned(),
            Grantee::Group(group) => format!("the user's group {group}"),
        };

        match self {
            Self::NotRegistered => write!(f, "the resource is not registered"),
            Self::OtherWorkspace => write!(f, "the resource is in another workspace"),
            Self::Owner => write!(f, "the user owns the resource"),
            Self::WorkspaceRole(role) => write!(f, "the user's workspace role is {role}"),
            Self::Visibility(visibility) => write!(f, "the resource's visibility is {visibility}"),
            Self::Share(grantee) => write!(f, "the resource is shared with {}", whom(grantee)),
            Self::ViewOnlyShare(grantee) => {
                write!(f, "the share with {} is only for viewing", whom(grantee))
            }
            Self::UnusableGroupShare(group) => write!(
                f,
                "an authz token cannot use the share with the user's group {group}"
            ),
            Self::NoGrant => write!(f, "no ownership, role, visibility or share grants it"),
        }
    }
}
