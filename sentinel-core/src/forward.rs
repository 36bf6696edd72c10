//! [`PermissionBackend`] for `Arc<T>` and `Box<T>`.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use uuid::Uuid;

use crate::{
    Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl, Grantee, Group, GroupId,
    GroupMember, PermissionBackend, PermissionCheck, PermissionResult, RegisteredAction,
    ResourceAcl, Result, SignIn, Token, UserId, UserWorkspaces, Visibility, WorkspaceId,
    WorkspaceMember,
};

/// Writes each method as `async_trait` declares it, with a lifetime for each reference, and hands
/// on the inner future. An `async fn` would box it a second time, on every cache hit too.
macro_rules! forward {
    ($(fn $name:ident<$($life:lifetime),*>($($arg:ident: $type:ty),*) -> $output:ty;)+) => {$(
        fn $name<'s, $($life,)* 'f>(&'s self, $($arg: $type),*) -> BoxFuture<'f, $output>
        where
            's: 'f,
            $($life: 'f,)*
            Self: 'f,
        {
            (**self).$name($($arg),*)
        }
    )+};
}

macro_rules! forward_through {
    ($($pointer:ident),+) => {$(
        #[deny(clippy::missing_trait_methods)]
        impl<T: PermissionBackend + ?Sized> PermissionBackend for $pointer<T> {
            forward! {
                fn can<'a, 'b>(token: &'a Token, kind: &'b str, id: Uuid, action: Action)
                    -> Result<bool>;
                fn check<'a, 'b>(token: &'a Token, checks: &'b [PermissionCheck])
                    -> Result<Vec<PermissionResult>>;
                fn accessible<'a, 'b>(
                    token: &'a Token, kind: &'b str, action: Action, workspace: WorkspaceId,
                    limit: Option<u32>
                ) -> Result<Accessible>;
                fn register_resource<'a>(
                    kind: &'a str, id: Uuid, workspace: WorkspaceId, owner: UserId,
                    visibility: Visibility
                ) -> Result<ResourceAcl>;
                fn deregister_resource<'a>(kind: &'a str, id: Uuid) -> Result<()>;
                fn share<'a, 'b>(
                    token: &'a Token, kind: &'b str, id: Uuid, grantee: Grantee, permission: Action
                ) -> Result<()>;
                fn unshare<'a, 'b>(token: &'a Token, kind: &'b str, id: Uuid, grantee: Grantee)
                    -> Result<()>;
                fn update_visibility<'a, 'b>(
                    token: &'a Token, kind: &'b str, id: Uuid, visibility: Visibility
                ) -> Result<ResourceAcl>;
                fn get_resource_acl<'a>(kind: &'a str, id: Uuid) -> Result<ResourceAcl>;
                fn get_enriched_resource_acl<'a>(kind: &'a str, id: Uuid)
                    -> Result<EnrichedResourceAcl>;
                fn search_workspace_members<'a, 'b>(
                    token: &'a Token, workspace: WorkspaceId, query: Option<&'b str>,
                    limit: Option<u32>
                ) -> Result<Vec<WorkspaceMember>>;
                fn list_groups<'a>(token: &'a Token, workspace: WorkspaceId) -> Result<Vec<Group>>;
                fn get_group_members<'a>(token: &'a Token, workspace: WorkspaceId, group: GroupId)
                    -> Result<Vec<GroupMember>>;
                fn register_actions<'a>(actions: &'a [ActionDefinition])
                    -> Result<Vec<RegisteredAction>>;
                fn check_action<'a, 'b>(token: &'a Token, action: &'b str, workspace: WorkspaceId)
                    -> Result<bool>;
                fn get_user_actions<'a>(token: &'a Token, workspace: WorkspaceId)
                    -> Result<Vec<String>>;
                fn resolve_workspaces<'a>(sign_in: &'a SignIn) -> Result<UserWorkspaces>;
                fn resolve<'a>(sign_in: &'a SignIn, workspace: WorkspaceId) -> Result<AuthzGrant>;
                fn close<>() -> ();
            }

            fn scope(&self) -> Option<&str> {
                (**self).scope()
            }
        }
    )+};
}

forward_through!(Arc, Box);
