//! Workspaces, members, roles, resources and tokens for a test.
//!
//! These stand for the admin panel, so they are not recorded as calls and no fault applies.

use std::time::Duration;

use sentinel_core::{
    Grantee, Group, GroupId, ResourceAcl, Role, SignIn, Token, UserId, Uuid, Visibility,
    WorkspaceId, validate,
};

use crate::{
    backend::MockBackend,
    engine::{PROVIDER, Profile, TokenSpec},
};

impl MockBackend {
    /// Adds a workspace.
    pub fn workspace(&self, slug: &str) -> MockWorkspace {
        self.workspace_with_id(slug, Uuid::new_v4())
    }

    /// Like [`workspace`](Self::workspace), with an id of your choosing.
    pub fn workspace_with_id(&self, slug: &str, id: impl Into<WorkspaceId>) -> MockWorkspace {
        let id = id.into();
        self.engine().directory.add_workspace(id, slug);
        MockWorkspace {
            mock: self.clone(),
            id,
        }
    }
}

/// A workspace in a [`MockBackend`].
///
/// As on the real server, a change that takes something from a user revokes all their access
/// tokens, and none of their authz tokens.
#[derive(Clone, Debug)]
pub struct MockWorkspace {
    mock: MockBackend,
    id: WorkspaceId,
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
    pub fn member_with_id(&self, name: &str, role: Role, id: impl Into<UserId>) -> MockUser {
        let id = id.into();
        let email = format!("{}@example.com", name.to_lowercase().replace(' ', "."));
        let profile = Profile {
            name: Some(name.into()),
            email: Some(email),
        };

        self.mock.engine().directory.add_user(id, profile);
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
        let members = members.iter().map(|user| user.id);

        self.mock.engine().directory.add_group(group, members);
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

/// A member of a [`MockWorkspace`].
///
/// # Panics
///
/// Issuing a token panics if they have been removed from the workspace, or if the token would
/// outgrow [`Token::MAX_LEN`], which takes some 150 groups.
#[derive(Clone, Debug)]
pub struct MockUser {
    mock: MockBackend,
    workspace: WorkspaceId,
    id: UserId,
}

impl MockUser {
    /// Their id.
    pub fn id(&self) -> UserId {
        self.id
    }

    /// A new access token, with their present role and groups. It lasts 15 minutes.
    pub fn token(&self) -> Token {
        self.issue(None, None)
    }

    /// A new access token that lasts this long, in whole seconds. Zero gives an expired one.
    pub fn token_expiring_in(&self, lifetime: Duration) -> Token {
        let seconds = lifetime.as_secs().try_into().unwrap_or(i64::MAX);
        self.issue(Some(seconds), None)
    }

    /// A new authz token, bound to this scope. It has no groups and lasts 5 minutes.
    pub fn authz_token(&self, scope: &str) -> Token {
        self.issue(None, Some(scope.into()))
    }

    /// A new token of the mock's identity provider. It lasts an hour.
    pub fn provider_token(&self) -> Token {
        let token = self.mock.engine().issue_provider_token(self.id);
        token.expect("the user's name must fit in a token")
    }

    /// What they sign in with, by `resolve`.
    pub fn sign_in(&self) -> SignIn {
        SignIn::new(PROVIDER, self.provider_token())
    }

    /// The headers of a request of theirs in proxy mode, as names and values.
    pub fn headers(&self) -> Vec<(&'static str, String)> {
        vec![bearer(&self.token())]
    }

    /// The headers of a request of theirs in authz mode, to the mock's service.
    pub fn authz_headers(&self) -> Vec<(&'static str, String)> {
        let authz = self.authz_token(self.mock.own_scope());
        vec![
            bearer(&self.provider_token()),
            ("x-authz-token", authz.expose().into()),
        ]
    }

    /// Registers a new resource as theirs, and gives its id.
    ///
    /// # Panics
    ///
    /// If `register_resource` would fail.
    pub fn resource(&self, resource_type: &str, visibility: Visibility) -> Uuid {
        self.resource_with_id(resource_type, visibility, Uuid::new_v4())
    }

    /// Like [`resource`](Self::resource), with an id of your choosing.
    pub fn resource_with_id(&self, resource_type: &str, visibility: Visibility, id: Uuid) -> Uuid {
        validate::resource_type(resource_type).expect("the resource type must be valid");

        let scope = self.mock.own_scope();
        let acl = ResourceAcl::new(
            scope,
            resource_type,
            id,
            self.workspace,
            self.id,
            visibility,
        );

        let engine = &mut *self.mock.engine();
        let registered = engine.records.register(&engine.directory, acl);
        registered
            .expect("the server must accept the resource")
            .resource_id
    }

    /// Makes the server refuse their tokens of both kinds, and their sign-ins.
    pub fn deactivate(&self) {
        self.mock.engine().directory.set_active(self.id, false);
    }

    /// Undoes [`deactivate`](Self::deactivate).
    pub fn reactivate(&self) {
        self.mock.engine().directory.set_active(self.id, true);
    }

    fn issue(&self, expires_in: Option<i64>, authz_for: Option<String>) -> Token {
        let spec = TokenSpec {
            user: self.id,
            workspace: self.workspace,
            expires_in,
            authz_for,
        };

        let token = self.mock.engine().issue(spec);
        token.expect("the user must be a member whose claims fit in a token")
    }
}

impl From<&MockUser> for Grantee {
    fn from(user: &MockUser) -> Self {
        Self::User(user.id)
    }
}

fn bearer(token: &Token) -> (&'static str, String) {
    ("authorization", format!("Bearer {}", token.expose()))
}
