//! The requests about one resource's record, which several operations share.

use sentinel_core::{Error, ResourceAcl, Result, Uuid, validate};

use crate::{
    call::{Call, Deployment},
    request::{Request, Route},
};

/// One resource on the server.
pub(crate) struct Record<'a> {
    deployment: &'a Deployment,
    pub(super) resource_type: &'a str,
    pub(super) id: Uuid,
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

    pub(crate) async fn acl(&self, call: &Call<'_>) -> Result<ResourceAcl> {
        let acl = call.fetch(self.request(Route::Acl)).await?;
        self.require_own(acl)
    }

    /// A request that names the resource by its type and id.
    pub(super) fn request(&self, route: Route) -> Request {
        let id = self.id.to_string();
        let parameters = [&*self.deployment.scope, self.resource_type, &id];
        self.deployment.request(route, &parameters)
    }

    /// Fails unless a reply is this resource's record.
    pub(super) fn require_own(&self, acl: ResourceAcl) -> Result<ResourceAcl> {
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
}
