//! Changing some of a backend's operations, and leaving the rest as they are.

use std::fmt;

use async_trait::async_trait;
use auto_impl::auto_impl;
use uuid::Uuid;

use crate::{
    __private::StackInfo, Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl,
    Grantee, Group, GroupId, GroupMember, MachineToken, Organization, PermissionBackend,
    PermissionCheck, PermissionResult, RegisteredAction, ResourceAcl, Result, SignIn, Token,
    UserId, UserWorkspaces, Visibility, WorkspaceId, WorkspaceMember,
};

/// A backend with a [`Decorator`] around it, for a stack that you make by hand.
///
/// `SentinelBuilder::decorate` does this for you. A `Sentinel` that is given one still controls a
/// `CachedBackend` inside it.
#[derive(Clone)]
pub struct Decorated<B, D> {
    backend: B,
    decorator: D,
}

/// The `next` of a `can`. It turns the one check back, so the backend gets the call that was made.
struct NextOfCan<'a>(&'a dyn PermissionBackend);

impl<B: PermissionBackend, D: Decorator> Decorated<B, D> {
    /// Every call goes to `decorator`, with `backend` as its `next`.
    pub fn new(backend: B, decorator: D) -> Self {
        Self { backend, decorator }
    }
}

impl<B, D> fmt::Debug for Decorated<B, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decorated").finish_non_exhaustive()
    }
}

/// Writes the trait and its two forwarders from one list of operations. `can`, `check`, `close`
/// and `scope` are not in the list, since each is treated in a way of its own.
macro_rules! decorator {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {
        /// Adds to some of a backend's operations, such as an audit trail of its writes.
        ///
        /// Each method is given the `next` backend, and by default only calls it. So write the
        /// ones that you change, and a later release's operations need nothing from you.
        ///
        /// ```
        /// # use sentinel_core as sentinel_auth;
        /// use sentinel_auth::{Decorator, PermissionBackend, Result, Uuid, async_trait};
        ///
        /// struct LogDeletions;
        ///
        /// #[async_trait]
        /// impl Decorator for LogDeletions {
        ///     async fn deregister_resource(
        ///         &self,
        ///         next: &dyn PermissionBackend,
        ///         resource_type: &str,
        ///         id: Uuid,
        ///     ) -> Result<()> {
        ///         next.deregister_resource(resource_type, id).await?;
        ///         println!("{resource_type} {id} was deregistered");
        ///         Ok(())
        ///     }
        /// }
        /// ```
        #[async_trait]
        #[auto_impl(Arc)]
        pub trait Decorator: Send + Sync {
            /// Around [`PermissionBackend::check`], and around every `can` as a check of one item.
            async fn check(
                &self,
                next: &dyn PermissionBackend,
                token: &Token,
                checks: &[PermissionCheck],
            ) -> Result<Vec<PermissionResult>> {
                next.check(token, checks).await
            }

            $(
                #[doc = concat!("Around [`PermissionBackend::", stringify!($name), "`].")]
                async fn $name(&self, next: &dyn PermissionBackend, $($argument: $type),*) -> Result<$output> {
                    next.$name($($argument),*).await
                }
            )+
        }

        #[async_trait]
        #[deny(clippy::missing_trait_methods)]
        impl<B: PermissionBackend, D: Decorator> PermissionBackend for Decorated<B, D> {
            async fn can(&self, token: &Token, resource_type: &str, id: Uuid, action: Action) -> Result<bool> {
                let check = [PermissionCheck::new(resource_type, id, action)];
                let next = NextOfCan(&self.backend);
                let results = self.decorator.check(&next, token, &check).await?;

                PermissionResult::require_answers(&results, &check)?;
                Ok(results[0].allowed)
            }

            async fn check(&self, token: &Token, checks: &[PermissionCheck]) -> Result<Vec<PermissionResult>> {
                self.decorator.check(&self.backend, token, checks).await
            }

            $(
                async fn $name(&self, $($argument: $type),*) -> Result<$output> {
                    self.decorator.$name(&self.backend, $($argument),*).await
                }
            )+

            async fn close(&self) {
                self.backend.close().await;
            }

            fn scope(&self) -> Option<&str> {
                self.backend.scope()
            }

            fn __stack_info(&self) -> StackInfo {
                let mut info = self.backend.__stack_info();
                info.decorators += 1;
                info
            }
        }

        #[async_trait]
        impl PermissionBackend for NextOfCan<'_> {
            async fn check(&self, token: &Token, checks: &[PermissionCheck]) -> Result<Vec<PermissionResult>> {
                let [one @ PermissionCheck { service_name: None, .. }] = checks else {
                    return self.0.check(token, checks).await;
                };

                let allowed = self.0.can(token, &one.resource_type, one.resource_id, one.action).await?;
                Ok(vec![one.answer(self.scope().unwrap_or_default(), allowed)])
            }

            $(
                async fn $name(&self, $($argument: $type),*) -> Result<$output> {
                    self.0.$name($($argument),*).await
                }
            )+

            async fn close(&self) {
                self.0.close().await;
            }

            fn scope(&self) -> Option<&str> {
                self.0.scope()
            }
        }
    };
}

decorator! {
    fn accessible(
        token: &Token, resource_type: &str, action: Action, workspace_id: WorkspaceId,
        limit: Option<u32>
    ) -> Accessible;
    fn register_resource(
        resource_type: &str, resource_id: Uuid, workspace_id: WorkspaceId, owner_id: UserId,
        visibility: Visibility
    ) -> ResourceAcl;
    fn deregister_resource(resource_type: &str, resource_id: Uuid) -> ();
    fn share(
        token: &Token, resource_type: &str, resource_id: Uuid, grantee: Grantee, permission: Action
    ) -> ();
    fn unshare(token: &Token, resource_type: &str, resource_id: Uuid, grantee: Grantee) -> ();
    fn update_visibility(
        token: &Token, resource_type: &str, resource_id: Uuid, visibility: Visibility
    ) -> ResourceAcl;
    fn get_resource_acl(resource_type: &str, resource_id: Uuid) -> ResourceAcl;
    fn get_enriched_resource_acl(resource_type: &str, resource_id: Uuid) -> EnrichedResourceAcl;
    fn search_workspace_members(
        token: &Token, workspace_id: WorkspaceId, query: Option<&str>, limit: Option<u32>
    ) -> Vec<WorkspaceMember>;
    fn list_groups(token: &Token, workspace_id: WorkspaceId) -> Vec<Group>;
    fn get_group_members(
        token: &Token, workspace_id: WorkspaceId, group_id: GroupId
    ) -> Vec<GroupMember>;
    fn register_actions(actions: &[ActionDefinition]) -> Vec<RegisteredAction>;
    fn check_action(token: &Token, action: &str, workspace_id: WorkspaceId) -> bool;
    fn get_user_actions(token: &Token, workspace_id: WorkspaceId) -> Vec<String>;
    fn resolve_workspaces(sign_in: &SignIn) -> UserWorkspaces;
    fn resolve(sign_in: &SignIn, workspace_id: WorkspaceId) -> AuthzGrant;
    fn list_organizations(include_disabled: bool) -> Vec<Organization>;
    fn mint_machine_token() -> MachineToken;
    fn update_visibility_as_service(
        resource_type: &str, resource_id: Uuid, visibility: Visibility
    ) -> ResourceAcl;
    fn unshare_as_service(resource_type: &str, resource_id: Uuid, grantee: Grantee) -> ();
}
