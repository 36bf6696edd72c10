//! The permission API, bound to one verified user.

use std::fmt;

use sentinel_core::{
    Accessible, Action, Error, Grantee, GroupId, Identity, PermissionCheck, PermissionClient,
    PermissionResult, ResourceAcl, Result, Role, Token, UserId, Uuid, Visibility, WorkspaceId,
};

use crate::Sentinel;

/// A verified user, and what they may do. With the feature `axum` it is an extractor.
///
/// Having one proves a valid signature and no more: **a revoked token still gives a `Caller`**
/// until it expires. The methods that reach the server refuse it, and every write does.
///
/// Each method fails as its namesake in [`PermissionBackend`](crate::PermissionBackend) does.
#[derive(Clone)]
pub struct Caller {
    identity: Identity,
    permissions: PermissionClient,
    fresh: PermissionClient,
}

impl Caller {
    pub(crate) fn new(sentinel: &Sentinel, identity: Identity) -> Self {
        Self {
            identity,
            permissions: sentinel.permissions().clone(),
            fresh: sentinel.fresh().clone(),
        }
    }

    /// The user.
    pub fn user_id(&self) -> UserId {
        self.identity.user_id
    }

    /// The workspace that they act in.
    pub fn workspace_id(&self) -> WorkspaceId {
        self.identity.workspace_id
    }

    /// Their role there.
    pub fn role(&self) -> Role {
        self.identity.role
    }

    /// Their groups there. In authz mode there are none.
    pub fn groups(&self) -> &[GroupId] {
        &self.identity.groups
    }

    /// The token that Sentinel knows them by.
    pub fn token(&self) -> &Token {
        &self.identity.token
    }

    /// All that their token says, with their name and email address.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The same caller, with reads that always ask the server. Use it before a sensitive action.
    #[must_use]
    pub fn fresh(&self) -> Self {
        Self {
            permissions: self.fresh.clone(),
            ..self.clone()
        }
    }

    /// Whether they may do `action` to a resource.
    pub async fn can(&self, resource_type: &str, id: Uuid, action: Action) -> Result<bool> {
        self.permissions
            .can(self.token(), resource_type, id, action)
            .await
    }

    /// Like [`can`](Self::can), but a denial is [`Error::Forbidden`].
    pub async fn require(&self, resource_type: &str, id: Uuid, action: Action) -> Result<()> {
        if self.can(resource_type, id, action).await? {
            return Ok(());
        }
        Err(Error::forbidden(format!(
            "You may not {action} this {resource_type}"
        )))
    }

    /// The resources of a type, in their workspace, that they may do `action` to.
    pub async fn accessible(
        &self,
        resource_type: &str,
        action: Action,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let workspace = self.workspace_id();
        self.permissions
            .accessible(self.token(), resource_type, action, workspace, limit)
            .await
    }

    /// The `rows` that they may do `action` to, in order. It takes one request for each 100 rows.
    ///
    /// Each row is checked, so one of another workspace is dropped even for an admin.
    pub async fn filter<T>(
        &self,
        resource_type: &str,
        action: Action,
        rows: impl IntoIterator<Item = T>,
        id_of: impl Fn(&T) -> Uuid,
    ) -> Result<Vec<T>> {
        let check = |row: T| {
            (
                PermissionCheck::new(resource_type, id_of(&row), action),
                row,
            )
        };
        let (checks, rows): (Vec<_>, Vec<_>) = rows.into_iter().map(check).unzip();
        let results = self.permissions.check(self.token(), &checks).await?;
        PermissionResult::require_answers(&results, &checks)?;
        Ok(rows
            .into_iter()
            .zip(results)
            .filter(|(_, r)| r.allowed)
            .map(|(row, _)| row)
            .collect())
    }

    /// Registers a resource as theirs, in their workspace.
    ///
    /// A second registration changes nothing, so it is [`Error::Forbidden`] unless it is theirs.
    pub async fn register(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.require_live_token(resource_type, id).await?;
        let (workspace, owner) = (self.workspace_id(), self.user_id());
        let acl =
            self.permissions
                .register_resource(resource_type, id, workspace, owner, visibility);
        let acl = acl.await?;
        if (acl.workspace_id, acl.owner_id) != (workspace, Some(owner)) {
            return Err(Error::forbidden(format!(
                "This {resource_type} belongs to someone else"
            )));
        }
        Ok(acl)
    }

    /// Shares a resource. They must be its owner, or an admin of its workspace.
    pub async fn share(
        &self,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        self.permissions
            .share(self.token(), resource_type, id, grantee, permission)
            .await
    }

    /// Takes a share away, if they [could have made it](Self::share). The server does not check.
    pub async fn unshare(&self, resource_type: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        self.require_manager(resource_type, id).await?;
        self.permissions
            .unshare(self.token(), resource_type, id, grantee)
            .await
    }

    /// Sets a resource's visibility, if they [may share it](Self::share). The server does not check.
    pub async fn update_visibility(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.require_manager(resource_type, id).await?;
        self.permissions
            .update_visibility(self.token(), resource_type, id, visibility)
            .await
    }

    /// Removes a resource, if they [may share it](Self::share). The server does not check.
    pub async fn deregister(&self, resource_type: &str, id: Uuid) -> Result<()> {
        self.require_manager(resource_type, id).await?;
        self.permissions
            .deregister_resource(resource_type, id)
            .await
    }

    async fn require_manager(&self, resource_type: &str, id: Uuid) -> Result<()> {
        self.require_live_token(resource_type, id).await?;
        self.identity
            .require_manager_of(&self.fresh.get_resource_acl(resource_type, id).await?)
    }

    /// Only the server knows of a revocation, so this asks it something, whatever the answer.
    async fn require_live_token(&self, resource_type: &str, id: Uuid) -> Result<()> {
        self.fresh
            .can(self.token(), resource_type, id, Action::View)
            .await
            .map(drop)
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller")
            .field("user_id", &self.user_id())
            .field("workspace_id", &self.workspace_id())
            .field("role", &self.role())
            .finish_non_exhaustive()
    }
}
