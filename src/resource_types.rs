//! The setting `resource_types`. The server takes a misspelt type for one with no rows, and denies.

use sentinel_core::{
    __private::never_tried, Accessible, Action, Decorator, EnrichedResourceAcl, Error, Grantee,
    PermissionBackend, PermissionCheck, PermissionResult, ResourceAcl, Result, Token, UserId, Uuid,
    Visibility, WorkspaceId, async_trait, validate::Quoted,
};

/// A type with no rows, whose list tests a token and costs the server next to nothing.
pub(crate) const TOKEN_CHECK: &str = "token-check";
/// The type of the record that the readiness probe reads.
pub(crate) const CONNECTION_TEST: &str = "connection-test";

/// More than any valid type has. It bounds the work of finding the nearest one.
const LONGEST_COMPARED: usize = 256;

/// Refuses every operation on another type of our own service. The settings refuse an empty list.
pub(crate) struct ResourceTypes(pub(crate) Vec<String>);

impl ResourceTypes {
    pub(crate) fn require(&self, resource_type: &str) -> Result<()> {
        if self.0.iter().any(|known| known == resource_type) {
            return Ok(());
        }

        let start = String::from_iter(resource_type.chars().take(LONGEST_COMPARED)).to_lowercase();
        let distance = |known: &&String| strsim::osa_distance(known, &start);
        let nearest = self
            .0
            .iter()
            .min_by_key(distance)
            .expect("it is never empty");

        Err(never_tried(Error::config(format!(
            "the type {} is not among resource_types; the nearest is {}",
            Quoted(resource_type),
            Quoted(nearest)
        ))))
    }
}

#[async_trait]
impl Decorator for ResourceTypes {
    async fn check(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        for check in checks {
            let service = check.service_name.as_deref();

            if service.is_none() || service == next.scope() {
                self.require(&check.resource_type)?;
            }
        }
        next.check(token, checks).await
    }

    async fn accessible(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        if (resource_type, limit) != (TOKEN_CHECK, Some(1)) {
            self.require(resource_type)?;
        }
        next.accessible(token, resource_type, action, workspace, limit)
            .await
    }

    async fn get_resource_acl(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
    ) -> Result<ResourceAcl> {
        if (resource_type, id) != (CONNECTION_TEST, Uuid::nil()) {
            self.require(resource_type)?;
        }
        next.get_resource_acl(resource_type, id).await
    }

    async fn register_resource(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.require(resource_type)?;
        next.register_resource(resource_type, id, workspace, owner, visibility)
            .await
    }

    async fn deregister_resource(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
    ) -> Result<()> {
        self.require(resource_type)?;
        next.deregister_resource(resource_type, id).await
    }

    async fn share(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        self.require(resource_type)?;
        next.share(token, resource_type, id, grantee, permission)
            .await
    }

    async fn unshare(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        self.require(resource_type)?;
        next.unshare(token, resource_type, id, grantee).await
    }

    async fn unshare_as_service(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        self.require(resource_type)?;
        next.unshare_as_service(resource_type, id, grantee).await
    }

    async fn update_visibility(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.require(resource_type)?;
        next.update_visibility(token, resource_type, id, visibility)
            .await
    }

    async fn update_visibility_as_service(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.require(resource_type)?;
        next.update_visibility_as_service(resource_type, id, visibility)
            .await
    }

    async fn get_enriched_resource_acl(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
    ) -> Result<EnrichedResourceAcl> {
        self.require(resource_type)?;
        next.get_enriched_resource_acl(resource_type, id).await
    }
}
