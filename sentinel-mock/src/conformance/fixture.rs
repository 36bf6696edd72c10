//! The people that the suite needs on the server.

use std::{collections::HashMap, time::Duration};

use sentinel_core::{Error, GroupId, Result, Role, SignIn, Token, UserId, Uuid, WorkspaceId};
use serde::Deserialize;

use crate::{backend::MockBackend, engine::PROVIDER, setup::MockUser, version::ServerVersion};

/// The world file that a [`RunningServer`] must hold.
pub const WORLD: &str = include_str!("world.json");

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

/// What the server must hold. For a server other than the mock, see [`RunningServer`].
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
    /// The workspace that has the custom roles of [`WORLD`].
    roles_workspace: WorkspaceId,
    pub(super) editors_sign_in: Option<SignIn>,
    pub(super) viewers_sign_in: Option<SignIn>,
    /// `None` for a server that only its ready line describes.
    pub(super) version: Option<ServerVersion>,
}

impl Fixture {
    /// Adds the people to a mock.
    pub fn on(mock: &MockBackend) -> Self {
        // The cases count members, so they need new workspaces even if these slugs are taken.
        let workspace = mock.workspace_with_id("conformance", Uuid::new_v4());
        let other = mock.workspace_with_id("other", Uuid::new_v4());

        let admin = workspace.member("Test Admin", Role::Admin);
        let author = workspace.member("Test Author", Role::Editor);
        let editor = workspace.member("Test Editor", Role::Editor);
        let viewer = workspace.member("Test Viewer", Role::Viewer);
        let outsider = other.member("Test Outsider", Role::Owner);
        let group = workspace.group("Reviewers", &[&viewer]);

        let analysts = workspace.role("Analysts", &["reports:view", "reports:export"]);
        analysts.assign(&editor);
        workspace.role("Readers", &["reports:view"]).assign(group);

        author.join(mock.organization("authors", "Authors"));
        mock.disable_organization(mock.organization("alumni", "Alumni"));
        let version = mock.engine().version();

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
            roles_workspace: workspace.id(),
            editors_sign_in: Some(editor.sign_in()),
            viewers_sign_in: Some(viewer.sign_in()),
            version: Some(version),
        }
    }

    /// False once the fields were set by hand, for a server that was not told of the roles.
    pub(super) fn has_custom_roles(&self) -> bool {
        self.workspace == self.roles_workspace
    }
}

/// A server that holds [`WORLD`], real or not. Its service is `docs`, with the key `sk_test_docs`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RunningServer {
    /// Its base URL.
    pub url: String,
    /// Its people.
    pub fixture: Fixture,
}

#[derive(Deserialize)]
struct ReadyLine {
    url: String,
    tokens: HashMap<String, String>,
}

impl RunningServer {
    /// Reads the line that `sentinel-mock serve --json` prints: `{"url": …, "tokens": {…}}`.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if it is not such a line, or lacks a token of [`WORLD`].
    pub fn from_ready_line(line: &str) -> Result<Self> {
        // The parser's own message might quote a token.
        let Ok(ready) = serde_json::from_str::<ReadyLine>(line) else {
            return Err(Error::config(
                r#"a ready line must be {"url": …, "tokens": {…}}"#,
            ));
        };

        let token = |name: &str| match ready.tokens.get(name) {
            Some(token) => Token::new(token),
            None => Err(Error::config(format!(
                "the ready line has no token {name:?}; is the world the suite's?"
            ))),
        };
        let person = |name, number| {
            let id = world_id(0xaaaaaaaa, number);
            token(name).map(|token| Person::new(id, token))
        };

        let workspace = world_id(0xbbbbbbbb, 1);
        let sign_in = |name| Some(SignIn::new(PROVIDER, ready.tokens.get(name)?));
        let fixture = Fixture {
            scope: "docs".into(),
            workspace,
            admin: person("admin", 1)?,
            author: person("author", 2)?,
            editor: person("editor", 3)?,
            viewer: person("viewer", 4)?,
            outsider: person("outsider", 5)?,
            group: world_id(0xcccccccc, 1),
            outside_group: world_id(0xcccccccc, 2),
            expired_token: token("expired")?,
            revoked_token: token("revoked")?,
            roles_workspace: workspace,
            editors_sign_in: sign_in("editor-idp"),
            viewers_sign_in: sign_in("viewer-idp"),
            version: None,
        };
        Ok(Self {
            url: ready.url,
            fixture,
        })
    }
}

/// An id as the world file writes them, such as `aaaaaaaa-0000-4000-8000-000000000001`.
fn world_id<T: From<Uuid>>(prefix: u32, number: u8) -> T {
    Uuid::from_fields(prefix, 0, 0x4000, &[0x80, 0, 0, 0, 0, 0, 0, number]).into()
}
