//! The mock as a [`PermissionBackend`].
//!
//! Each method takes its steps in the order that the HTTP client and the server take them between
//! them, so a call with two things wrong gets the same error from both.

use std::sync::atomic::Ordering;

use async_trait::async_trait;
use sentinel_core::{
    __private::{StackInfo, require_registered_as},
    Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl, Error, Grantee, Group,
    GroupId, GroupMember, Identity, MachineToken, Organization, PermissionBackend, PermissionCheck,
    PermissionResult, RegisteredAction, ResourceAcl, Result, Share, SignIn, Token, UserId,
    UserWorkspaces, Uuid, Visibility, WorkspaceId, WorkspaceMember, validate,
};

use crate::{
    backend::MockBackend,
    calls::{Call, Operation},
    engine::Engine,
};

impl MockBackend {
    fn require_open(&self) -> Result<()> {
        if self.is_closed.load(Ordering::SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    /// Sends a call with the service key alone. `answer` also gets the key's scope.
    async fn send<T>(
        &self,
        call: Call,
        answer: impl FnOnce(&mut Engine, &str) -> Result<T>,
    ) -> Result<T> {
        if let Some(resource_type) = &call.resource_type {
            validate::resource_type(resource_type)?;
        }
        self.require_open()?;

        self.serve(call, |engine| answer(engine, self.own_scope()))
            .await
    }

    /// Sends a call that reads as the token's user.
    async fn send_as<T>(
        &self,
        token: &Token,
        call: Call,
        answer: impl FnOnce(&Engine, &str, &Identity) -> Result<T>,
    ) -> Result<T> {
        self.send(call, |engine, scope| {
            let user = engine.authenticate(Some(scope), token)?;
            answer(engine, scope, &user)
        })
        .await
    }
}

/// The token's user and the id of a resource's record, if they manage it.
fn managed_record(
    engine: &Engine,
    scope: &str,
    token: &Token,
    resource_type: &str,
    id: Uuid,
) -> Result<(Identity, Uuid)> {
    let user = engine.authenticate(Some(scope), token)?;
    let acl = engine.records.acl(scope, resource_type, id)?;

    user.require_manager_of(acl)?;
    Ok((user, acl.id))
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl PermissionBackend for MockBackend {
    async fn can(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> Result<bool> {
        validate::resource_type(resource_type)?;

        let call = Call::check(token, vec![PermissionCheck::new(resource_type, id, action)]);
        self.send_as(token, call, |engine, scope, user| {
            Ok(engine.records.can(scope, user, resource_type, id, action))
        })
        .await
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;
        if checks.is_empty() {
            self.require_open()?;
            return Ok(Vec::new());
        }

        let call = Call::check(token, checks.to_vec());
        self.send_as(token, call, |engine, scope, user| {
            engine.records.check(scope, user, checks)
        })
        .await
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

        let call = Call::new(Operation::Accessible, Some(token)).about(resource_type, None);
        self.send_as(token, call, |engine, scope, user| {
            let records = &engine.records;
            records.accessible(scope, user, resource_type, action, workspace, limit)
        })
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
        let call = Call::new(Operation::RegisterResource, None).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let acl = ResourceAcl::new(scope, resource_type, id, workspace, owner, visibility);
            let acl = engine.records.register(&engine.directory, acl)?;
            require_registered_as(acl, workspace, owner)
        })
        .await
    }

    async fn deregister_resource(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let call = Call::new(Operation::DeregisterResource, None).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            engine.records.deregister(scope, resource_type, id)
        })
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
        let call = Call::new(Operation::Share, Some(token)).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let (user, record) = managed_record(engine, scope, token, resource_type, id)?;

            let share = Share::new(grantee, permission);
            let records = &mut engine.records;
            records.share(&engine.directory, scope, &user, record, share)
        })
        .await
    }

    async fn unshare(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let call = Call::new(Operation::Unshare, Some(token)).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let (_, record) = managed_record(engine, scope, token, resource_type, id)?;
            engine.records.unshare(scope, record, grantee)
        })
        .await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call =
            Call::new(Operation::UpdateVisibility, Some(token)).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let (_, record) = managed_record(engine, scope, token, resource_type, id)?;
            engine.records.set_visibility(scope, record, visibility)
        })
        .await
    }

    async fn get_resource_acl(&self, resource_type: &str, id: Uuid) -> Result<ResourceAcl> {
        let call = Call::new(Operation::GetResourceAcl, None).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            engine.records.acl(scope, resource_type, id).cloned()
        })
        .await
    }

    async fn get_enriched_resource_acl(
        &self,
        resource_type: &str,
        id: Uuid,
    ) -> Result<EnrichedResourceAcl> {
        let call =
            Call::new(Operation::GetEnrichedResourceAcl, None).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let acl = engine.records.acl(scope, resource_type, id)?;
            Ok(engine.directory.enrich(acl))
        })
        .await
    }

    async fn search_workspace_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>> {
        validate::member_query(query)?;

        let call = Call::new(Operation::SearchWorkspaceMembers, Some(token));
        self.send_as(token, call, |engine, _, user| {
            engine.search_members(user, workspace, query, limit.map(i64::from))
        })
        .await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let call = Call::new(Operation::ListGroups, Some(token));
        self.send_as(token, call, |engine, _, user| {
            engine.directory.list_groups(user, workspace)
        })
        .await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let call = Call::new(Operation::GetGroupMembers, Some(token));
        self.send_as(token, call, |engine, _, user| {
            engine.directory.group_members(user, workspace, group)
        })
        .await
    }

    async fn register_actions(
        &self,
        actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        validate::action_definitions(actions)?;

        let call = Call::new(Operation::RegisterActions, None);
        self.send(call, |engine, scope| {
            Ok(engine.roles.register(scope, actions))
        })
        .await
    }

    async fn check_action(
        &self,
        token: &Token,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<bool> {
        validate::action_name(action)?;

        let call = Call::check_action(token, action);
        self.send_as(token, call, |engine, scope, user| {
            let roles = engine.roles_with(scope, user, action, workspace)?;
            Ok(!roles.is_empty())
        })
        .await
    }

    async fn get_user_actions(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<String>> {
        let call = Call::new(Operation::GetUserActions, Some(token));
        self.send_as(token, call, |engine, scope, user| {
            engine.user_actions(scope, user, workspace)
        })
        .await
    }

    async fn resolve_workspaces(&self, sign_in: &SignIn) -> Result<UserWorkspaces> {
        sign_in.validate()?;

        let call = Call::resolve(sign_in);
        let reply = self.send(call, |engine, _| engine.resolve_workspaces(sign_in));
        reply.await.map_err(SignIn::refusal)
    }

    async fn resolve(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<AuthzGrant> {
        sign_in.validate()?;

        let call = Call::resolve(sign_in);
        let reply = self.send(call, |engine, scope| {
            engine.resolve(scope, sign_in, workspace)
        });
        let grant = reply.await.map_err(SignIn::refusal)?;

        grant.token.require_fit()?;
        Ok(grant)
    }

    async fn list_organizations(&self, include_disabled: bool) -> Result<Vec<Organization>> {
        let call = Call::new(Operation::ListOrganizations, None);
        self.send(call, |engine, _| {
            Ok(engine.organizations.list(include_disabled))
        })
        .await
    }

    async fn mint_machine_token(&self) -> Result<MachineToken> {
        let call = Call::new(Operation::MintMachineToken, None);
        self.send(call, |engine, _| {
            engine.machine_tokens.issue(self.service())
        })
        .await
    }

    async fn update_visibility_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = Call::new(Operation::UpdateVisibility, None).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let record = engine.records.acl(scope, resource_type, id)?.id;
            engine.records.set_visibility(scope, record, visibility)
        })
        .await
    }

    async fn unshare_as_service(
        &self,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let call = Call::new(Operation::Unshare, None).about(resource_type, Some(id));
        self.send(call, |engine, scope| {
            let record = engine.records.acl(scope, resource_type, id)?.id;
            engine.records.unshare(scope, record, grantee)
        })
        .await
    }

    async fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }

    fn __stack_info(&self) -> StackInfo {
        StackInfo::of_server()
    }

    fn scope(&self) -> Option<&str> {
        Some(self.own_scope())
    }
}
