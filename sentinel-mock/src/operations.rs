//! The mock as a [`PermissionBackend`] and an [`Authenticator`].
//!
//! Each method takes its steps in the order that the HTTP client and the server take them between
//! them, so a call with two things wrong gets the same error from both.

use async_trait::async_trait;
use sentinel_core::{
    Accessible, Action, Authenticator, Credentials, EnrichedResourceAcl, Error, Grantee, Group,
    GroupId, GroupMember, Identity, PermissionBackend, PermissionCheck, PermissionResult,
    ResourceAcl, Result, Share, Token, UserId, Uuid, Visibility, WorkspaceId, WorkspaceMember,
    validate,
};

use crate::{Call, MockBackend, Operation, engine::Engine};

impl MockBackend {
    /// Sends a call that reads as the token's user.
    async fn send_as<T>(
        &self,
        token: &Token,
        call: Call,
        answer: impl FnOnce(&Engine, &Identity) -> Result<T>,
    ) -> Result<T> {
        self.require_open()?;
        let scope = self.own_scope();
        self.serve(call, |engine| {
            answer(engine, engine.tokens.authenticate(scope, token)?)
        })
        .await
    }

    /// Sends a call about one resource.
    async fn send_about<T>(
        &self,
        call: Call,
        (kind, id): (&str, Uuid),
        answer: impl FnOnce(&mut Engine, &str) -> Result<T>,
    ) -> Result<T> {
        validate::resource_type(kind)?;
        self.require_open()?;
        self.serve(call.about(kind, Some(id)), |engine| {
            answer(engine, self.own_scope())
        })
        .await
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl PermissionBackend for MockBackend {
    async fn can(&self, token: &Token, kind: &str, id: Uuid, action: Action) -> Result<bool> {
        validate::resource_type(kind)?;
        let call = Call::check(token, vec![PermissionCheck::new(kind, id, action)]);
        self.send_as(token, call, |engine, user| {
            Ok(engine.records.can(self.own_scope(), user, kind, id, action))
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
            return self.require_open().map(|()| Vec::new());
        }
        self.send_as(
            token,
            Call::check(token, checks.to_vec()),
            |engine, user| engine.records.check(self.own_scope(), user, checks),
        )
        .await
    }

    async fn accessible(
        &self,
        token: &Token,
        kind: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        validate::resource_type(kind)?;
        validate::list_limit(limit)?;
        let call = Call::new(Operation::Accessible, Some(token)).about(kind, None);
        self.send_as(token, call, |engine, user| {
            engine
                .records
                .accessible(self.own_scope(), user, kind, action, workspace, limit)
        })
        .await
    }

    async fn register_resource(
        &self,
        kind: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = Call::new(Operation::RegisterResource, None);
        self.send_about(call, (kind, id), |engine, scope| {
            let acl = ResourceAcl::new(scope, kind, id, workspace, owner, visibility);
            engine.records.register(&engine.directory, acl)
        })
        .await
    }

    async fn deregister_resource(&self, kind: &str, id: Uuid) -> Result<()> {
        let call = Call::new(Operation::DeregisterResource, None);
        self.send_about(call, (kind, id), |engine, scope| {
            engine.records.deregister(scope, kind, id)
        })
        .await
    }

    async fn share(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        self.send_about(
            Call::new(Operation::Share, Some(token)),
            (kind, id),
            |engine, scope| {
                let record = engine.records.acl(scope, kind, id)?.id;
                let user = engine.tokens.authenticate(scope, token)?;
                let share = Share::new(grantee, permission);
                engine
                    .records
                    .share(&engine.directory, scope, Some(user), record, share)
            },
        )
        .await
    }

    async fn unshare(&self, token: &Token, kind: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        self.send_about(
            Call::new(Operation::Unshare, Some(token)),
            (kind, id),
            |engine, scope| {
                let record = engine.records.acl(scope, kind, id)?.id;
                engine.records.unshare(scope, record, grantee)
            },
        )
        .await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = Call::new(Operation::UpdateVisibility, Some(token));
        self.send_about(call, (kind, id), |engine, scope| {
            let record = engine.records.acl(scope, kind, id)?.id;
            engine.records.set_visibility(scope, record, visibility)
        })
        .await
    }

    async fn get_resource_acl(&self, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        let call = Call::new(Operation::GetResourceAcl, None);
        self.send_about(call, (kind, id), |engine, scope| {
            engine.records.acl(scope, kind, id).cloned()
        })
        .await
    }

    async fn get_enriched_resource_acl(&self, kind: &str, id: Uuid) -> Result<EnrichedResourceAcl> {
        let call = Call::new(Operation::GetEnrichedResourceAcl, None);
        self.send_about(call, (kind, id), |engine, scope| {
            Ok(engine
                .directory
                .enrich(engine.records.acl(scope, kind, id)?))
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
        self.send_as(token, call, |engine, user| {
            engine
                .directory
                .search_members(user, workspace, query, limit.map(i64::from))
        })
        .await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let call = Call::new(Operation::ListGroups, Some(token));
        self.send_as(token, call, |engine, user| {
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
        self.send_as(
            token,
            Call::new(Operation::GetGroupMembers, Some(token)),
            |engine, user| engine.directory.group_members(user, workspace, group),
        )
        .await
    }

    async fn close(&self) {
        self.mark_closed();
    }

    fn scope(&self) -> Option<&str> {
        Some(self.own_scope())
    }
}

/// Knows the mock's own tokens, so a handler's test needs no keys.
///
/// Like verification by signature, it sees expiry and not revocation. With an authz token it acts
/// as in authz mode, but there is no identity provider, so any bearer token will do.
#[async_trait]
impl Authenticator for MockBackend {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        let engine = self.engine();
        let token = credentials.authz.as_ref().unwrap_or(&credentials.bearer);
        let session = engine.tokens.verify(token)?;
        if session.authz_for.is_some() != credentials.authz.is_some() {
            return Err(Error::token_refused("Wrong kind of token"));
        }
        session.identity_for(self.own_scope()).cloned()
    }
}
