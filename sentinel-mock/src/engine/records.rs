//! Registered resources, and the permission operations on them.

use std::collections::{HashMap, HashSet};

use sentinel_core::{
    Accessible, Action, Error, Grantee, Identity, PermissionCheck, PermissionResult, ResourceAcl,
    Result, Rule, Share, UserId, Uuid, Visibility, WorkspaceId,
};

use super::{clock::now, directory::Directory, services::require_scope};

const PUBLIC_IS_OFF: &str = "this server does not support the visibility `public`; to model one \
    that does, call `MockBackend::allow_public()` or pass `--allow-public`";

#[derive(Default)]
pub(crate) struct Records {
    by_record_id: HashMap<Uuid, ResourceAcl>,
    /// Record ids by scope, resource type and resource id.
    record_ids: HashMap<String, HashMap<String, HashMap<Uuid, Uuid>>>,
    /// The record ids of each workspace, and of all that is public. A list reads no others.
    of_workspace: HashMap<WorkspaceId, HashSet<Uuid>>,
    public: HashSet<Uuid>,
    pub(crate) allow_public: bool,
}

impl Records {
    pub(crate) fn can(
        &self,
        scope: &str,
        user: &Identity,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> bool {
        Rule::deciding(user, self.find(scope, resource_type, id), action).allows()
    }

    pub(crate) fn check(
        &self,
        scope: &str,
        user: &Identity,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let answer = |check: &PermissionCheck| {
            require_scope(scope, check.service_or(scope))?;

            let allowed = self.can(
                scope,
                user,
                &check.resource_type,
                check.resource_id,
                check.action,
            );
            Ok(check.answer(scope, allowed))
        };
        checks.iter().map(answer).collect()
    }

    /// Lists exactly what `check` allows, which clients rely on. That includes what is public.
    pub(crate) fn accessible(
        &self,
        scope: &str,
        user: &Identity,
        resource_type: &str,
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

        let mut ids = Vec::new();
        let own = self.of_workspace.get(&workspace).into_iter().flatten();
        for record in own.chain(&self.public) {
            let acl = &self.by_record_id[record];
            let is_asked_for = acl.service_name == scope && acl.resource_type == resource_type;

            if is_asked_for && Rule::deciding(user, Some(acl), action).allows() {
                ids.push(acl.resource_id);
            }
        }

        // The server promises no order. Sorting makes a limited list the same on every run.
        ids.sort_unstable();
        ids.dedup();
        if let Some(limit) = limit {
            ids.truncate(limit as usize);
        }
        Ok(Accessible::new(ids, has_full_access, limit))
    }

    pub(crate) fn register(
        &mut self,
        directory: &Directory,
        mut acl: ResourceAcl,
    ) -> Result<ResourceAcl> {
        self.require_supported(acl.visibility)?;

        let owners_role = acl
            .owner_id
            .and_then(|owner| directory.role(acl.workspace_id, owner));
        if owners_role.is_none() {
            return Err(Error::from_status(
                400,
                "Owner is not a member of this workspace",
            ));
        }

        if let Some(first) = self.find(&acl.service_name, &acl.resource_type, acl.resource_id) {
            return Ok(first.clone());
        }

        acl.id = Uuid::new_v4();
        acl.created_at = now();
        self.of_type_mut(&acl.service_name, &acl.resource_type)
            .insert(acl.resource_id, acl.id);
        self.by_record_id.insert(acl.id, acl.clone());
        self.of_workspace
            .entry(acl.workspace_id)
            .or_default()
            .insert(acl.id);
        self.note_visibility(&acl);
        Ok(acl)
    }

    pub(crate) fn deregister(&mut self, scope: &str, resource_type: &str, id: Uuid) -> Result<()> {
        let acl = self.acl(scope, resource_type, id)?;
        let record = acl.id;

        self.of_workspace
            .entry(acl.workspace_id)
            .or_default()
            .remove(&record);
        self.public.remove(&record);

        self.by_record_id.remove(&record);
        self.of_type_mut(scope, resource_type).remove(&id);
        Ok(())
    }

    pub(crate) fn acl(&self, scope: &str, resource_type: &str, id: Uuid) -> Result<&ResourceAcl> {
        let acl = self.find(scope, resource_type, id);
        acl.ok_or_else(|| Error::not_found("Resource not found"))
    }

    /// Takes the place of an earlier share with the same grantee.
    pub(crate) fn share(
        &mut self,
        directory: &Directory,
        scope: &str,
        user: &Identity,
        record: Uuid,
        share: Share,
    ) -> Result<()> {
        let acl = self.record(scope, record)?;
        user.require_manager_of(acl)
            .map_err(|_| refusal_of_share(user, acl))?;
        directory.require_grantee(acl.workspace_id, share.grantee)?;

        acl.shares.retain(|old| old.grantee != share.grantee);
        acl.shares.push(granted(share, Some(user.user_id)));
        Ok(())
    }

    /// A share that a world file lists. Nobody has to be allowed to make it, and the file has no
    /// grantee twice, so no earlier share is looked for.
    pub(crate) fn add_listed_share(
        &mut self,
        directory: &Directory,
        scope: &str,
        record: Uuid,
        share: Share,
    ) -> Result<()> {
        let acl = self.record(scope, record)?;
        directory.require_grantee(acl.workspace_id, share.grantee)?;

        acl.shares.push(granted(share, acl.owner_id));
        Ok(())
    }

    pub(crate) fn unshare(&mut self, scope: &str, record: Uuid, grantee: Grantee) -> Result<()> {
        let shares = &mut self.record(scope, record)?.shares;
        let Some(position) = shares.iter().position(|share| share.grantee == grantee) else {
            return Err(Error::not_found("Share not found"));
        };

        shares.remove(position);
        Ok(())
    }

    pub(super) fn unshare_all(&mut self, workspace: WorkspaceId, grantee: Grantee) {
        for acl in self.by_record_id.values_mut() {
            if acl.workspace_id == workspace {
                acl.shares.retain(|share| share.grantee != grantee);
            }
        }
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

        let acl = acl.clone();
        self.note_visibility(&acl);
        Ok(acl)
    }

    fn note_visibility(&mut self, acl: &ResourceAcl) {
        match acl.visibility {
            Visibility::Public => self.public.insert(acl.id),
            _ => self.public.remove(&acl.id),
        };
    }

    pub(crate) fn require_supported(&self, visibility: Visibility) -> Result<()> {
        if visibility == Visibility::Public && !self.allow_public {
            return Err(Error::from_status(422, PUBLIC_IS_OFF));
        }
        Ok(())
    }

    fn of_type_mut(&mut self, scope: &str, resource_type: &str) -> &mut HashMap<Uuid, Uuid> {
        let of_scope = self.record_ids.entry(scope.into()).or_default();
        of_scope.entry(resource_type.into()).or_default()
    }

    fn find(&self, scope: &str, resource_type: &str, id: Uuid) -> Option<&ResourceAcl> {
        let record = self.record_ids.get(scope)?.get(resource_type)?.get(&id)?;
        self.by_record_id.get(record)
    }

    fn record(&mut self, scope: &str, record: Uuid) -> Result<&mut ResourceAcl> {
        let Some(acl) = self.by_record_id.get_mut(&record) else {
            return Err(Error::not_found("Permission not found"));
        };

        require_scope(scope, &acl.service_name)?;
        Ok(acl)
    }
}

/// In the server's own words.
fn refusal_of_share(user: &Identity, acl: &ResourceAcl) -> Error {
    if acl.workspace_id != user.workspace_id {
        return Error::forbidden("Cross-workspace sharing not allowed");
    }
    Error::forbidden("Only the resource owner or workspace admin can share")
}

fn granted(mut share: Share, by: Option<UserId>) -> Share {
    share.id = Uuid::new_v4();
    share.granted_by = by;
    share.granted_at = now();
    share
}
