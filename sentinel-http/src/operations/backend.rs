//! Each method, as requests. All take the same steps: check the input, and make one call.

use async_trait::async_trait;
use sentinel_core::{
    __private::StackInfo, Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl,
    Grantee, Group, GroupId, GroupMember, MachineToken, Organization, PermissionBackend,
    PermissionCheck, PermissionResult, RegisteredAction, ResourceAcl, Result, SignIn, Token,
    UserId, UserWorkspaces, Uuid, Visibility, WorkspaceId, WorkspaceMember, validate,
};
use serde::Deserialize;
use serde_json::json;

use super::{HttpBackend, realm, records::Record, sign_in, writes::Write};
use crate::{
    checks::{ListOf, ListRequest},
    request::Route,
};

#[derive(Deserialize)]
struct CheckActionReply {
    allowed: bool,
}

#[derive(Deserialize)]
struct UserActionsReply {
    actions: Vec<String>,
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl PermissionBackend for HttpBackend {
    async fn can(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> Result<bool> {
        validate::resource_type(resource_type)?;
        let checks = vec![PermissionCheck::new(resource_type, id, action)];

        Ok(self.checker.decide("can", token, checks).await?[0])
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;

        let decisions = self.checker.decide("check", token, checks.to_vec()).await?;

        let answer = |(check, allowed): (&PermissionCheck, bool)| {
            check.answer(&self.deployment.scope, allowed)
        };
        Ok(checks.iter().zip(decisions).map(answer).collect())
    }

    async fn accessible(
        &self,
        token: &Token,
        resource_type: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        validate::resource_type(resource_type)?;
        validate::list_limit(limit)?;

        let request = ListRequest {
            of: ListOf {
                token,
                workspace,
                resource_type,
                action,
            },
            limit,
            retries_timeouts: true,
        };

        let call = self.deployment.call("accessible", token);
        call.in_span(request.fetch(&self.checker.lengths, &call))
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
        let write = Write::start(self, "register_resource", None, resource_type, id)?;
        write
            .call
            .in_span(write.register(workspace, owner, visibility))
            .await
    }

    async fn deregister_resource(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let write = Write::start(self, "deregister_resource", None, resource_type, id)?;
        write.call.in_span(write.deregister()).await
    }

    async fn share(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let write = Write::start(self, "share", Some(token), resource_type, id)?;
        write.call.in_span(write.share(grantee, permission)).await
    }

    async fn unshare(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let write = Write::start(self, "unshare", Some(token), resource_type, id)?;
        write.call.in_span(write.unshare(grantee)).await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let write = Write::start(self, "update_visibility", Some(token), resource_type, id)?;
        write.call.in_span(write.set_visibility(visibility)).await
    }

    async fn get_resource_acl(&self, resource_type: &str, id: Uuid) -> Result<ResourceAcl> {
        let record = Record::new(&self.deployment, resource_type, id)?;

        let call = self.deployment.call("get_resource_acl", None);
        call.in_span(record.acl(&call)).await
    }

    async fn get_enriched_resource_acl(
        &self,
        resource_type: &str,
        id: Uuid,
    ) -> Result<EnrichedResourceAcl> {
        let record = Record::new(&self.deployment, resource_type, id)?;
        let request = record.request(Route::EnrichedAcl);

        let acl: EnrichedResourceAcl = self
            .deployment
            .call_with("get_enriched_resource_acl", request)
            .await?;

        record.require_same(&acl.service_name, &acl.resource_type, acl.resource_id)?;
        Ok(acl)
    }

    async fn search_workspace_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>> {
        validate::member_query(query)?;

        let mut request = self
            .deployment
            .request(Route::Members, &[&workspace.to_string()]);
        if let Some(query) = query.filter(|query| !query.is_empty()) {
            request = request.query("q", query);
        }
        if let Some(limit) = limit {
            request = request.query("limit", limit);
        }

        self.deployment
            .call_with("search_workspace_members", request.token(token))
            .await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let request = self
            .deployment
            .request(Route::Groups, &[&workspace.to_string()]);

        self.deployment
            .call_with("list_groups", request.token(token))
            .await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let workspace = workspace.to_string();
        let group = group.to_string();
        let request = self
            .deployment
            .request(Route::GroupMembers, &[&workspace, &group]);

        self.deployment
            .call_with("get_group_members", request.token(token))
            .await
    }

    async fn register_actions(
        &self,
        actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        validate::action_definitions(actions)?;

        let body = json!({ "service_name": self.deployment.scope, "actions": actions });
        let request = self
            .deployment
            .request(Route::RegisterActions, &[])
            .json(&body);

        let mut registered: Vec<RegisteredAction> = self
            .deployment
            .call_with("register_actions", request)
            .await?;

        // Sentinel 0.10.2 does not sort them.
        registered.sort_by(|a, b| a.action.cmp(&b.action));
        Ok(registered)
    }

    async fn check_action(
        &self,
        token: &Token,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<bool> {
        validate::action_name(action)?;

        let body = json!({
            "service_name": self.deployment.scope,
            "action": action,
            "workspace_id": workspace,
        });
        let request = self
            .deployment
            .request(Route::CheckAction, &[])
            .token(token)
            .json(&body);

        let reply: CheckActionReply = self.deployment.call_with("check_action", request).await?;
        Ok(reply.allowed)
    }

    async fn get_user_actions(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<String>> {
        let request = self
            .deployment
            .request(Route::UserActions, &[])
            .query("service_name", &self.deployment.scope)
            .query("workspace_id", workspace)
            .token(token);

        let reply: UserActionsReply = self
            .deployment
            .call_with("get_user_actions", request)
            .await?;

        let mut actions = reply.actions;
        actions.sort_unstable();
        actions.dedup();
        Ok(actions)
    }

    async fn resolve_workspaces(&self, sign_in: &SignIn) -> Result<UserWorkspaces> {
        sign_in::resolve(&self.deployment, "resolve_workspaces", sign_in, None).await
    }

    async fn resolve(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<AuthzGrant> {
        sign_in::grant(&self.deployment, sign_in, workspace).await
    }

    async fn list_organizations(&self, include_disabled: bool) -> Result<Vec<Organization>> {
        realm::organizations(&self.deployment, include_disabled).await
    }

    async fn mint_machine_token(&self) -> Result<MachineToken> {
        realm::machine_token(&self.deployment).await
    }

    async fn update_visibility_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let write = Write::start(
            self,
            "update_visibility_as_service",
            None,
            resource_type,
            id,
        )?;
        write.call.in_span(write.set_visibility(visibility)).await
    }

    async fn unshare_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let write = Write::start(self, "unshare_as_service", None, resource_type, id)?;
        write.call.in_span(write.unshare(grantee)).await
    }

    async fn close(&self) {
        self.deployment.transport.clients.close();
    }

    fn scope(&self) -> Option<&str> {
        Some(&self.deployment.scope)
    }

    fn __stack_info(&self) -> StackInfo {
        StackInfo::of_server()
    }
}
