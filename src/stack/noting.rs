//! The top of every stack, which notes what a call with a request's token has decided.
//!
//! Invariant: no token below it has a request's mark. Flights and batches let one token ask for
//! several requests, and a decorator may make checks of its own, so a mark there would count the
//! wrong answers. This is no `Decorator`, since that cannot tell a `can` from a list of one check.

use futures_util::future::BoxFuture;
use sentinel_core::{
    __private::StackInfo, Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl,
    Grantee, Group, GroupId, GroupMember, MachineToken, Organization, PermissionBackend,
    PermissionCheck, PermissionClient, PermissionResult, RegisteredAction, ResourceAcl, Result,
    SignIn, Token, UserId, UserWorkspaces, Uuid, Visibility, WorkspaceId, WorkspaceMember,
    async_trait,
};

use super::progress;

pub(super) struct NotingBackend {
    pub(super) inner: PermissionClient,
    /// Whether `inner` is known to check the user of an unshare and of a change of visibility. If
    /// not, their success proves nothing. The server itself checks the user of a share.
    pub(super) guards_writes: bool,
    /// Whether it hands every token on as a [fresh](Token::fresh) one.
    pub(super) is_fresh: bool,
}

impl NotingBackend {
    fn token_below(&self, token: &Token) -> Token {
        match self.is_fresh {
            true => token.unmarked().fresh(),
            false => token.unmarked(),
        }
    }

    fn note_if_guarded<T>(&self, token: &Token, outcome: Result<T>) -> Result<T> {
        if self.guards_writes {
            token.note(progress::of_write(&outcome));
        }
        outcome
    }
}

/// Writes the forwarders from two lists of operations. One that takes a token names the function
/// of [`progress`] that says what its outcome counts for.
macro_rules! noting_backend {
    (
        with_token {$(
            fn $noted:ident($($after_token:ident: $its_type:ty),*) -> $answer:ty,
            $rule:ident;
        )+}
        without_token {$(fn $passed:ident($($argument:ident: $type:ty),*) -> $output:ty;)+}
    ) => {
        #[async_trait]
        #[deny(clippy::missing_trait_methods)]
        impl PermissionBackend for NotingBackend {
            // A cached answer is so quick that a second box would show. So this is written as
            // `async_trait` would write it, and it hands on the inner future if it can.
            fn can<'backend, 'token, 'name, 'call>(
                &'backend self,
                token: &'token Token,
                resource_type: &'name str,
                id: Uuid,
                action: Action,
            ) -> BoxFuture<'call, Result<bool>>
            where
                'backend: 'call,
                'token: 'call,
                'name: 'call,
            {
                if token.decision().is_none() && !self.is_fresh {
                    return self.inner.can(token, resource_type, id, action);
                }

                Box::pin(async move {
                    let outcome = self.inner.can(&self.token_below(token), resource_type, id, action).await;
                    token.note(progress::of_check(&outcome));
                    outcome
                })
            }

            async fn unshare(&self, token: &Token, resource_type: &str, id: Uuid, grantee: Grantee) -> Result<()> {
                let outcome = self.inner.unshare(&self.token_below(token), resource_type, id, grantee).await;
                self.note_if_guarded(token, outcome)
            }

            async fn update_visibility(
                &self, token: &Token, resource_type: &str, id: Uuid, visibility: Visibility
            ) -> Result<ResourceAcl> {
                let outcome = self.inner.update_visibility(&self.token_below(token), resource_type, id, visibility).await;
                self.note_if_guarded(token, outcome)
            }

            $(
                async fn $noted(&self, token: &Token, $($after_token: $its_type),*) -> Result<$answer> {
                    let outcome = self.inner.$noted(&self.token_below(token), $($after_token),*).await;
                    token.note(progress::$rule(&outcome));
                    outcome
                }
            )+

            $(
                async fn $passed(&self, $($argument: $type),*) -> Result<$output> {
                    self.inner.$passed($($argument),*).await
                }
            )+

            async fn close(&self) {
                self.inner.close().await;
            }

            fn scope(&self) -> Option<&str> {
                self.inner.scope()
            }

            fn __stack_info(&self) -> StackInfo {
                self.inner.__stack_info()
            }
        }
    };
}

noting_backend! {
    with_token {
        fn check_action(action: &str, workspace: WorkspaceId) -> bool, of_check;

        fn check(checks: &[PermissionCheck]) -> Vec<PermissionResult>, of_list;
        fn accessible(
            resource_type: &str, action: Action, workspace: WorkspaceId, limit: Option<u32>
        ) -> Accessible, of_list;

        fn share(
            resource_type: &str, id: Uuid, grantee: Grantee, permission: Action
        ) -> (), of_write;

        fn get_user_actions(workspace: WorkspaceId) -> Vec<String>, of_other;
        fn search_workspace_members(
            workspace: WorkspaceId, query: Option<&str>, limit: Option<u32>
        ) -> Vec<WorkspaceMember>, of_other;
        fn list_groups(workspace: WorkspaceId) -> Vec<Group>, of_other;
        fn get_group_members(workspace: WorkspaceId, group: GroupId) -> Vec<GroupMember>, of_other;
    }
    without_token {
        fn register_resource(
            resource_type: &str, id: Uuid, workspace: WorkspaceId, owner: UserId,
            visibility: Visibility
        ) -> ResourceAcl;
        fn deregister_resource(resource_type: &str, id: Uuid) -> ();
        fn get_resource_acl(resource_type: &str, id: Uuid) -> ResourceAcl;
        fn get_enriched_resource_acl(resource_type: &str, id: Uuid) -> EnrichedResourceAcl;
        fn register_actions(actions: &[ActionDefinition]) -> Vec<RegisteredAction>;
        fn resolve_workspaces(sign_in: &SignIn) -> UserWorkspaces;
        fn resolve(sign_in: &SignIn, workspace: WorkspaceId) -> AuthzGrant;
        fn list_organizations(include_disabled: bool) -> Vec<Organization>;
        fn mint_machine_token() -> MachineToken;
        fn update_visibility_as_service(
            resource_type: &str, id: Uuid, visibility: Visibility
        ) -> ResourceAcl;
        fn unshare_as_service(resource_type: &str, id: Uuid, grantee: Grantee) -> ();
    }
}
