//! Workspaces, members and tokens for a test.

use std::time::Duration;

use sentinel_core::{Group, GroupId, Role, Token, UserId, Uuid, WorkspaceId};

use crate::{
    MockBackend,
    engine::{Profile, TokenSpec},
};

impl MockBackend {
    /// Adds a workspace.
    pub fn workspace(&self, slug: &str) -> MockWorkspace {
        let id = Uuid::new_v4().into();
        self.engine().directory.add_workspace(id, slug);
        MockWorkspace {
            mock: self.clone(),
            id,
        }
    }
}

/// A workspace in a [`MockBackend`].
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
        let id = Uuid::new_v4().into();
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
    /// As on the real server, tokens issued earlier keep the old role.
    pub fn admit(&self, user: &MockUser, role: Role) -> MockUser {
        self.set_role(user.id, role)
    }

    /// Adds a group. As on the real server, only tokens issued **after** this list it.
    pub fn group(&self, name: &str, members: &[&MockUser]) -> GroupId {
        let id = Uuid::new_v4().into();
        let members = members.iter().map(|user| user.id);
        self.mock
            .engine()
            .directory
            .add_group(Group::new(id, self.id, name), members);
        id
    }

    fn set_role(&self, id: UserId, role: Role) -> MockUser {
        self.mock.engine().directory.set_role(self.id, id, role);
        MockUser {
            workspace: self.clone(),
            id,
        }
    }
}

/// A member of a [`MockWorkspace`].
///
/// # Panics
///
/// Issuing a token panics if it would outgrow [`Token::MAX_LEN`], which takes some 150 groups.
#[derive(Clone, Debug)]
pub struct MockUser {
    workspace: MockWorkspace,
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
        self.issue(
            Some(lifetime.as_secs().try_into().unwrap_or(i64::MAX)),
            None,
        )
    }

    /// A new authz token, bound to this scope. It has no groups and lasts 5 minutes.
    pub fn authz_token(&self, scope: &str) -> Token {
        self.issue(None, Some(scope.into()))
    }

    fn issue(&self, expires_in: Option<i64>, authz_for: Option<String>) -> Token {
        let (user, workspace) = (self.id, self.workspace.id);
        let engine = &mut *self.workspace.mock.engine();
        let role = engine
            .directory
            .role(workspace, user)
            .expect("members are never removed");
        let spec = TokenSpec {
            user,
            workspace,
            role,
            expires_in,
            authz_for,
        };
        engine
            .tokens
            .issue(&engine.directory, spec)
            .expect("the user's claims must fit in a token")
    }
}
