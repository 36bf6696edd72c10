//! Users, workspaces and groups.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;
use sentinel_core::{
    EnrichedResourceAcl, Error, Grantee, Group, GroupId, GroupMember, Identity, Membership,
    OrganizationId, ResourceAcl, Result, Role, Timestamp, UserId, WorkspaceId, WorkspaceMember,
};

use super::clock::now;

const MAX_MEMBERS_PER_SEARCH: i64 = 50;

/// Everything is in the order that it was added, which is the order that the server lists.
#[derive(Default)]
pub(crate) struct Directory {
    users: IndexMap<UserId, Profile>,
    workspaces: IndexMap<WorkspaceId, Workspace>,
}

#[derive(Clone, Default)]
pub(crate) struct Profile {
    pub(crate) name: Option<String>,
    pub(crate) email: Option<String>,
    pub(crate) organization: Option<OrganizationId>,
    pub(crate) is_deactivated: bool,
}

#[derive(Default)]
struct Workspace {
    slug: String,
    members: IndexMap<UserId, Member>,
    groups: IndexMap<GroupId, GroupRecord>,
    /// Each group that a user is or was in. Finding their present groups reads no others.
    ever_joined: HashMap<UserId, HashSet<GroupId>>,
}

struct Member {
    role: Role,
    joined_at: Timestamp,
}

struct GroupRecord {
    group: Group,
    /// When each was added.
    members: IndexMap<UserId, Timestamp>,
}

/// Changes.
impl Directory {
    /// Adds the user if they are new.
    pub(crate) fn profile_mut(&mut self, user: UserId) -> &mut Profile {
        self.users.entry(user).or_default()
    }

    pub(crate) fn add_workspace(&mut self, id: WorkspaceId, slug: &str) {
        self.workspace_mut(id).slug = slug.into();
    }

    pub(super) fn set_role(&mut self, workspace: WorkspaceId, user: UserId, role: Role) {
        let member = self.workspace_mut(workspace).members.entry(user);
        member
            .or_insert(Member {
                role,
                joined_at: now(),
            })
            .role = role;
    }

    /// Takes them out of the workspace and its groups, and tells whether they were in it.
    pub(super) fn remove_member(&mut self, workspace: WorkspaceId, user: UserId) -> bool {
        let workspace = self.workspace_mut(workspace);

        for group in workspace.groups.values_mut() {
            group.members.shift_remove(&user);
        }
        workspace.members.shift_remove(&user).is_some()
    }

    pub(crate) fn add_group(&mut self, mut group: Group) {
        let workspace = self.workspace_mut(group.workspace_id);
        group.created_at = now();
        group.created_by = workspace.members.keys().next().copied();

        let members = IndexMap::new();
        let record = GroupRecord { group, members };
        workspace.groups.insert(record.group.id, record);
    }

    pub(crate) fn add_to_group(
        &mut self,
        workspace: WorkspaceId,
        group: GroupId,
        user: UserId,
    ) -> Result<()> {
        let workspace = self.workspace_mut(workspace);
        let record = workspace.groups.get_mut(&group).ok_or_else(no_group)?;

        record.members.entry(user).or_insert_with(now);
        workspace.ever_joined.entry(user).or_default().insert(group);
        Ok(())
    }

    /// Tells whether they were in the group.
    pub(super) fn remove_from_group(
        &mut self,
        workspace: WorkspaceId,
        group: GroupId,
        user: UserId,
    ) -> bool {
        let group = self.workspace_mut(workspace).groups.get_mut(&group);
        group.is_some_and(|group| group.members.shift_remove(&user).is_some())
    }

    /// Gives the members that it had.
    pub(super) fn delete_group(&mut self, workspace: WorkspaceId, group: GroupId) -> Vec<UserId> {
        match self.workspace_mut(workspace).groups.shift_remove(&group) {
            Some(group) => group.members.into_keys().collect(),
            None => Vec::new(),
        }
    }

    fn workspace_mut(&mut self, id: WorkspaceId) -> &mut Workspace {
        self.workspaces.entry(id).or_default()
    }
}

/// Lookups for the other parts.
impl Directory {
    pub(crate) fn has_user(&self, user: UserId) -> bool {
        self.users.contains_key(&user)
    }

    pub(super) fn is_active(&self, user: UserId) -> bool {
        self.users
            .get(&user)
            .is_none_or(|user| !user.is_deactivated)
    }

    pub(super) fn user_with_email(&self, email: &str) -> Option<UserId> {
        let mut users = self.users.iter();
        let (user, _) = users.find(|(_, profile)| profile.email.as_deref() == Some(email))?;
        Some(*user)
    }

    pub(super) fn profile(&self, user: Option<UserId>) -> Profile {
        let profile = user.and_then(|user| self.users.get(&user));
        profile.cloned().unwrap_or_default()
    }

    pub(super) fn organization_of(&self, user: UserId) -> Option<OrganizationId> {
        self.users.get(&user)?.organization
    }

    pub(crate) fn workspace_with_slug(&self, slug: &str) -> Option<WorkspaceId> {
        let mut workspaces = self.workspaces.iter();
        let (id, _) = workspaces.find(|(_, workspace)| workspace.slug == slug)?;
        Some(*id)
    }

    pub(crate) fn slug(&self, workspace: WorkspaceId) -> Option<&str> {
        Some(&self.workspaces.get(&workspace)?.slug)
    }

    pub(crate) fn role(&self, workspace: WorkspaceId, user: UserId) -> Option<Role> {
        Some(self.workspaces.get(&workspace)?.members.get(&user)?.role)
    }

    pub(super) fn membership(&self, workspace: WorkspaceId, user: UserId) -> Option<Membership> {
        let role = self.role(workspace, user)?;
        Some(Membership::new(workspace, self.slug(workspace)?, role))
    }

    /// A workspace's name is its slug here.
    pub(super) fn memberships(&self, user: UserId) -> Vec<Membership> {
        let named = |workspace: &WorkspaceId| {
            let mut membership = self.membership(*workspace, user)?;
            membership.name = Some(membership.slug.clone());
            Some(membership)
        };
        self.workspaces.keys().filter_map(named).collect()
    }

    pub(super) fn groups_with(&self, workspace: WorkspaceId, user: UserId) -> Vec<GroupId> {
        let Some(workspace) = self.workspaces.get(&workspace) else {
            return Vec::new();
        };
        let is_still_in = |group: &GroupId| {
            let record = workspace.groups.get(group);
            record.is_some_and(|record| record.members.contains_key(&user))
        };

        let joined = workspace.ever_joined.get(&user).into_iter().flatten();
        let mut groups = Vec::from_iter(joined.copied().filter(is_still_in));
        groups.sort_by_cached_key(|group| workspace.groups.get_index_of(group));
        groups
    }

    /// The user, and their groups as they are now.
    pub(super) fn grantees_for(&self, workspace: WorkspaceId, user: UserId) -> Vec<Grantee> {
        let groups = self.groups_with(workspace, user);

        let mut grantees = vec![Grantee::User(user)];
        grantees.extend(groups.into_iter().map(Grantee::Group));
        grantees
    }

    pub(crate) fn require_grantee(&self, workspace: WorkspaceId, grantee: Grantee) -> Result<()> {
        let problem = match grantee {
            Grantee::User(user) if self.role(workspace, user).is_some() => return Ok(()),
            Grantee::Group(group) if self.group(workspace, group).is_some() => return Ok(()),
            Grantee::Group(_) => "Group does not belong to this workspace",
            _ => "Grantee is not a member of this workspace",
        };
        Err(Error::from_status(400, problem))
    }

    fn group(&self, workspace: WorkspaceId, id: GroupId) -> Option<&GroupRecord> {
        self.workspaces.get(&workspace)?.groups.get(&id)
    }
}

/// The server's operations.
impl Directory {
    pub(crate) fn enrich(&self, acl: &ResourceAcl) -> EnrichedResourceAcl {
        let mut acl = EnrichedResourceAcl::from(acl.clone());

        let owner = self.profile(acl.owner_id);
        acl.owner_name = owner.name;
        acl.owner_email = owner.email;

        for share in &mut acl.shares {
            share.granted_by_name = self.profile(share.granted_by).name;

            if let Grantee::User(user) = share.grantee {
                let grantee = self.profile(Some(user));
                share.grantee_name = grantee.name;
                share.grantee_email = grantee.email;
            } else if let Grantee::Group(group) = share.grantee {
                let record = self.group(acl.workspace_id, group);
                share.grantee_name = record.map(|record| record.group.name.clone());
            }
        }
        acl
    }

    pub(super) fn search_members(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<i64>,
    ) -> Result<Vec<WorkspaceMember>> {
        let workspace = self.workspace_of(user, workspace)?;

        let query = query.unwrap_or_default().to_lowercase();
        let matches = |text: &Option<String>| {
            let text = text.as_deref().unwrap_or_default();
            text.to_lowercase().contains(&query)
        };

        let mut found = Vec::new();
        for (&id, record) in &workspace.members {
            let profile = self.profile(Some(id));
            if matches(&profile.name) || matches(&profile.email) {
                let mut member = WorkspaceMember::new(id, record.role);
                member.name = profile.name;
                member.email = profile.email;
                member.joined_at = record.joined_at;
                member.organization_id = profile.organization;
                found.push(member);
            }
        }

        if let Some(limit) = limit {
            let limit = limit.clamp(1, MAX_MEMBERS_PER_SEARCH);
            found.truncate(usize::try_from(limit).expect("the limit is clamped"));
        }
        Ok(found)
    }

    pub(crate) fn list_groups(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
    ) -> Result<Vec<Group>> {
        let records = self.workspace_of(user, workspace)?.groups.values();
        Ok(records.map(|record| record.group.clone()).collect())
    }

    pub(crate) fn group_members(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
        group: GroupId,
    ) -> Result<Vec<GroupMember>> {
        let groups = &self.workspace_of(user, workspace)?.groups;
        let record = groups.get(&group).ok_or_else(no_group)?;

        let members = record.members.iter().map(|(&id, &added_at)| {
            let profile = self.profile(Some(id));
            let mut member = GroupMember::new(id);
            member.name = profile.name;
            member.email = profile.email;
            member.added_at = added_at;
            member
        });
        Ok(members.collect())
    }

    /// The workspace, if it is the one that the user's token is for.
    fn workspace_of(&self, user: &Identity, id: WorkspaceId) -> Result<&Workspace> {
        match self.workspaces.get(&id) {
            Some(workspace) if user.workspace_id == id => Ok(workspace),
            _ => Err(Error::forbidden("Not a member of this workspace")),
        }
    }
}

fn no_group() -> Error {
    Error::not_found("Group not found")
}
