//! The trait that every backend implements.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use auto_impl::auto_impl;
use uuid::Uuid;

use crate::{
    __private::StackInfo, Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl,
    Error, Grantee, Group, GroupId, GroupMember, MachineToken, Organization, PermissionCheck,
    PermissionResult, RegisteredAction, ResourceAcl, Result, SignIn, Token, UserId, UserWorkspaces,
    Visibility, WorkspaceId, WorkspaceMember,
};

/// A shared backend of any kind, as `Sentinel::permissions` gives it. Clones are cheap.
pub type PermissionClient = Arc<dyn PermissionBackend>;

/// Sentinel's permission API: the HTTP client, the mock and the cache all implement it.
///
/// In a request's handler, `Caller` is easier and safer. Use this trait in a job, or in code that
/// should not know where its answers come from:
///
/// ```
/// # use sentinel_core as sentinel_auth;
/// use sentinel_auth::{Action, PermissionBackend, Result, Token, Uuid};
///
/// async fn may_edit(backend: &dyn PermissionBackend, token: &Token, id: Uuid) -> Result<bool> {
///     backend.can(token, "document", id, Action::Edit).await
/// }
/// ```
///
/// **A method that takes a user's token checks that user.** One that takes none acts for the
/// service, which may do anything.
///
/// # Errors
///
/// Beside the errors that a method names, each fails with
/// - [`Error::InvalidInput`], before any request, for input that breaks a rule of
///   [`validate`](crate::validate);
/// - [`Error::TokenRefused`] for an invalid, expired or revoked token;
/// - [`Error::Closed`] after [`close`](Self::close);
/// - [`Error::Unsupported`] if a backend of your own leaves the method out;
/// - another variant if the server gives no answer. For a write, see
///   [`Error::may_have_been_applied`].
///
/// Over HTTP, a share, an unshare or a change of visibility also fails with [`Error::Conflict`] if
/// it would undo a later one that has overtaken it.
#[async_trait]
// In this order, `Arc` and `Box` hand on the inner future, and do not box it a second time.
#[auto_impl(Arc, Box)]
pub trait PermissionBackend: Send + Sync {
    /// Whether the token's user may do `action` to a resource.
    ///
    /// A resource that is not registered, or lives in another workspace, is denied even to admins.
    async fn can(
        &self,
        token: &Token,
        resource_type: &str,
        resource_id: Uuid,
        action: Action,
    ) -> Result<bool> {
        let check = [PermissionCheck::new(resource_type, resource_id, action)];
        let results = self.check(token, &check).await?;

        PermissionResult::require_answers(&results, &check)?;
        Ok(results[0].allowed)
    }

    /// Answers many checks: one result for each, in order. No checks make no request. Over HTTP
    /// they all share one deadline.
    ///
    /// An item that names a service outside the key's scope fails all with [`Error::Forbidden`].
    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>>;

    /// The resources of a type that the user may do `action` to, at most `limit` (1 to 10,000).
    ///
    /// Fails with [`Error::Forbidden`] unless `workspace_id` is the token's workspace.
    async fn accessible(
        &self,
        token: &Token,
        resource_type: &str,
        action: Action,
        workspace_id: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible>;

    /// Registers a resource, with the service key alone.
    ///
    /// A job may repeat it: a second registration changes nothing, and returns the record with the
    /// visibility and the shares that it has.
    ///
    /// Fails with [`Error::Conflict`] if the id is registered in another workspace or with another
    /// owner, and with [`Error::InvalidInput`] if the owner is not a member of the workspace.
    async fn register_resource(
        &self,
        resource_type: &str,
        resource_id: Uuid,
        workspace_id: WorkspaceId,
        owner_id: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl>;

    /// Removes a resource and its shares, with the service key alone.
    ///
    /// Fails with [`Error::NotFound`] if it is not registered.
    async fn deregister_resource(&self, resource_type: &str, resource_id: Uuid) -> Result<()>;

    /// Shares a resource, replacing any share that the grantee has.
    ///
    /// Fails with [`Error::NotFound`] if it is not registered, with [`Error::Forbidden`] unless the
    /// user is its owner or an admin of its workspace, and with [`Error::InvalidInput`] if the
    /// grantee is not in that workspace.
    async fn share(
        &self,
        token: &Token,
        resource_type: &str,
        resource_id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()>;

    /// Takes a grantee's share away.
    ///
    /// Fails with [`Error::NotFound`] if there is no such resource or share, and with
    /// [`Error::Forbidden`] unless the user [may share it](Self::share).
    async fn unshare(
        &self,
        token: &Token,
        resource_type: &str,
        resource_id: Uuid,
        grantee: Grantee,
    ) -> Result<()>;

    /// Sets who may use a resource without a share.
    ///
    /// Fails with [`Error::NotFound`] if the resource is not registered, with [`Error::Forbidden`]
    /// unless the user [may share it](Self::share), and with [`Error::InvalidInput`] if the server
    /// does not support [`Visibility::Public`].
    async fn update_visibility(
        &self,
        token: &Token,
        resource_type: &str,
        resource_id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl>;

    /// A resource's record, with the service key alone. Fails with [`Error::NotFound`] if none.
    async fn get_resource_acl(&self, resource_type: &str, resource_id: Uuid)
    -> Result<ResourceAcl>;

    /// Like [`get_resource_acl`](Self::get_resource_acl), with names and email addresses.
    async fn get_enriched_resource_acl(
        &self,
        resource_type: &str,
        resource_id: Uuid,
    ) -> Result<EnrichedResourceAcl>;

    /// The members whose name or email contains `query`, in any case, in the order they joined.
    ///
    /// The server clamps `limit` to 1..=50, and with no limit lists them all. Fails with
    /// [`Error::Forbidden`] unless `workspace_id` is the token's workspace.
    async fn search_workspace_members(
        &self,
        token: &Token,
        workspace_id: WorkspaceId,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>>;

    /// The groups of the token's workspace. Fails with [`Error::Forbidden`] for another workspace.
    async fn list_groups(&self, token: &Token, workspace_id: WorkspaceId) -> Result<Vec<Group>>;

    /// The members of a group of the token's workspace.
    ///
    /// Fails with [`Error::Forbidden`] for another workspace, and with [`Error::NotFound`] if the
    /// workspace has no such group.
    async fn get_group_members(
        &self,
        token: &Token,
        workspace_id: WorkspaceId,
        group_id: GroupId,
    ) -> Result<Vec<GroupMember>>;

    /// Registers the actions that admins can give to roles, with the service key alone.
    ///
    /// It adds and updates, and never removes. It returns the actions named, sorted.
    async fn register_actions(
        &self,
        _actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        Err(Error::unsupported("register_actions"))
    }

    /// Whether a custom role of the user holds `action`. Admins and owners get nothing for free.
    ///
    /// Fails with [`Error::Forbidden`] unless the workspace is the token's.
    async fn check_action(
        &self,
        _token: &Token,
        _action: &str,
        _workspace_id: WorkspaceId,
    ) -> Result<bool> {
        Err(Error::unsupported("check_action"))
    }

    /// All the actions that the user's custom roles hold for this service, sorted.
    ///
    /// Fails with [`Error::Forbidden`] unless the workspace is the token's.
    async fn get_user_actions(
        &self,
        _token: &Token,
        _workspace_id: WorkspaceId,
    ) -> Result<Vec<String>> {
        Err(Error::unsupported("get_user_actions"))
    }

    /// Signs a user in, and lists their workspaces. A first sign-in makes the user.
    ///
    /// Fails with [`Error::TokenRefused`] if the server does not accept the provider or its token,
    /// with [`Error::Forbidden`] if the user may not sign in, and with [`Error::Conflict`] if their
    /// email address belongs to another account.
    async fn resolve_workspaces(&self, _sign_in: &SignIn) -> Result<UserWorkspaces> {
        Err(Error::unsupported("resolve_workspaces"))
    }

    /// Signs a user in to one workspace, and mints an authz token for this service.
    ///
    /// Fails as [`resolve_workspaces`](Self::resolve_workspaces) does, and with
    /// [`Error::Forbidden`] if they are not a member.
    async fn resolve(&self, _sign_in: &SignIn, _workspace_id: WorkspaceId) -> Result<AuthzGrant> {
        Err(Error::unsupported("resolve"))
    }

    /// The organizations, with the service key alone: the public one first, and then by name.
    ///
    /// Fails with [`Error::Unsupported`] on a server that does not list them.
    async fn list_organizations(&self, _include_disabled: bool) -> Result<Vec<Organization>> {
        Err(Error::unsupported("list_organizations"))
    }

    /// Mints a new token with which this service calls others of its realm, with no user.
    ///
    /// The server allows 60 a minute, so use `Sentinel::machine_token`, which keeps one. Fails with
    /// [`Error::Forbidden`] for a service that is in no realm, and with [`Error::Unsupported`] on a
    /// server that has no realms.
    async fn mint_machine_token(&self) -> Result<MachineToken> {
        Err(Error::unsupported("mint_machine_token"))
    }

    /// Like [`update_visibility`](Self::update_visibility) with the service key alone, for a job
    /// or a migration. **Nobody's permission is checked.**
    async fn update_visibility_as_service(
        &self,
        _resource_type: &str,
        _resource_id: Uuid,
        _visibility: Visibility,
    ) -> Result<ResourceAcl> {
        Err(Error::unsupported("update_visibility_as_service"))
    }

    /// Like [`unshare`](Self::unshare) with the service key alone, for a job or a migration.
    /// **Nobody's permission is checked.**
    async fn unshare_as_service(
        &self,
        _resource_type: &str,
        _resource_id: Uuid,
        _grantee: Grantee,
    ) -> Result<()> {
        Err(Error::unsupported("unshare_as_service"))
    }

    /// Frees connections and tasks, as dropping does. Later calls fail with [`Error::Closed`].
    async fn close(&self);

    /// The service name, or realm slug, that this backend acts for. A wrapper should forward it.
    fn scope(&self) -> Option<&str> {
        None
    }

    /// What the SDK knows of this backend and those below it, so that a `Sentinel` can control a
    /// stack that it did not make. It may change in any release.
    #[doc(hidden)]
    fn __stack_info(&self) -> StackInfo {
        StackInfo::default()
    }
}

/// So that a struct that holds a [`PermissionClient`] can derive `Debug`.
impl fmt::Debug for dyn PermissionBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PermissionBackend").finish_non_exhaustive()
    }
}
