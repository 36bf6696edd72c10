//! What has changed for everyone, and which lists a write can change.
//!
//! A write always voids every decision about its own resource. Lists are dearer to fetch, so
//! [`can_change`] spares those that the write cannot have touched. The server's rules are used here
//! only to spare a list, and never to make an answer. That is why a new row is not added to the kept
//! lists, though this would save many requests.

use std::ops::Not;

use compact_str::CompactString;
use sentinel_core::{
    Action, Fingerprint, Grantee, GroupId, Role, Token, UserId, Uuid, Visibility, WorkspaceId,
};
use serde::{Deserialize, Serialize};

/// What makes answers void for everyone. Instances tell each other of these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Resource {
        resource_type: CompactString,
        id: Uuid,
        write: Write,
        /// The only workspace whose lists are void, if that is known.
        lists_in: Option<WorkspaceId>,
    },
    Token(Fingerprint),
    Everything,
}

/// What a write to one resource did, or was meant to do if its outcome is unknown. It is also the
/// field `write` of a Redis message. A workspace that is `None` is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Write {
    Registered {
        workspace: WorkspaceId,
        owner: Option<UserId>,
        visibility: Visibility,
        /// A new record has none, so this shows that the registration was a repeat.
        #[serde(default, skip_serializing_if = "Not::not")]
        has_shares: bool,
    },
    Deregistered,
    Shared {
        workspace: Option<WorkspaceId>,
        grantee: Grantee,
    },
    Unshared {
        grantee: Grantee,
    },
    VisibilitySet {
        workspace: Option<WorkspaceId>,
        visibility: Visibility,
    },
    /// The server has shown that some access is gone, by finding nothing to change.
    #[serde(rename = "refused")]
    NotFound,
    Unknown,
}

/// Whose lists a write can add its resource to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum AddsTo {
    Workspace(WorkspaceId),
    AnyWorkspace,
}

/// Whose list it is, and what for. `None` is something that their token does not say.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    workspace: WorkspaceId,
    action: Action,
    user: Option<UserId>,
    role: Option<Role>,
    groups: Option<&'a [GroupId]>,
}

impl Write {
    /// `None` for a write that changes no list that lacks its resource.
    pub(super) fn adds_to(self) -> Option<AddsTo> {
        let (workspace, visibility) = match self {
            Self::Registered {
                workspace,
                visibility,
                ..
            } => (Some(workspace), visibility),
            Self::Shared { workspace, .. } => (workspace, Visibility::Private),
            Self::VisibilitySet {
                visibility: Visibility::Private,
                ..
            } => return None,
            Self::VisibilitySet {
                workspace,
                visibility,
            } => (workspace, visibility),
            Self::Deregistered | Self::Unshared { .. } | Self::NotFound => return None,
            Self::Unknown => return Some(AddsTo::AnyWorkspace),
        };

        match (workspace, visibility) {
            (Some(workspace), Visibility::Private | Visibility::Workspace) => {
                Some(AddsTo::Workspace(workspace))
            }
            _ => Some(AddsTo::AnyWorkspace),
        }
    }
}

/// Whether `write` can change the reader's list of its resource's type.
///
/// `is_listed` says whether the list has that resource, and is `None` while the list is still on
/// its way. Whatever is not known counts as changed.
pub(super) fn can_change(write: Write, reader: Reader<'_>, is_listed: Option<bool>) -> bool {
    let can_remove = is_listed != Some(false) && can_take_from(write, reader);
    let can_add = is_listed != Some(true) && can_give_to(write, reader);

    can_remove || can_add
}

fn can_take_from(write: Write, reader: Reader<'_>) -> bool {
    match write {
        // The id may have had another record, whose deregistration we have not seen.
        Write::Registered {
            workspace,
            owner,
            visibility,
            has_shares,
        } => {
            let is_owner = owner.is_some() && owner == reader.user;
            let is_admin = reader.role.is_some_and(Role::has_full_access);
            let is_open = visibility != Visibility::Private
                && (reader.action == Action::View || reader.role == Some(Role::Editor));

            workspace != reader.workspace || !(has_shares || is_owner || is_admin || is_open)
        }
        // A share for viewing takes the place of one for editing.
        Write::Shared { grantee, .. } => reader.action != Action::View && reader.may_be(grantee),
        Write::Unshared { grantee } => reader.may_be(grantee),
        Write::VisibilitySet { .. } | Write::Deregistered | Write::NotFound | Write::Unknown => {
            true
        }
    }
}

fn can_give_to(write: Write, reader: Reader<'_>) -> bool {
    match write.adds_to() {
        None => return false,
        Some(AddsTo::Workspace(workspace)) if workspace != reader.workspace => return false,
        Some(_) => {}
    }

    match write {
        Write::Registered {
            owner, visibility, ..
        } => {
            let may_be_owner = owner.is_none_or(|owner| reader.may_be(Grantee::User(owner)));
            let may_be_admin = reader.role.is_none_or(Role::has_full_access);
            let is_viewers_edit =
                reader.action == Action::Edit && reader.role == Some(Role::Viewer);

            may_be_owner || may_be_admin || (visibility != Visibility::Private && !is_viewers_edit)
        }
        Write::Shared { grantee, .. } => reader.may_be(grantee),
        _ => true,
    }
}

impl<'a> Reader<'a> {
    /// The claims are not verified here, but the server gives a list only for a genuine token.
    pub(super) fn new(token: &'a Token, workspace: WorkspaceId, action: Action) -> Self {
        Self {
            workspace,
            action,
            user: token.unverified_user(),
            role: token.unverified_role(),
            groups: token.unverified_groups(),
        }
    }

    fn may_be(&self, grantee: Grantee) -> bool {
        match grantee {
            Grantee::User(user) => self.user.is_none_or(|own| own == user),
            Grantee::Group(group) => self.groups.is_none_or(|own| own.contains(&group)),
            _ => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use Visibility::{Private, Public, Workspace};

    use super::*;

    #[test]
    fn each_write_changes_just_these_lists() {
        let [one, two] = [1, 2].map(Uuid::from_u128);
        let (here, elsewhere) = (one.into(), two.into());
        let (user, group) = (Grantee::User(one.into()), Grantee::Group(one.into()));
        let groups = [one.into()];
        let member = Reader {
            workspace: here,
            action: Action::View,
            user: Some(two.into()),
            role: Some(Role::Editor),
            groups: Some(&[]),
        };
        let the_user = Reader {
            user: Some(one.into()),
            ..member
        };
        let opaque = Token::new("opaque").unwrap();

        // A capital letter is a list for editing.
        let readers = [
            ('u', the_user),
            (
                'U',
                Reader {
                    action: Action::Edit,
                    ..the_user
                },
            ),
            ('m', member),
            (
                'V',
                Reader {
                    action: Action::Edit,
                    role: Some(Role::Viewer),
                    ..member
                },
            ),
            (
                'g',
                Reader {
                    groups: Some(&groups),
                    ..member
                },
            ),
            (
                'a',
                Reader {
                    role: Some(Role::Admin),
                    ..member
                },
            ),
            (
                'e',
                Reader {
                    workspace: elsewhere,
                    ..the_user
                },
            ),
            ('?', Reader::new(&opaque, here, Action::View)),
        ];
        let registered = |visibility, has_shares| Write::Registered {
            workspace: here,
            owner: Some(one.into()),
            visibility,
            has_shares,
        };
        let shared = |workspace, grantee| Write::Shared { workspace, grantee };
        let set = |workspace, visibility| Write::VisibilitySet {
            workspace,
            visibility,
        };
        let all = "uUmVgae?";

        // The readers whose list changes if it lacks the resource, and if it has it.
        for (write, without, with) in [
            (registered(Private, false), "uUa?", "mVge?"),
            (registered(Private, true), "uUa?", "e"),
            (registered(Workspace, false), "uUmga?", "Ve"),
            (registered(Public, false), "uUmgae?", "Ve"),
            (shared(Some(here), user), "uU?", "U"),
            (shared(None, user), "uUe?", "U"),
            (shared(Some(here), group), "g?", ""),
            (Write::Unshared { grantee: user }, "", "uUe?"),
            (Write::Unshared { grantee: group }, "", "g?"),
            (set(Some(here), Private), "", all),
            (set(Some(here), Workspace), "uUmVga?", all),
            (set(None, Workspace), all, all),
            (set(Some(here), Public), all, all),
            (Write::Deregistered, "", all),
            (Write::NotFound, "", all),
            (Write::Unknown, all, all),
        ] {
            let changed = |is_listed| -> String {
                let changed = readers
                    .iter()
                    .filter(|(_, reader)| can_change(write, *reader, is_listed));
                changed.map(|(name, _)| name).collect()
            };
            let either = all.replace(|name| !without.contains(name) && !with.contains(name), "");

            assert_eq!(changed(Some(false)), without, "{write:?}");
            assert_eq!(changed(Some(true)), with, "{write:?}");
            assert_eq!(changed(None), either, "{write:?}, in flight");
        }
    }
}
