//! What a write does to its resource, and which writes could undo each other.

use sentinel_core::{Action, ActionDefinition, Grantee, UserId, Visibility, WorkspaceId};

/// What a write does.
#[derive(Debug, PartialEq)]
pub enum Effect {
    /// The first registration of a resource is the one that holds.
    Register(WorkspaceId, UserId, Visibility),
    /// The shares go too.
    Deregister,
    /// It replaces the grantee's share.
    Share(Grantee, Action),
    /// It removes the grantee's share.
    Unshare(Grantee),
    /// It replaces the visibility.
    SetVisibility(Visibility),
    /// It replaces the descriptions of these actions, which belong to no resource.
    DefineActions(Vec<ActionDefinition>),
}

impl Effect {
    /// Whether the order of two writes to one resource matters.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        use Effect::{DefineActions, Register, SetVisibility, Share, Unshare};

        match (self, other) {
            _ if self == other => false,
            (Share(one, _) | Unshare(one), Share(other, _) | Unshare(other)) => one == other,
            (Share(..) | Unshare(_), SetVisibility(_))
            | (SetVisibility(_), Share(..) | Unshare(_)) => false,
            // A registration neither makes a share nor takes one away.
            (Register(..), Unshare(_)) | (Unshare(_), Register(..)) => false,
            (DefineActions(ours), DefineActions(theirs)) => ours.iter().any(|one| {
                theirs
                    .iter()
                    .any(|other| one.action == other.action && one != other)
            }),
            _ => true,
        }
    }

    /// Whether it is one of the writes that take access away, for which a `Caller` checks the user.
    pub(super) fn is_revocation(&self) -> bool {
        matches!(
            self,
            Self::Deregister | Self::Unshare(_) | Self::SetVisibility(_)
        )
    }
}
