//! The server as one service sees it: its URLs, and the requests that several operations share.

use std::sync::Arc;

use reqwest::{Method, Url};
use sentinel_core::{Error, ResourceAcl, Result, Uuid, WorkspaceId, validate};

use crate::{base_url::BaseUrl, operation::Operation, request::Request, transport::Transport};

pub(crate) struct Server {
    pub(crate) transport: Arc<Transport>,
    pub(crate) url: BaseUrl,
    pub(crate) directory_url: BaseUrl,
    /// Made once, since nearly every request goes there.
    pub(crate) check_url: Url,
    pub(crate) scope: String,
}

impl Server {
    pub(crate) async fn acl(&self, op: &Operation, kind: &str, id: Uuid) -> Result<ResourceAcl> {
        let url = self.resource_url(kind, id, &[])?;
        self.acl_from(op, Request::read(Method::GET, url), kind, id)
            .await
    }

    /// Sends a request whose reply must be this resource's record.
    pub(crate) async fn acl_from(
        &self,
        op: &Operation,
        request: Request<'_>,
        kind: &str,
        id: Uuid,
    ) -> Result<ResourceAcl> {
        let acl: ResourceAcl = self.transport.send(op, request).await?.json()?;

        let named = (&*acl.service_name, &*acl.resource_type, acl.resource_id);
        self.require_same(named, kind, id)?;
        Ok(acl)
    }

    /// Fails unless the scope, type and id that a record names are those that were asked for.
    pub(crate) fn require_same(
        &self,
        named: (&str, &str, Uuid),
        kind: &str,
        id: Uuid,
    ) -> Result<()> {
        if named == (&self.scope, kind, id) {
            return Ok(());
        }
        Err(Error::malformed_reply("the record is for another resource"))
    }

    pub(crate) fn resource_url(&self, kind: &str, id: Uuid, rest: &[&str]) -> Result<Url> {
        validate::resource_type(kind)?;

        let id = id.to_string();
        let resource = ["permissions", "resource", &self.scope, kind, &id];
        Ok(self.url.join(&[&resource, rest].concat()))
    }

    /// Looks the record's id up every time, since it changes when a resource is registered anew.
    pub(crate) async fn record_url(
        &self,
        op: &Operation,
        kind: &str,
        id: Uuid,
        route: &str,
    ) -> Result<Url> {
        let record = self.acl(op, kind, id).await?.id.to_string();
        Ok(self.url.join(&["permissions", &record, route]))
    }

    pub(crate) fn workspace_url(&self, workspace: WorkspaceId, rest: &[&str]) -> Url {
        let workspace = workspace.to_string();
        self.directory_url
            .join(&[&["workspaces", &workspace], rest].concat())
    }
}
