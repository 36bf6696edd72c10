//! The cache as a [`PermissionBackend`].

use std::{any::Any, sync::atomic::Ordering::SeqCst};

use async_trait::async_trait;
use sentinel_core::{
    Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl, Grantee, Group, GroupId,
    GroupMember, MachineToken, Organization, PermissionBackend, PermissionCheck, PermissionResult,
    RegisteredAction, ResourceAcl, Result, SignIn, Token, UserId, UserWorkspaces, Uuid, Visibility,
    WorkspaceId, WorkspaceMember,
};

use crate::{
    backend::CachedBackend,
    forgetting::Write,
    writing::{Intent, as_intended, registered, visibility_set},
};

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl<B: PermissionBackend + 'static> PermissionBackend for CachedBackend<B> {
    async fn can(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> Result<bool> {
        self.read_can(&self.marked(token), resource_type, id, action)
            .await
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        self.read_checks(&self.marked(token), checks).await
    }

    async fn accessible(
        &self,
        token: &Token,
        resource_type: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        self.read_list(&self.marked(token), resource_type, action, workspace, limit)
            .await
    }

    async fn register_resource(
        &self,
        resource_type: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let inner = self.inner();
        let call = inner.register_resource(resource_type, id, workspace, owner, visibility);
        let write = Write::Registered {
            workspace,
            owner: Some(owner),
            visibility,
            has_shares: false,
        };
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(None, intent, call, registered).await
    }

    async fn deregister_resource(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let call = self.inner().deregister_resource(resource_type, id);
        let write = Write::Deregistered;
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(None, intent, call, as_intended).await
    }

    async fn share(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let call = self
            .inner()
            .share(token, resource_type, id, grantee, permission);

        // The server lets a user share only what is in their token's workspace.
        let workspace = token.unverified_workspace();
        let write = Write::Shared { workspace, grantee };
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(Some(token), intent, call, as_intended).await
    }

    async fn unshare(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let call = self.inner().unshare(token, resource_type, id, grantee);
        let write = Write::Unshared { grantee };
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(Some(token), intent, call, as_intended).await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = self
            .inner()
            .update_visibility(token, resource_type, id, visibility);
        let write = Write::VisibilitySet {
            workspace: None,
            visibility,
        };
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(Some(token), intent, call, visibility_set).await
    }

    async fn get_resource_acl(&self, resource_type: &str, id: Uuid) -> Result<ResourceAcl> {
        let call = self.inner().get_resource_acl(resource_type, id);
        self.shared.controls.pass(None, call).await
    }

    async fn get_enriched_resource_acl(
        &self,
        resource_type: &str,
        id: Uuid,
    ) -> Result<EnrichedResourceAcl> {
        let call = self.inner().get_enriched_resource_acl(resource_type, id);
        self.shared.controls.pass(None, call).await
    }

    async fn search_workspace_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>> {
        let inner = self.inner();
        let call = inner.search_workspace_members(token, workspace, query, limit);
        self.shared.controls.pass(Some(token), call).await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let call = self.inner().list_groups(token, workspace);
        self.shared.controls.pass(Some(token), call).await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let call = self.inner().get_group_members(token, workspace, group);
        self.shared.controls.pass(Some(token), call).await
    }

    /// Registering gives nobody an action and takes none away, so it drops nothing.
    async fn register_actions(
        &self,
        actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        let call = self.inner().register_actions(actions);
        self.shared.controls.pass(None, call).await
    }

    async fn check_action(
        &self,
        token: &Token,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<bool> {
        self.read_action(&self.marked(token), action, workspace)
            .await
    }

    async fn get_user_actions(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<String>> {
        self.read_actions(&self.marked(token), workspace).await
    }

    async fn resolve_workspaces(&self, sign_in: &SignIn) -> Result<UserWorkspaces> {
        let call = self.inner().resolve_workspaces(sign_in);
        self.shared.controls.pass(None, call).await
    }

    async fn resolve(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<AuthzGrant> {
        let call = self.inner().resolve(sign_in, workspace);
        self.shared.controls.pass(None, call).await
    }

    async fn list_organizations(&self, include_disabled: bool) -> Result<Vec<Organization>> {
        let call = self.inner().list_organizations(include_disabled);
        self.shared.controls.pass(None, call).await
    }

    async fn mint_machine_token(&self) -> Result<MachineToken> {
        self.shared
            .controls
            .pass(None, self.inner().mint_machine_token())
            .await
    }

    async fn update_visibility_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = self
            .inner()
            .update_visibility_as_service(resource_type, id, visibility);
        let write = Write::VisibilitySet {
            workspace: None,
            visibility,
        };
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(None, intent, call, visibility_set).await
    }

    async fn unshare_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let call = self.inner().unshare_as_service(resource_type, id, grantee);
        let write = Write::Unshared { grantee };
        let intent = Intent {
            resource_type,
            id,
            write,
        };

        self.write(None, intent, call, as_intended).await
    }

    async fn close(&self) {
        self.shared.controls.is_closed.store(true, SeqCst);
        self.inner().close().await;

        #[cfg(feature = "redis")]
        if let Some(peers) = &self.shared.controls.peers {
            peers.close().await;
        }
    }

    fn scope(&self) -> Option<&str> {
        self.shared.scope()
    }

    fn __private<'a>(&'a self, parts: &mut Vec<&'a dyn Any>) {
        parts.push(&self.shared.controls);
        self.inner().__private(parts);
    }
}
