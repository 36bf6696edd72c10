//! A member, and their tokens and resources.

use std::time::Duration;

use sentinel_core::{
    Grantee, Identity, OrganizationId, ResourceAcl, SignIn, Token, UserId, Uuid, Visibility,
    WorkspaceId, validate,
};

use crate::{backend::MockBackend, engine::PROVIDER};

/// A member of a [`MockWorkspace`](crate::MockWorkspace).
///
/// ```
/// # use sentinel_core::{Role, Visibility};
/// let mock = sentinel_mock::MockBackend::new();
/// let author = mock.workspace("acme").member("Author", Role::Editor);
///
/// let document = author.resource("document", Visibility::Private);
/// let headers = author.headers(); // for a request to your service
/// assert_eq!(headers[0].0, "authorization");
/// ```
///
/// # Panics
///
/// Issuing a token panics if they have been removed from the workspace, or if the token would
/// outgrow [`Token::MAX_LEN`], which takes some 140 groups.
#[derive(Clone, Debug)]
pub struct MockUser {
    pub(super) mock: MockBackend,
    pub(super) workspace: WorkspaceId,
    pub(super) id: UserId,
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

    /// Who they are, with a new access token, for code that takes an `Identity` and no `Caller`.
    ///
    /// ```
    /// # use sentinel_core::Role;
    /// let editor = sentinel_mock::MockBackend::new().workspace("acme").member("Editor", Role::Editor);
    ///
    /// let identity = editor.identity();
    /// assert_eq!((identity.user_id, identity.role), (editor.id(), Role::Editor));
    /// ```
    ///
    /// # Panics
    ///
    /// If they have been removed from the workspace.
    pub fn identity(&self) -> Identity {
        let token = self.token();
        let engine = self.mock.engine();

        let claims = engine.tokens.verify(&token);
        let identity = claims.and_then(|claims| claims.identity(self.mock.own_scope(), &token));
        identity.expect("a new access token is valid")
    }

    /// A new access token that lasts this long, in whole seconds. Zero gives an expired one.
    pub fn token_expiring_in(&self, lifetime: Duration) -> Token {
        let seconds = lifetime.as_secs().try_into().unwrap_or(i64::MAX);
        self.issue(Some(seconds), None)
    }

    /// A new authz token, bound to this scope. It lasts 5 minutes, and as 2.2 it lists their groups.
    pub fn authz_token(&self, scope: &str) -> Token {
        self.issue(None, Some(scope))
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

    /// Puts them in an organization, which shows in their next token. Until then they are in none,
    /// or after a sign-in in the public one.
    ///
    /// # Panics
    ///
    /// If there is no such organization.
    pub fn join(&self, organization: OrganizationId) {
        let mut engine = self.mock.engine();
        let exists = engine.organizations.get(organization).is_some();
        assert!(exists, "the organization must exist");

        engine.directory.profile_mut(self.id).organization = Some(organization);
    }

    /// Makes the server refuse their tokens of both kinds, and their sign-ins.
    pub fn deactivate(&self) {
        let mut engine = self.mock.engine();
        engine.directory.profile_mut(self.id).is_deactivated = true;
    }

    /// Undoes [`deactivate`](Self::deactivate).
    pub fn reactivate(&self) {
        let mut engine = self.mock.engine();
        engine.directory.profile_mut(self.id).is_deactivated = false;
    }

    fn issue(&self, expires_in: Option<i64>, authz_for: Option<&str>) -> Token {
        let mut engine = self.mock.engine();
        let contents = engine.token_contents(self.id, self.workspace, authz_for);
        let token = contents.and_then(|contents| engine.issue(contents, expires_in));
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
