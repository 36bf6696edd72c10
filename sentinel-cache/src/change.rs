//! What can change, and which answers that bears on.
//!
//! A write always voids every decision about its own resource. Lists are dearer to fetch, so
//! [`can_change`] spares those that the write cannot have touched. The server's rules are used here
//! only to spare a list, and never to make an answer.

use compact_str::CompactString;
use sentinel_core::{
    Accessible, Fingerprint, Grantee, GroupId, Role, Token, UserId, Uuid, Visibility, WorkspaceId,
};
use serde::{Deserialize, Serialize};

/// A reason to drop answers, from this instance or from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Resource {
        resource_type: CompactString,
        id: Uuid,
        write: Write,
    },
    Token(Fingerprint),
    Everything,
}

/// What is known about a write to one resource. It is also the field `write` of a Redis message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Write {
    Registered {
        workspace: WorkspaceId,
        owner: Option<UserId>,
        visibility: Visibility,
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
        workspace: WorkspaceId,
        visibility: Visibility,
    },
    /// The server refused it, perhaps because the same had already been done elsewhere.
    Refused,
    Unknown,
}

/// Whose list it is. `None` is something that their token does not say.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    workspace: WorkspaceId,
    user: Option<UserId>,
    role: Option<Role>,
    groups: Option<&'a [GroupId]>,
}

/// Whether `write` to the resource `id` can change the reader's list of that resource's type.
///
/// `list` is `None` while the list is still on its way. Whatever is not known counts as changed.
pub(crate) fn can_change(
    write: Write,
    id: Uuid,
    reader: Reader<'_>,
    list: Option<&Accessible>,
) -> bool {
    // A write that can only take access away changes no list that lacks the resource.
    let may_be_listed = list.is_none_or(|list| list.is_listed(id));
    let is_opened_to_reader = |workspace, visibility| match visibility {
        Visibility::Private => false,
        Visibility::Workspace => workspace == reader.workspace,
        _ => true,
    };

    match write {
        Write::Registered {
            workspace,
            owner,
            visibility,
        } => {
            let may_be_owner = owner.is_none_or(|owner| reader.may_be(Grantee::User(owner)));
            let may_be_admin = reader.role.is_none_or(Role::has_full_access);
            let may_manage = workspace == reader.workspace && (may_be_owner || may_be_admin);

            may_manage || is_opened_to_reader(workspace, visibility)
        }
        Write::Shared { workspace, grantee } => {
            workspace.is_none_or(|workspace| workspace == reader.workspace)
                && reader.may_be(grantee)
        }
        Write::Unshared { grantee } => may_be_listed && reader.may_be(grantee),
        Write::VisibilitySet {
            workspace,
            visibility,
        } => may_be_listed || is_opened_to_reader(workspace, visibility),
        Write::Deregistered | Write::Refused => may_be_listed,
        Write::Unknown => true,
    }
}

impl<'a> Reader<'a> {
    /// The claims are not verified here, but the server gives a list only for a genuine token.
    pub(crate) fn new(token: &'a Token, workspace: WorkspaceId) -> Self {
        Self {
            workspace,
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
            user: Some(two.into()),
            role: Some(Role::Editor),
            groups: Some(&[]),
        };
        let the_user = Reader {
            user: Some(one.into()),
            ..member
        };
        let opaque = Token::new("opaque").unwrap();
        let readers = [
            ('u', the_user),
            ('m', member),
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
            ('?', Reader::new(&opaque, here)),
        ];
        let registered = |visibility| Write::Registered {
            workspace: here,
            owner: Some(one.into()),
            visibility,
        };
        let shared = |workspace, grantee| Write::Shared { workspace, grantee };
        let set = |visibility| Write::VisibilitySet {
            workspace: here,
            visibility,
        };

        // The readers whose list changes if it lacks the resource, and if it has it.
        for (write, without, with) in [
            (registered(Private), "ua?", "ua?"),
            (registered(Workspace), "umga?", "umga?"),
            (registered(Public), "umgae?", "umgae?"),
            (shared(Some(here), user), "u?", "u?"),
            (shared(None, user), "ue?", "ue?"),
            (shared(Some(here), group), "g?", "g?"),
            (Write::Unshared { grantee: user }, "", "ue?"),
            (Write::Unshared { grantee: group }, "", "g?"),
            (set(Private), "", "umgae?"),
            (set(Workspace), "umga?", "umgae?"),
            (set(Public), "umgae?", "umgae?"),
            (Write::Deregistered, "", "umgae?"),
            (Write::Refused, "", "umgae?"),
            (Write::Unknown, "umgae?", "umgae?"),
        ] {
            let changed = |list: Option<Accessible>| -> String {
                let is_changed = |reader| can_change(write, one, reader, list.as_ref());
                let changed = readers.iter().filter(|(_, reader)| is_changed(*reader));
                changed.map(|(name, _)| name).collect()
            };
            let list_of = |id| Some(Accessible::new([id], false, None));

            assert_eq!(changed(list_of(two)), without, "{write:?}");
            assert_eq!(changed(list_of(one)), with, "{write:?}");
            assert_eq!(changed(None), with, "{write:?}, in flight");
        }
    }
}
