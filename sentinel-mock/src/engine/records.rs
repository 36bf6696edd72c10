//! Registered resources, and the permission operations on them.

use std::collections::HashMap;

use sentinel_core::{
    Accessible, Action, Error, Grantee, Identity, PermissionCheck, PermissionResult, ResourceAcl,
    Result, Share, UserId, Uuid, Visibility, WorkspaceId,
};

use super::{Directory, now, require_scope, rules::is_allowed};

const PUBLIC_IS_OFF: &str = "this server does not support the visibility `public`; to model one \
    that does, call `MockBackend::allow_public()` or pass `--allow-public`";

#[derive(Default)]
pub(crate) struct Records {
    /// By scope, resource type and resource id.
    by_resource: HashMap<String, HashMap<String, HashMap<Uuid, ResourceAcl>>>,
    /// The scope, resource type and resource id of each record id.
    by_record: HashMap<Uuid, (String, String, Uuid)>,
    pub(crate) allow_public: bool,
}

impl Records {
    pub(crate) fn can(
        &self,
        scope: &str,
        user: &Identity,
        kind: &str,
        id: Uuid,
        action: Action,
    ) -> bool {
        is_allowed(user, self.find(scope, kind, id), action)
    }

    pub(crate) fn check(
        &self,
        scope: &str,
        user: &Identity,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let answer = |check: &PermissionCheck| {
            require_scope(scope, check.service_or(scope))?;
            let (kind, id) = (&check.resource_type, check.resource_id);
            Ok(check.answer(scope, self.can(scope, user, kind, id, check.action)))
        };
        checks.iter().map(answer).collect()
    }

    pub(crate) fn accessible(
        &self,
        scope: &str,
        user: &Identity,
        kind: &str,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        if workspace != user.workspace_id {
            return Err(Error::forbidden("Cross-workspace lookup not allowed"));
        }
        let has_full_access = user.role.has_full_access();
        if has_full_access && limit.is_none() {
            return Ok(Accessible::new([], true, None));
        }
        let mut ids: Vec<_> = (self
            .of_type(scope, kind)
            .into_iter()
            .flat_map(HashMap::values))
        .filter(|acl| acl.workspace_id == workspace && is_allowed(user, Some(acl), action))
        .map(|acl| acl.resource_id)
        .collect();
        // The server promises no order. Sorting makes a limited list the same on every run.
        ids.sort_unstable();
        ids.truncate(limit.map_or(usize::MAX, |limit| limit as usize));
        Ok(Accessible::new(ids, has_full_access, limit))
    }

    pub(crate) fn register(
        &mut self,
        directory: &Directory,
        mut acl: ResourceAcl,
    ) -> Result<ResourceAcl> {
        self.require_supported(acl.visibility)?;
        if acl
            .owner_id
            .and_then(|owner| directory.role(acl.workspace_id, owner))
            .is_none()
        {
            return Err(Error::from_status(
                400,
                "Owner is not a member of this workspace",
            ));
        }
        let (scope, kind) = (acl.service_name.clone(), acl.resource_type.clone());
        let of_type = self
            .by_resource
            .entry(scope.clone())
            .or_default()
            .entry(kind.clone())
            .or_default();
        let record = of_type.entry(acl.resource_id).or_insert_with(|| {
            (acl.id, acl.created_at) = (Uuid::new_v4(), now());
            self.by_record
                .insert(acl.id, (scope, kind, acl.resource_id));
            acl
        });
        Ok(record.clone())
    }

    pub(crate) fn deregister(&mut self, scope: &str, kind: &str, id: Uuid) -> Result<()> {
        let of_type = self
            .by_resource
            .get_mut(scope)
            .and_then(|kinds| kinds.get_mut(kind));
        let acl = of_type
            .and_then(|of_type| of_type.remove(&id))
            .ok_or_else(no_resource)?;
        self.by_record.remove(&acl.id);
        Ok(())
    }

    pub(crate) fn acl(&self, scope: &str, kind: &str, id: Uuid) -> Result<&ResourceAcl> {
        self.find(scope, kind, id).ok_or_else(no_resource)
    }

    /// `user` is `None` for a share that a world file lists, which nobody has to be allowed to make.
    pub(crate) fn share(
        &mut self,
        directory: &Directory,
        scope: &str,
        user: Option<&Identity>,
        record: Uuid,
        mut share: Share,
    ) -> Result<()> {
        let acl = self.record(scope, record)?;
        user.map_or(Ok(()), |user| user.require_manager_of(acl))?;
        directory.require_grantee(acl.workspace_id, share.grantee)?;
        let granted_by: Option<UserId> = user.map(|user| user.user_id).or(acl.owner_id);
        (share.id, share.granted_by, share.granted_at) = (Uuid::new_v4(), granted_by, now());
        acl.shares.retain(|old| old.grantee != share.grantee);
        acl.shares.push(share);
        Ok(())
    }

    pub(crate) fn unshare(&mut self, scope: &str, record: Uuid, grantee: Grantee) -> Result<()> {
        let shares = &mut self.record(scope, record)?.shares;
        let index = shares.iter().position(|share| share.grantee == grantee);
        shares.remove(index.ok_or_else(|| Error::not_found("Share not found"))?);
        Ok(())
    }

    pub(crate) fn set_visibility(
        &mut self,
        scope: &str,
        record: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.require_supported(visibility)?;
        let acl = self.record(scope, record)?;
        acl.visibility = visibility;
        Ok(acl.clone())
    }

    pub(crate) fn require_supported(&self, visibility: Visibility) -> Result<()> {
        if visibility == Visibility::Public && !self.allow_public {
            return Err(Error::from_status(422, PUBLIC_IS_OFF));
        }
        Ok(())
    }

    fn of_type(&self, scope: &str, kind: &str) -> Option<&HashMap<Uuid, ResourceAcl>> {
        self.by_resource.get(scope)?.get(kind)
    }

    fn find(&self, scope: &str, kind: &str, id: Uuid) -> Option<&ResourceAcl> {
        self.of_type(scope, kind)?.get(&id)
    }

    fn record(&mut self, scope: &str, record: Uuid) -> Result<&mut ResourceAcl> {
        let acl = (self.by_record.get(&record))
            .and_then(|(scope, kind, id)| {
                self.by_resource.get_mut(scope)?.get_mut(kind)?.get_mut(id)
            })
            .ok_or_else(|| Error::not_found("Permission not found"))?;
        require_scope(scope, &acl.service_name)?;
        Ok(acl)
    }
}

fn no_resource() -> Error {
    Error::not_found("Resource not found")
}
