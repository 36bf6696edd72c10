//! The operations, as requests.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use reqwest::Method;
use sentinel_core::{
    Accessible, Action, ActionDefinition, AuthzGrant, EnrichedResourceAcl, Error, Grantee, Group,
    GroupId, GroupMember, PermissionBackend, PermissionCheck, PermissionResult, RegisteredAction,
    ResourceAcl, Result, SignIn, Token, UserId, UserWorkspaces, Uuid, Visibility, WorkspaceId,
    WorkspaceMember, validate,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    base_url::{is_exposed, parse_url},
    checks::Checker,
    key_set::KeySetSource,
    lists::{ListKey, Lists},
    request::Request,
    server::Server,
    sign_in,
    transport::Transport,
};

/// Sentinel over HTTP. Clones share everything. It needs a tokio runtime, and may be used from
/// many.
///
/// Concurrent checks with one token go out together, and many of one type are answered by one list.
/// Work that the server has no room for waits here, and fails with [`Error::Overloaded`] if it
/// cannot be done in time. [`RetryConfig`](crate::RetryConfig) says what is retried.
///
/// The variables `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY` are honoured, and
/// redirects are never followed.
#[derive(Clone)]
pub struct HttpBackend {
    pub(crate) server: Arc<Server>,
    pub(crate) lists: Arc<Lists>,
    pub(crate) checker: Arc<Checker>,
}

#[derive(Serialize)]
struct ShareBody {
    #[serde(flatten)]
    grantee: Grantee,
    permission: Action,
}

#[derive(Deserialize)]
struct CheckActionReply {
    allowed: bool,
}

#[derive(Deserialize)]
struct UserActionsReply {
    actions: Vec<String>,
}

impl HttpBackend {
    /// The keys that sign Sentinel's tokens.
    pub fn key_set(&self) -> KeySetSource {
        KeySetSource {
            transport: self.server.transport.clone(),
            url: self
                .server
                .directory_url
                .join(&[".well-known", "jwks.json"]),
        }
    }

    /// An identity provider's keys, fetched with this backend's connections, CA and retries.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if `url` is not an HTTP URL, or contains credentials.
    pub fn key_set_at(&self, url: &str) -> Result<KeySetSource> {
        let mut url = parse_url("idp_jwks_url", url)?;
        url.set_fragment(None);

        if is_exposed(&url) {
            tracing::warn!("signing keys are fetched over plain HTTP, where they can be forged");
        }
        Ok(KeySetSource {
            transport: self.server.transport.clone(),
            url,
        })
    }

    fn transport(&self) -> &Transport {
        &self.server.transport
    }
}

/// The server's own words for this are a regular expression.
fn explain_public(error: Error, visibility: Visibility) -> Error {
    const UNSUPPORTED: &str = "this server does not support the visibility `public`";

    let is_about_public = visibility == Visibility::Public && error.status_code() == Some(422);
    if !is_about_public || error.detail().contains(UNSUPPORTED) {
        return error;
    }
    Error::from_status(422, format!("{UNSUPPORTED} ({})", error.detail()))
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl PermissionBackend for HttpBackend {
    async fn can(&self, token: &Token, kind: &str, id: Uuid, action: Action) -> Result<bool> {
        validate::resource_type(kind)?;

        let op = self.transport().operation("can");
        let checks = vec![PermissionCheck::new(kind, id, action)];
        let decisions = op.observe(self.checker.decide(&op, token, checks)).await?;
        Ok(decisions[0])
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;

        let op = self.transport().operation("check");
        let work = self.checker.decide(&op, token, checks.to_vec());
        let decisions = op.observe(work).await?;

        let pairs = checks.iter().zip(decisions);
        Ok(pairs
            .map(|(check, allowed)| check.answer(&self.server.scope, allowed))
            .collect())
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

        let op = self.transport().operation("accessible");
        let key = ListKey::new(token, workspace, kind, action);
        let work = self.lists.fetch(&self.server, &op, token, &key, limit);
        op.observe(work).await
    }

    async fn register_resource(
        &self,
        kind: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        validate::resource_type(kind)?;

        let body = json!({
            "service_name": self.server.scope,
            "resource_type": kind,
            "resource_id": id,
            "workspace_id": workspace,
            "owner_id": owner,
            "visibility": visibility,
        });
        let url = self.server.url.join(&["permissions", "register"]);
        let request = Request::write(Method::POST, url).json(&body);

        let op = self.transport().operation("register_resource");
        let work = self.server.acl_from(&op, request, kind, id);
        let outcome = op.observe(work).await;
        outcome.map_err(|error| explain_public(error, visibility))
    }

    async fn deregister_resource(&self, kind: &str, id: Uuid) -> Result<()> {
        let url = self.server.resource_url(kind, id, &[])?;
        let request = Request::write(Method::DELETE, url);

        let op = self.transport().operation("deregister_resource");
        op.observe(self.transport().delete(&op, request)).await
    }

    async fn share(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let body = ShareBody {
            grantee,
            permission,
        };

        let op = self.transport().operation("share");
        let work = async {
            let url = self.server.record_url(&op, kind, id, "share").await?;
            let request = Request::write(Method::POST, url).token(token).json(&body);
            self.transport().send(&op, request).await?.confirmation()
        };
        op.observe(work).await
    }

    async fn unshare(&self, token: &Token, kind: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        // The server requires a permission here, and ignores it.
        let body = ShareBody {
            grantee,
            permission: Action::View,
        };

        let op = self.transport().operation("unshare");
        let work = async {
            let url = self.server.record_url(&op, kind, id, "share").await?;
            let request = Request::write(Method::DELETE, url).token(token).json(&body);
            self.transport().delete(&op, request).await
        };
        op.observe(work).await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let body = json!({ "visibility": visibility });

        let op = self.transport().operation("update_visibility");
        let work = async {
            let url = self.server.record_url(&op, kind, id, "visibility").await?;
            let request = Request::write(Method::PATCH, url).token(token).json(&body);
            let acl = self.server.acl_from(&op, request, kind, id).await?;

            if acl.visibility != visibility {
                let detail = format!("the visibility is {}, not {visibility}", acl.visibility);
                return Err(Error::malformed_reply(detail));
            }
            Ok(acl)
        };

        let outcome = op.observe(work).await;
        outcome.map_err(|error| explain_public(error, visibility))
    }

    async fn get_resource_acl(&self, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        let op = self.transport().operation("get_resource_acl");
        op.observe(self.server.acl(&op, kind, id)).await
    }

    async fn get_enriched_resource_acl(&self, kind: &str, id: Uuid) -> Result<EnrichedResourceAcl> {
        let url = self.server.resource_url(kind, id, &["enriched"])?;
        let request = Request::read(Method::GET, url);

        let reply = self.transport().fetch("get_enriched_resource_acl", request);
        let acl: EnrichedResourceAcl = reply.await?;

        let named = (&*acl.service_name, &*acl.resource_type, acl.resource_id);
        self.server.require_same(named, kind, id)?;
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

        let mut url = self.server.workspace_url(workspace, &["members"]);
        if let Some(query) = query.filter(|query| !query.is_empty()) {
            url.query_pairs_mut().append_pair("q", query);
        }
        if let Some(limit) = limit {
            url.query_pairs_mut()
                .append_pair("limit", &limit.to_string());
        }

        let request = Request::read(Method::GET, url).token(token);
        self.transport()
            .fetch("search_workspace_members", request)
            .await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let url = self.server.workspace_url(workspace, &["groups"]);
        let request = Request::read(Method::GET, url).token(token);
        self.transport().fetch("list_groups", request).await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let group = group.to_string();
        let url = self
            .server
            .workspace_url(workspace, &["groups", &group, "members"]);
        let request = Request::read(Method::GET, url).token(token);
        self.transport().fetch("get_group_members", request).await
    }

    async fn register_actions(
        &self,
        actions: &[ActionDefinition],
    ) -> Result<Vec<RegisteredAction>> {
        validate::action_definitions(actions)?;

        let body = json!({ "service_name": self.server.scope, "actions": actions });
        let url = self.server.url.join(&["roles", "actions", "register"]);
        let request = Request::write(Method::POST, url).json(&body);
        let reply = self.transport().fetch("register_actions", request);
        let mut registered: Vec<RegisteredAction> = reply.await?;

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
            "service_name": self.server.scope,
            "action": action,
            "workspace_id": workspace,
        });
        let url = self.server.url.join(&["roles", "check-action"]);
        let request = Request::read(Method::POST, url).token(token).json(&body);

        let reply: CheckActionReply = self.transport().fetch("check_action", request).await?;
        Ok(reply.allowed)
    }

    async fn get_user_actions(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<String>> {
        let mut url = self.server.url.join(&["roles", "user-actions"]);
        url.query_pairs_mut()
            .append_pair("service_name", &self.server.scope)
            .append_pair("workspace_id", &workspace.to_string());
        let request = Request::read(Method::GET, url).token(token);

        let reply: UserActionsReply = self.transport().fetch("get_user_actions", request).await?;

        let mut actions = reply.actions;
        actions.sort_unstable();
        actions.dedup();
        Ok(actions)
    }

    async fn resolve_workspaces(&self, sign_in: &SignIn) -> Result<UserWorkspaces> {
        sign_in::workspaces(&self.server, sign_in).await
    }

    async fn resolve(&self, sign_in: &SignIn, workspace: WorkspaceId) -> Result<AuthzGrant> {
        sign_in::grant(&self.server, sign_in, workspace).await
    }

    async fn close(&self) {
        self.transport().clients.close();
    }

    fn scope(&self) -> Option<&str> {
        Some(&self.server.scope)
    }
}

impl fmt::Debug for HttpBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpBackend")
            .field("url", &self.server.url.0.as_str())
            .field("scope", &validate::Quoted(&self.server.scope))
            .finish_non_exhaustive()
    }
}
