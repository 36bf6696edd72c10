//! Who is calling, once their credentials are verified.

use std::time::SystemTime;

use async_trait::async_trait;
use auto_impl::auto_impl;

use crate::{
    __private::Progress, Credentials, Error, GroupId, ResourceAcl, Result, Role, ServiceIdentity,
    Token, UserId, UserOrganization, WorkspaceId,
};

/// A verified user, as their token describes them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// The token to send on to Sentinel.
    pub token: Token,
    /// The user.
    pub user_id: UserId,
    /// The workspace that the token is for.
    pub workspace_id: WorkspaceId,
    /// Their role there when the token was issued.
    pub role: Role,
    /// Their groups there when the token was issued. Before Sentinel 1.5.1, an authz token has
    /// none.
    pub groups: Vec<GroupId>,
    /// Their name. In authz mode it comes from the provider's token.
    pub name: Option<String>,
    /// Their email address. In authz mode it comes from the provider's token.
    pub email: Option<String>,
    /// The workspace's short name, as in a URL.
    pub workspace_slug: Option<String>,
    /// Whether the token is an authz token, and not an access token.
    pub is_authz: bool,
    /// When the credentials end: in authz mode, when the first of the two tokens does. `None`
    /// leaves that to the `exp` of `token`.
    pub expires_at: Option<SystemTime>,
    /// Their organization, if they have one.
    pub organization: Option<UserOrganization>,
}

impl Identity {
    /// The identity of an access token with no groups, name, email or slug. Set those as needed.
    pub fn new(token: Token, user_id: UserId, workspace_id: WorkspaceId, role: Role) -> Self {
        Self {
            token,
            user_id,
            workspace_id,
            role,
            groups: Vec::new(),
            name: None,
            email: None,
            workspace_slug: None,
            is_authz: false,
            expires_at: None,
            organization: None,
        }
    }

    /// The rule for who may share, change or delete a resource: its owner, or an admin, in its
    /// workspace. Behind a layer it counts as the request's decision, like any `require…`.
    ///
    /// # Errors
    ///
    /// [`Error::Forbidden`] for anyone else.
    pub fn require_manager_of(&self, resource: &ResourceAcl) -> Result<()> {
        self.token.note(Progress::Decided);

        let is_in_workspace = resource.workspace_id == self.workspace_id;
        let is_owner = resource.owner_id == Some(self.user_id);

        if is_in_workspace && (is_owner || self.role.has_full_access()) {
            return Ok(());
        }
        Err(Error::forbidden(
            "Only the resource's owner or an admin of its workspace may manage it",
        ))
    }
}

/// Turns [`Credentials`] into an [`Identity`]: by signature in production, by lookup in the mock.
#[async_trait]
#[auto_impl(Arc)]
pub trait Authenticator: Send + Sync {
    /// Verifies the credentials.
    ///
    /// # Errors
    ///
    /// [`Error::TokenRefused`] if they prove nothing, and [`Error::Forbidden`] if they are for
    /// another service. Any other error means that they could not be checked.
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity>;

    /// Verifies an identity provider's token alone, and gives its `sub`.
    ///
    /// # Errors
    ///
    /// As [`authenticate`](Self::authenticate), and [`Error::Unsupported`] unless it is
    /// implemented.
    async fn provider_subject(&self, _token: &Token) -> Result<String> {
        Err(Error::unsupported("provider_subject"))
    }

    /// Verifies a machine token. A user's token must never pass.
    ///
    /// # Errors
    ///
    /// As [`provider_subject`](Self::provider_subject). Another realm's token is
    /// [`Error::Forbidden`].
    async fn authenticate_service(&self, _token: &Token) -> Result<ServiceIdentity> {
        Err(Error::unsupported("authenticate_service"))
    }
}
