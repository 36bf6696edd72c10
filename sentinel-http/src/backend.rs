//! The operations, as requests.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use reqwest::{Method, Url};
use sentinel_core::{
    Accessible, Action, EnrichedResourceAcl, Error, Grantee, Group, GroupId, GroupMember,
    PermissionBackend, PermissionCheck, PermissionResult, ResourceAcl, Result, Token, UserId, Uuid,
    Visibility, WorkspaceId, WorkspaceMember, validate,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    base_url::BaseUrl,
    batch::Batcher,
    checks::BatchOutcome,
    operation::Operation,
    transport::{Request, Transport},
};

/// Sentinel over HTTP. Clones share one connection pool. It needs a tokio runtime.
///
/// Concurrent checks with one token go out as one request. [`RetryConfig`](crate::RetryConfig)
/// says what is retried. The variables `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY` are
/// honoured, and redirects are never followed.
#[derive(Clone)]
pub struct HttpBackend {
    pub(crate) server: Arc<Server>,
}

pub(crate) struct Server {
    pub(crate) transport: Arc<Transport>,
    pub(crate) url: BaseUrl,
    pub(crate) directory_url: BaseUrl,
    pub(crate) check_url: Url,
    pub(crate) scope: String,
    pub(crate) batcher: Option<Batcher<BatchOutcome>>,
}

#[derive(Serialize)]
struct ShareBody {
    #[serde(flatten)]
    grantee: Grantee,
    permission: Action,
}

#[derive(Deserialize)]
struct AccessibleReply {
    resource_ids: Vec<Uuid>,
    has_full_access: bool,
}

impl Server {
    pub(crate) async fn acl(&self, op: &Operation, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        let request = Request::read(Method::GET, self.resource_url(kind, id, &[])?);
        self.acl_from(op, request, kind, id).await
    }

    async fn acl_from(
        &self,
        op: &Operation,
        request: Request<'_>,
        kind: &str,
        id: Uuid,
    ) -> Result<ResourceAcl> {
        let acl: ResourceAcl = self.transport.send(op, request).await?.json()?;
        self.require_same(
            (&acl.service_name, &acl.resource_type, acl.resource_id),
            kind,
            id,
        )?;
        Ok(acl)
    }

    fn require_same(&self, got: (&str, &str, Uuid), kind: &str, id: Uuid) -> Result<()> {
        if got == (&self.scope, kind, id) {
            return Ok(());
        }
        Err(Error::malformed_reply("the record is for another resource"))
    }

    fn resource_url(&self, kind: &str, id: Uuid, rest: &[&str]) -> Result<Url> {
        validate::resource_type(kind)?;
        let id = id.to_string();
        Ok(self
            .url
            .join(&[&["permissions", "resource", &self.scope, kind, &id], rest].concat()))
    }

    /// Looks the record's id up every time, since it changes when a resource is registered anew.
    async fn record_url(&self, op: &Operation, kind: &str, id: Uuid, route: &str) -> Result<Url> {
        let record = self.acl(op, kind, id).await?.id.to_string();
        Ok(self.url.join(&["permissions", &record, route]))
    }

    fn workspace_url(&self, workspace: WorkspaceId, rest: &[&str]) -> Url {
        self.directory_url
            .join(&[&["workspaces", &workspace.to_string()], rest].concat())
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
        let op = self.server.transport.operation("can");
        let checks = vec![PermissionCheck::new(kind, id, action)];
        Ok(op.observe(self.server.decide(&op, token, checks)).await?[0])
    }

    async fn check(
        &self,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        validate::checks(checks)?;
        let op = self.server.transport.operation("check");
        let decisions = op
            .observe(self.server.decide(&op, token, checks.to_vec()))
            .await?;
        let answer =
            |(check, allowed): (&PermissionCheck, _)| check.answer(&self.server.scope, allowed);
        Ok(checks.iter().zip(decisions).map(answer).collect())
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
        let mut body = json!({
            "service_name": self.server.scope, "resource_type": kind, "action": action,
            "workspace_id": workspace,
        });
        if let Some(limit) = limit {
            body["limit"] = limit.into();
        }
        let url = self.server.url.join(&["permissions", "accessible"]);
        let request = Request::read(Method::POST, url).token(token).json(&body);
        let reply: AccessibleReply = self.server.transport.fetch("accessible", request).await?;
        Ok(Accessible::new(
            reply.resource_ids,
            reply.has_full_access,
            limit,
        ))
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
            "service_name": self.server.scope, "resource_type": kind, "resource_id": id,
            "workspace_id": workspace, "owner_id": owner, "visibility": visibility,
        });
        let url = self.server.url.join(&["permissions", "register"]);
        let request = Request::write(Method::POST, url).json(&body);
        let op = self.server.transport.operation("register_resource");
        let acl = op
            .observe(self.server.acl_from(&op, request, kind, id))
            .await;
        acl.map_err(|error| explain_public(error, visibility))
    }

    async fn deregister_resource(&self, kind: &str, id: Uuid) -> Result<()> {
        let request = Request::write(Method::DELETE, self.server.resource_url(kind, id, &[])?);
        let op = self.server.transport.operation("deregister_resource");
        op.observe(self.server.transport.delete(&op, request)).await
    }

    async fn share(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let op = self.server.transport.operation("share");
        op.observe(async {
            let url = self.server.record_url(&op, kind, id, "share").await?;
            let body = ShareBody {
                grantee,
                permission,
            };
            let request = Request::write(Method::POST, url).token(token).json(&body);
            self.server
                .transport
                .send(&op, request)
                .await?
                .confirmation()
        })
        .await
    }

    async fn unshare(&self, token: &Token, kind: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        let op = self.server.transport.operation("unshare");
        op.observe(async {
            let url = self.server.record_url(&op, kind, id, "share").await?;
            // The server requires a permission here, and ignores it.
            let body = ShareBody {
                grantee,
                permission: Action::View,
            };
            let request = Request::write(Method::DELETE, url).token(token).json(&body);
            self.server.transport.delete(&op, request).await
        })
        .await
    }

    async fn update_visibility(
        &self,
        token: &Token,
        kind: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let op = self.server.transport.operation("update_visibility");
        let acl = op.observe(async {
            let url = self.server.record_url(&op, kind, id, "visibility").await?;
            let body = json!({ "visibility": visibility });
            let request = Request::write(Method::PATCH, url).token(token).json(&body);
            let acl = self.server.acl_from(&op, request, kind, id).await?;
            if acl.visibility != visibility {
                let detail = format!("the visibility is {}, not {visibility}", acl.visibility);
                return Err(Error::malformed_reply(detail));
            }
            Ok(acl)
        });
        acl.await.map_err(|error| explain_public(error, visibility))
    }

    async fn get_resource_acl(&self, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        let op = self.server.transport.operation("get_resource_acl");
        op.observe(self.server.acl(&op, kind, id)).await
    }

    async fn get_enriched_resource_acl(&self, kind: &str, id: Uuid) -> Result<EnrichedResourceAcl> {
        let request = Request::read(
            Method::GET,
            self.server.resource_url(kind, id, &["enriched"])?,
        );
        let acl: EnrichedResourceAcl = self
            .server
            .transport
            .fetch("get_enriched_resource_acl", request)
            .await?;
        self.server.require_same(
            (&acl.service_name, &acl.resource_type, acl.resource_id),
            kind,
            id,
        )?;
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
        self.server
            .transport
            .fetch("search_workspace_members", request)
            .await
    }

    async fn list_groups(&self, token: &Token, workspace: WorkspaceId) -> Result<Vec<Group>> {
        let url = self.server.workspace_url(workspace, &["groups"]);
        self.server
            .transport
            .fetch("list_groups", Request::read(Method::GET, url).token(token))
            .await
    }

    async fn get_group_members(
        &self,
        token: &Token,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let url = self
            .server
            .workspace_url(workspace, &["groups", &group.to_string(), "members"]);
        self.server
            .transport
            .fetch(
                "get_group_members",
                Request::read(Method::GET, url).token(token),
            )
            .await
    }

    async fn close(&self) {
        self.server.transport.close();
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
