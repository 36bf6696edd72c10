//! What a write does, and which slot of its resource it sets.

use sentinel_core::{Action, Grantee, Visibility};

/// Two writes with equal effects cannot undo each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Effect {
    /// It names no owner, since a second registration changes nothing. Any user can send one for
    /// any id, and if they waited for each other, that would hold up the owner's `Deregister`.
    Register,
    Deregister,
    Share(Grantee, Action),
    Unshare(Grantee),
    SetVisibility(Visibility),
}

/// A part of a resource that a write replaces whole.
///
/// Slots need no order among them. A share or a visibility is sent to the server's id for the
/// record, which changes with each registration, so it cannot land on a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Slot {
    Existence,
    Grantee(Grantee),
    Visibility,
}

impl Effect {
    pub(super) fn slot(self) -> Slot {
        match self {
            Self::Register | Self::Deregister => Slot::Existence,
            Self::Share(grantee, _) | Self::Unshare(grantee) => Slot::Grantee(grantee),
            Self::SetVisibility(_) => Slot::Visibility,
        }
    }
}
