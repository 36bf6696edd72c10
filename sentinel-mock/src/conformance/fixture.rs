//! The people that the suite needs on the server.

use std::time::Duration;

use sentinel_core::{GroupId, Role, Token, UserId, WorkspaceId};

use crate::{MockBackend, MockUser};

/// A user and a valid access token of theirs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Person {
    /// The user.
    pub id: UserId,
    /// Their token.
    pub token: Token,
}

impl Person {
    /// A person from their id and token.
    pub fn new(id: UserId, token: Token) -> Self {
        Self { id, token }
    }
}

/// What the server must hold. For a server other than the mock, make one and set every field.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fixture {
    /// The scope of the backend's service key.
    pub scope: String,
    /// A workspace of just the four members below, who joined in that order.
    pub workspace: WorkspaceId,
    /// An admin.
    pub admin: Person,
    /// An editor, who will own the resources.
    pub author: Person,
    /// Another editor.
    pub editor: Person,
    /// A viewer, and the only member whose name or email address contains "viewer".
    pub viewer: Person,
    /// The workspace's only group, whose only member is the viewer.
    pub group: GroupId,
    /// The owner of another workspace.
    pub outsider: Person,
    /// A group of that other workspace.
    pub outside_group: GroupId,
    /// An expired token of the author.
    pub expired_token: Token,
    /// A revoked token of the author.
    pub revoked_token: Token,
}

impl Fixture {
    /// Adds the people to a mock.
    pub fn on(mock: &MockBackend) -> Self {
        let (workspace, other) = (mock.workspace("conformance"), mock.workspace("other"));
        let admin = workspace.member("Test Admin", Role::Admin);
        let author = workspace.member("Test Author", Role::Editor);
        let editor = workspace.member("Test Editor", Role::Editor);
        let viewer = workspace.member("Test Viewer", Role::Viewer);
        let outsider = other.member("Test Outsider", Role::Owner);
        let group = workspace.group("Reviewers", &[&viewer]);
        let revoked_token = author.token();
        mock.revoke(&revoked_token);
        let person = |user: &MockUser| Person::new(user.id(), user.token());
        Self {
            scope: mock.own_scope().into(),
            workspace: workspace.id(),
            admin: person(&admin),
            author: person(&author),
            editor: person(&editor),
            viewer: person(&viewer),
            group,
            outsider: person(&outsider),
            outside_group: other.group("Outsiders", &[&outsider]),
            expired_token: author.token_expiring_in(Duration::ZERO),
            revoked_token,
        }
    }
}
