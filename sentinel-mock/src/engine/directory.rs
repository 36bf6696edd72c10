//! Users, workspaces and groups.

use std::collections::HashMap;

use sentinel_core::{
    EnrichedResourceAcl, Error, Grantee, Group, GroupId, GroupMember, Identity, ResourceAcl,
    Result, Role, UserId, WorkspaceId, WorkspaceMember,
};

use super::now;

const MAX_MEMBERS_PER_SEARCH: i64 = 50;

#[derive(Default)]
pub(crate) struct Directory {
    users: HashMap<UserId, Profile>,
    workspaces: HashMap<WorkspaceId, Workspace>,
}

#[derive(Clone, Default)]
pub(crate) struct Profile {
    pub(crate) name: Option<String>,
    pub(crate) email: Option<String>,
}

/// Members and groups are in the order they were added, which is the order the server lists.
#[derive(Default)]
struct Workspace {
    slug: String,
    members: Vec<WorkspaceMember>,
    groups: Vec<(Group, Vec<GroupMember>)>,
}

impl Directory {
    pub(crate) fn add_user(&mut self, id: UserId, profile: Profile) {
        self.users.insert(id, profile);
    }

    pub(crate) fn add_workspace(&mut self, id: WorkspaceId, slug: &str) {
        self.workspaces.entry(id).or_default().slug = slug.into();
    }

    /// Adds the user to the workspace, or changes their role there.
    pub(crate) fn set_role(&mut self, workspace: WorkspaceId, user: UserId, role: Role) {
        let mut member = WorkspaceMember::new(user, role);
        Profile {
            name: member.name,
            email: member.email,
        } = self.profile(Some(user));
        member.joined_at = now();
        let members = &mut self.workspaces.entry(workspace).or_default().members;
        match members.iter_mut().find(|member| member.user_id == user) {
            Some(member) => member.role = role,
            None => members.push(member),
        }
    }

    pub(crate) fn add_group(&mut self, mut group: Group, users: impl IntoIterator<Item = UserId>) {
        let members = users.into_iter().map(|user| {
            let mut member = GroupMember::new(user);
            Profile {
                name: member.name,
                email: member.email,
            } = self.profile(Some(user));
            member.added_at = now();
            member
        });
        let members = members.collect();
        let workspace = self.workspaces.entry(group.workspace_id).or_default();
        group.created_at = now();
        group.created_by = workspace.members.first().map(|member| member.user_id);
        workspace.groups.push((group, members));
    }

    pub(crate) fn has_user(&self, user: UserId) -> bool {
        self.users.contains_key(&user)
    }

    pub(crate) fn slug(&self, workspace: WorkspaceId) -> Option<&str> {
        Some(&self.workspaces.get(&workspace)?.slug)
    }

    pub(crate) fn role(&self, workspace: WorkspaceId, user: UserId) -> Option<Role> {
        self.members_of(workspace)
            .find(|member| member.user_id == user)
            .map(|member| member.role)
    }

    pub(super) fn profile(&self, user: Option<UserId>) -> Profile {
        user.and_then(|user| self.users.get(&user))
            .cloned()
            .unwrap_or_default()
    }

    pub(super) fn groups_with(&self, workspace: WorkspaceId, user: UserId) -> Vec<GroupId> {
        self.groups_of(workspace)
            .filter(|(_, members)| members.iter().any(|member| member.user_id == user))
            .map(|(group, _)| group.id)
            .collect()
    }

    pub(super) fn require_grantee(&self, workspace: WorkspaceId, grantee: Grantee) -> Result<()> {
        match grantee {
            Grantee::User(user) if self.role(workspace, user).is_some() => Ok(()),
            Grantee::Group(group) if self.group(workspace, group).is_some() => Ok(()),
            Grantee::Group(_) => Err(Error::from_status(
                400,
                "Group does not belong to this workspace",
            )),
            _ => Err(Error::from_status(
                400,
                "Grantee is not a member of this workspace",
            )),
        }
    }

    pub(crate) fn enrich(&self, acl: &ResourceAcl) -> EnrichedResourceAcl {
        let mut acl = EnrichedResourceAcl::from(acl.clone());
        Profile {
            name: acl.owner_name,
            email: acl.owner_email,
        } = self.profile(acl.owner_id);
        for share in &mut acl.shares {
            share.granted_by_name = self.profile(share.granted_by).name;
            if let Grantee::User(user) = share.grantee {
                Profile {
                    name: share.grantee_name,
                    email: share.grantee_email,
                } = self.profile(Some(user));
            } else if let Grantee::Group(group) = share.grantee {
                share.grantee_name = self
                    .group(acl.workspace_id, group)
                    .map(|(group, _)| group.name.clone());
            }
        }
        acl
    }

    pub(crate) fn search_members(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<i64>,
    ) -> Result<Vec<WorkspaceMember>> {
        require_member(user, workspace)?;
        let query = query.unwrap_or_default().to_lowercase();
        let matches = |text: &Option<String>| {
            text.as_deref()
                .unwrap_or_default()
                .to_lowercase()
                .contains(&query)
        };
        let limit = limit.and_then(|limit| limit.clamp(1, MAX_MEMBERS_PER_SEARCH).try_into().ok());
        let found = self
            .members_of(workspace)
            .filter(|m| matches(&m.name) || matches(&m.email));
        Ok(found.take(limit.unwrap_or(usize::MAX)).cloned().collect())
    }

    pub(crate) fn list_groups(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
    ) -> Result<Vec<Group>> {
        require_member(user, workspace)?;
        Ok(self
            .groups_of(workspace)
            .map(|(group, _)| group.clone())
            .collect())
    }

    pub(crate) fn group_members(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        require_member(user, workspace)?;
        let group = self
            .group(workspace, group)
            .ok_or_else(|| Error::not_found("Group not found"));
        Ok(group?.1.clone())
    }

    fn members_of(&self, workspace: WorkspaceId) -> impl Iterator<Item = &WorkspaceMember> {
        self.workspaces
            .get(&workspace)
            .into_iter()
            .flat_map(|workspace| &workspace.members)
    }

    fn groups_of(&self, id: WorkspaceId) -> impl Iterator<Item = &(Group, Vec<GroupMember>)> {
        self.workspaces
            .get(&id)
            .into_iter()
            .flat_map(|workspace| &workspace.groups)
    }

    fn group(&self, workspace: WorkspaceId, id: GroupId) -> Option<&(Group, Vec<GroupMember>)> {
        self.groups_of(workspace).find(|(group, _)| group.id == id)
    }
}

fn require_member(user: &Identity, workspace: WorkspaceId) -> Result<()> {
    if user.workspace_id == workspace {
        return Ok(());
    }
    Err(Error::forbidden("Not a member of this workspace"))
}
