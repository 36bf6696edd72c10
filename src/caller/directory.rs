//! What a sharing dialog shows a caller.

use sentinel_core::{
    Action, EnrichedResourceAcl, Error, Grantee, Group, GroupId, GroupMember, ResourceAcl, Result,
    Uuid, WorkspaceMember,
};

use super::Caller;

/// # A sharing dialog
impl Caller {
    /// The members of their workspace whose name or email contains `query`.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # acme.member("Reviewer", Role::Viewer);
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let found = caller.search_members(Some("review"), Some(10)).await?;
    /// assert_eq!(found[0].name.as_deref(), Some("Reviewer"));
    /// # Ok(()) }
    /// ```
    pub async fn search_members(
        &self,
        query: Option<&str>,
        limit: Option<u32>,
    ) -> Result<Vec<WorkspaceMember>> {
        let workspace = self.workspace_id();
        self.backend()?
            .search_workspace_members(self.token(), workspace, query, limit)
            .await
    }

    /// All the groups of their workspace. [`groups`](Self::groups) has those that they are in.
    pub async fn list_groups(&self) -> Result<Vec<Group>> {
        let workspace = self.workspace_id();
        self.backend()?.list_groups(self.token(), workspace).await
    }

    /// The members of a group of their workspace.
    pub async fn group_members(&self, group: GroupId) -> Result<Vec<GroupMember>> {
        let workspace = self.workspace_id();
        self.backend()?
            .get_group_members(self.token(), workspace, group)
            .await
    }

    /// The members of a group that an ACL names. One that was deleted since has none.
    pub(super) async fn members_of_grantee(&self, group: GroupId) -> Result<Vec<GroupMember>> {
        match self.group_members(group).await {
            Err(Error::NotFound { .. }) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// A resource's owner, visibility and shares, if they may view it. The server does not check.
    ///
    /// A resource that is not registered is [`Forbidden`](crate::Error::Forbidden) too.
    pub async fn resource_acl(&self, resource_type: &str, id: Uuid) -> Result<ResourceAcl> {
        self.require(resource_type, id, Action::View).await?;
        self.acl(resource_type, id).await
    }

    /// Like [`resource_acl`](Self::resource_acl), with names and email addresses.
    pub async fn enriched_resource_acl(
        &self,
        resource_type: &str,
        id: Uuid,
    ) -> Result<EnrichedResourceAcl> {
        self.require(resource_type, id, Action::View).await?;
        let reading = self.backend()?.get_enriched_resource_acl(resource_type, id);
        self.in_their_turn(reading).await
    }
}

pub(super) fn groups_with_a_share(acl: &ResourceAcl) -> Vec<GroupId> {
    let groups = acl.shares.iter().filter_map(|share| match share.grantee {
        Grantee::Group(group) => Some(group),
        _ => None,
    });
    groups.collect()
}
