//! The cache as a [`PermissionBackend`].

use std::sync::atomic::Ordering::SeqCst;

use async_trait::async_trait;
use sentinel_core::{
    __private::StackInfo, Accessible, Action, ActionDefinition, AuthzGrant, Decorator,
    EnrichedResourceAcl, Grantee, Group, GroupId, GroupMember, MachineToken, Organization,
    PermissionBackend, PermissionCheck, PermissionResult, RegisteredAction, ResourceAcl, Result,
    SignIn, Token, UserId, UserWorkspaces, Uuid, Visibility, WorkspaceId, WorkspaceMember,
};

use crate::backend::CachedBackend;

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
        self.shared
            .writes
            .register_resource(
                self.inner(),
                resource_type,
                id,
                workspace,
                owner,
                visibility,
            )
            .await
    }

    async fn deregister_resource(&self, resource_type: &str, id: Uuid) -> Result<()> {
        self.shared
            .writes
            .deregister_resource(self.inner(), resource_type, id)
            .await
    }

    async fn share(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        self.shared
            .writes
            .share(self.inner(), token, resource_type, id, grantee, permission)
            .await
    }

    async fn unshare(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        self.shared
            .writes
            .unshare(self.inner(), token, resource_type, id, grantee)
            .await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.shared
            .writes
            .update_visibility(self.inner(), token, resource_type, id, visibility)
            .await
    }

    async fn get_resource_acl(&self, resource_type: &str, id: Uuid) -> Result<ResourceAcl> {
        let call = self.inner().get_resource_acl(resource_type, id);
        self.shared.cache.pass(None, call).await
    }

    async fn get_enriched_resource_acl(
        &self,
        resource_type: &str,
        id: Uuid,
    ) -> Result<EnrichedResourceAcl> {
        let call = self.inner().get_enriched_resource_acl(resource_type, id);
        self.shared.cache.pass(None, call).await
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
        self.shared.cache.pass(Some(token), call).await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let call = self.inner().list_groups(token, workspace);
        self.shared.cache.pass(Some(token), call).await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let call = self.inner().get_group_members(token, workspace, group);
        self.shared.cache.pass(Some(token), call).await
    }

    /// Registering gives nobody an action and takes none away, so it drops nothing.
    async fn register_actions(
        &self,
        actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        let call = self.inner().register_actions(actions);
        self.shared.cache.pass(None, call).await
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
        self.shared.cache.pass(None, call).await
    }

    async fn resolve(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<AuthzGrant> {
        let call = self.inner().resolve(sign_in, workspace);
        self.shared.cache.pass(None, call).await
    }

    async fn list_organizations(&self, include_disabled: bool) -> Result<Vec<Organization>> {
        let call = self.inner().list_organizations(include_disabled);
        self.shared.cache.pass(None, call).await
    }

    async fn mint_machine_token(&self) -> Result<MachineToken> {
        self.shared
            .cache
            .pass(None, self.inner().mint_machine_token())
            .await
    }

    async fn update_visibility_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.shared
            .writes
            .update_visibility_as_service(self.inner(), resource_type, id, visibility)
            .await
    }

    async fn unshare_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        self.shared
            .writes
            .unshare_as_service(self.inner(), resource_type, id, grantee)
            .await
    }

    async fn close(&self) {
        self.shared.cache.is_closed.store(true, SeqCst);
        self.inner().close().await;

        #[cfg(feature = "redis")]
        if let Some(peers) = &self.shared.cache.peers {
            peers.close().await;
        }
    }

    fn scope(&self) -> Option<&str> {
        self.shared.scope()
    }

    fn __stack_info(&self) -> StackInfo {
        let mut info = self.inner().__stack_info();
        info.caches.push(self.shared.cache.clone());
        info
    }
}
