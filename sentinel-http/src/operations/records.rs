//! The requests about one resource's record, which several operations share.

use reqwest::Method;
use sentinel_core::{
    __private::never_tried, Action, Error, Grantee, ResourceAcl, Result, Token, Uuid, Visibility,
    validate,
};
use serde::Serialize;
use serde_json::json;

use crate::{
    call::{Call, Deployment, Effect},
    request::{Request, Route},
};

/// One resource on the server.
pub(crate) struct Record<'a> {
    deployment: &'a Deployment,
    resource_type: &'a str,
    id: Uuid,
}

#[derive(Serialize)]
struct ShareBody {
    #[serde(flatten)]
    grantee: Grantee,
    permission: Action,
}

impl<'a> Record<'a> {
    pub(crate) fn new(
        deployment: &'a Deployment,
        resource_type: &'a str,
        id: Uuid,
    ) -> Result<Self> {
        validate::resource_type(resource_type)?;
        Ok(Self {
            deployment,
            resource_type,
            id,
        })
    }

    /// Starts a call that writes to it.
    pub(super) fn write(
        &self,
        operation: &'static str,
        token: Option<&Token>,
        effect: Effect,
    ) -> Call<'a> {
        let call = self.deployment.call(operation, token);
        call.writing(self.resource_type, self.id, effect)
    }

    pub(crate) async fn acl(&self, call: &Call<'_>) -> Result<ResourceAcl> {
        self.acl_from(call, self.request(Route::Acl, Method::GET))
            .await
    }

    pub(super) async fn share(
        &self,
        call: &Call<'_>,
        token: &Token,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let body = ShareBody {
            grantee,
            permission,
        };

        let request = self
            .write_request(call, Route::Share, Method::POST, "share")
            .await?;
        call.write(request.token(token).json(&body)).await
    }

    pub(super) async fn unshare(
        &self,
        call: &Call<'_>,
        token: Option<&Token>,
        grantee: Grantee,
    ) -> Result<()> {
        // The server requires a permission here, and ignores it.
        let permission = Action::View;
        let body = ShareBody {
            grantee,
            permission,
        };

        let request = self
            .write_request(call, Route::Unshare, Method::DELETE, "share")
            .await?;
        call.delete(request.token(token).json(&body)).await
    }

    pub(super) async fn set_visibility(
        &self,
        call: &Call<'_>,
        token: Option<&Token>,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let body = json!({ "visibility": visibility });
        let request = self.write_request(call, Route::Visibility, Method::PATCH, "visibility");
        let request = request.await?.token(token).json(&body);

        let outcome = self.acl_from(call, request).await;
        let acl = outcome.map_err(|error| explain_public(error, visibility))?;

        if acl.visibility != visibility {
            let detail = format!("the visibility is {}, not {visibility}", acl.visibility);
            return Err(Error::malformed_reply(detail));
        }
        Ok(acl)
    }

    /// A request that names the resource by its type and id.
    pub(super) fn request(&self, route: Route, method: Method) -> Request {
        let id = self.id.to_string();
        let mut path = vec![
            "permissions",
            "resource",
            &self.deployment.scope,
            self.resource_type,
            &id,
        ];
        if route == Route::EnrichedAcl {
            path.push("enriched");
        }

        self.deployment.request(route, method, &path)
    }

    /// Sends a request whose reply must be this resource's record.
    pub(super) async fn acl_from(&self, call: &Call<'_>, request: Request) -> Result<ResourceAcl> {
        let acl: ResourceAcl = call.fetch(request).await?;

        self.require_same(&acl.service_name, &acl.resource_type, acl.resource_id)?;
        Ok(acl)
    }

    /// Fails unless a reply is about this resource.
    pub(super) fn require_same(&self, scope: &str, resource_type: &str, id: Uuid) -> Result<()> {
        if scope == self.deployment.scope && resource_type == self.resource_type && id == self.id {
            return Ok(());
        }
        Err(Error::malformed_reply("the record is for another resource"))
    }

    /// A request that names the server's own id for the record. That id is looked up every time,
    /// since it changes when a resource is registered anew.
    async fn write_request(
        &self,
        call: &Call<'_>,
        route: Route,
        method: Method,
        part: &str,
    ) -> Result<Request> {
        let record = self.acl(call).await.map_err(never_tried)?.id.to_string();
        Ok(self
            .deployment
            .request(route, method, &["permissions", &record, part]))
    }
}

/// The server's own words for this are a regular expression.
pub(super) fn explain_public(error: Error, visibility: Visibility) -> Error {
    const UNSUPPORTED: &str = "this server does not support the visibility `public`";

    let is_about_public = visibility == Visibility::Public && error.status_code() == Some(422);
    if !is_about_public || error.detail().contains(UNSUPPORTED) {
        return error;
    }
    Error::from_status(422, format!("{UNSUPPORTED} ({})", error.detail()))
}
