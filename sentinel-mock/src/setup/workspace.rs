//! A workspace, and its members, groups and custom roles.

use sentinel_core::{Grantee, Group, GroupId, Role, UserId, Uuid, WorkspaceId, validate};

use super::MockUser;
use crate::backend::MockBackend;

/// A workspace in a [`MockBackend`].
///
/// As on the real server, a change that takes something from a user revokes all their access
/// tokens, and none of their authz tokens.
///
/// ```
/// # use sentinel_core::Role;
/// let acme = sentinel_mock::MockBackend::new().workspace("acme");
/// let analyst = acme.member("Analyst", Role::Viewer);
///
/// let finance = acme.group("Finance", &[&analyst]);
/// acme.role("Exporters", &["reports:export"]).assign(finance);
/// ```
#[derive(Clone, Debug)]
pub struct MockWorkspace {
    pub(super) mock: MockBackend,
    pub(super) id: WorkspaceId,
}

impl MockWorkspace {
    /// Its id.
    pub fn id(&self) -> WorkspaceId {
        self.id
    }

    /// Adds a new user as a member. "Test Viewer" gets the address `test.viewer@example.com`.
    pub fn member(&self, name: &str, role: Role) -> MockUser {
        self.member_with_id(name, role, Uuid::new_v4())
    }

    /// Like [`member`](Self::member), with an id of your choosing.
    ///
    /// A user who exists already, as in a world that was loaded, gets this role and keeps their
    /// name, address and organization. `name` then only fills in a name or address that they lack.
    pub fn member_with_id(&self, name: &str, role: Role, id: impl Into<UserId>) -> MockUser {
        let id = id.into();
        let email = format!("{}@example.com", name.to_lowercase().replace(' ', "."));

        let mut engine = self.mock.engine();
        let profile = engine.directory.profile_mut(id);
        profile.name.get_or_insert_with(|| name.into());
        profile.email.get_or_insert(email);
        drop(engine);

        self.set_role(id, role)
    }

    /// Gives a user this role here, adding them if they come from another workspace.
    ///
    /// A change of role revokes their access tokens.
    pub fn admit(&self, user: &MockUser, role: Role) -> MockUser {
        self.set_role(user.id, role)
    }

    /// Removes a member, with their groups, custom roles and shares here. It revokes.
    pub fn remove(&self, user: &MockUser) {
        self.mock.engine().remove_member(self.id, user.id);
    }

    /// Adds a group. As on the real server, only tokens issued **after** this list it.
    pub fn group(&self, name: &str, members: &[&MockUser]) -> GroupId {
        self.group_with_id(name, members, Uuid::new_v4())
    }

    /// Like [`group`](Self::group), with an id of your choosing.
    pub fn group_with_id(
        &self,
        name: &str,
        members: &[&MockUser],
        id: impl Into<GroupId>,
    ) -> GroupId {
        let id = id.into();
        let group = Group::new(id, self.id, name);
        self.mock.engine().directory.add_group(group);

        for user in members {
            self.add_to_group(id, user);
        }
        id
    }

    /// Adds a member to a group. It revokes nothing, and shows in their next token.
    ///
    /// # Panics
    ///
    /// If the workspace has no such group.
    pub fn add_to_group(&self, group: GroupId, user: &MockUser) {
        let added = self
            .mock
            .engine()
            .directory
            .add_to_group(self.id, group, user.id);
        added.expect("the group must be of this workspace");
    }

    /// Takes a member out of a group. It revokes.
    pub fn remove_from_group(&self, group: GroupId, user: &MockUser) {
        self.mock
            .engine()
            .remove_from_group(self.id, group, user.id);
    }

    /// Deletes a group, with its shares and custom roles. It revokes, for all its members.
    pub fn delete_group(&self, group: GroupId) {
        self.mock.engine().delete_group(self.id, group);
    }

    /// Adds a custom role with these actions of the mock's service. They count as registered.
    ///
    /// # Panics
    ///
    /// If an action's name is not valid.
    pub fn role(&self, name: &str, actions: &[&str]) -> MockRole {
        for action in actions {
            validate::action_name(action).expect("a role's actions must be valid");
        }

        let actions = actions.iter().map(ToString::to_string).collect();
        let scope = self.mock.own_scope();
        let number = self.mock.engine().roles.add(self.id, name, scope, actions);
        MockRole {
            mock: self.mock.clone(),
            number,
        }
    }

    fn set_role(&self, id: UserId, role: Role) -> MockUser {
        self.mock.engine().set_role(self.id, id, role);
        MockUser {
            mock: self.mock.clone(),
            workspace: self.id,
            id,
        }
    }
}

/// A custom role in a [`MockWorkspace`]. A change shows at once, whatever the token.
#[derive(Clone, Debug)]
pub struct MockRole {
    mock: MockBackend,
    number: usize,
}

impl MockRole {
    /// Gives the role to a user or a group.
    pub fn assign(&self, holder: impl Into<Grantee>) -> &Self {
        self.mock.engine().roles.assign(self.number, holder.into());
        self
    }

    /// Takes the role from a user or a group.
    pub fn unassign(&self, holder: impl Into<Grantee>) -> &Self {
        self.mock
            .engine()
            .roles
            .unassign(self.number, holder.into());
        self
    }
}
