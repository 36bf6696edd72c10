//! Who has access to a resource. The server has no route for it, so it is worked out here.

use std::collections::HashMap;

use futures_util::{StreamExt, future::try_join, stream};
use sentinel_core::{
    Action, GroupId, Identity, ResourceAcl, Result, Role, Rule, UserId, Uuid, WorkspaceMember,
};
use serde::{Deserialize, Serialize};

use super::{Caller, directory::groups_with_a_share};

/// A request's deadline runs while it waits, and a refusal should spare the server the rest. So a
/// resource with many groups does not ask for them all at once.
const MAX_GROUPS_AT_ONCE: usize = 8;

/// A member who has access to a resource, from [`Caller::who_can`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberAccess {
    /// Who they are.
    pub member: WorkspaceMember,
    /// The most that they may do.
    pub action: Action,
    /// The rule that allows it.
    pub rule: Rule,
}

/// # Who has access
impl Caller {
    /// The members of their workspace who have access to a resource, in the order they joined.
    ///
    /// It is for a dialog or a review. **Guard with [`require`](Self::require)**, since this knows
    /// only the server's rules: it lists a member whom a decorator of yours denies, and one who is
    /// deactivated, which the server does not tell.
    ///
    /// Each member is judged as if they had a new token of the caller's kind. So in authz mode
    /// before Sentinel 1.5.1, a share with a group gives nobody access.
    ///
    /// It checks the caller, which counts as the request's decision. It then reads the ACL, the
    /// members, and each group whose share can add to someone's access. No cache keeps those.
    ///
    /// # Errors
    ///
    /// [`Forbidden`](crate::Error::Forbidden) unless they may view the resource. If any read fails, the whole call
    /// does. A 2.x server lets a user read 60 groups a minute, and more is
    /// [`RateLimited`](crate::Error::RateLimited).
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague, _] = ["A", "B", "C"].map(|name| acme.member(name, Role::Editor));
    /// # let id = user.resource("document", Visibility::Private);
    /// # let reviewers = Grantee::Group(acme.group("Reviewers", &[&colleague]));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// caller.share("document", id, reviewers, Action::View).await?;
    ///
    /// let people = caller.who_can("document", id).await?;
    /// assert_eq!((people[0].action, people[0].rule), (Action::Edit, Rule::Owner));
    /// assert_eq!((people[1].action, people[1].rule), (Action::View, Rule::Share(reviewers)));
    /// # assert_eq!(people.len(), 2);
    /// # Ok(()) }
    /// ```
    pub async fn who_can(&self, resource_type: &str, id: Uuid) -> Result<Vec<MemberAccess>> {
        let acl = self.resource_acl(resource_type, id).await?;

        // Only with no limit does the server list more than 50.
        let members = self.search_members(None, None);
        let groups = self.groups_by_member(self.groups_that_matter(&acl));
        let (members, mut groups) = try_join(members, groups).await?;

        let with_access = members.into_iter().filter_map(|member| {
            let groups = groups.remove(&member.user_id).unwrap_or_default();
            let (action, rule) = self.access_of(member.user_id, member.role, groups, &acl)?;
            Some(MemberAccess {
                member,
                action,
                rule,
            })
        });
        Ok(with_access.collect())
    }

    /// The groups whose share gives a viewer more than they have without it. Nobody has less than
    /// a viewer, so the other groups change no answer.
    fn groups_that_matter(&self, acl: &ResourceAcl) -> Vec<GroupId> {
        if self.token_omits_groups() {
            return Vec::new();
        }

        let anyone = UserId::from(Uuid::new_v4());
        let of_viewer = |groups| self.access_of(anyone, Role::Viewer, groups, acl);
        let without_groups = of_viewer(Vec::new());

        let mut groups = groups_with_a_share(acl);
        groups.retain(|&group| of_viewer(vec![group]) != without_groups);
        groups
    }

    /// Which of these groups each user is in.
    async fn groups_by_member(
        &self,
        groups: Vec<GroupId>,
    ) -> Result<HashMap<UserId, Vec<GroupId>>> {
        let read = |group| async move { (group, self.members_of_grantee(group).await) };
        let mut replies = stream::iter(groups)
            .map(read)
            .buffer_unordered(MAX_GROUPS_AT_ONCE);

        let mut by_member = HashMap::<_, Vec<_>>::new();
        while let Some((group, members)) = replies.next().await {
            for member in members? {
                by_member.entry(member.user_id).or_default().push(group);
            }
        }
        Ok(by_member)
    }

    /// The most that a member of the caller's workspace may do, and the rule that allows it.
    fn access_of(
        &self,
        user: UserId,
        role: Role,
        groups: Vec<GroupId>,
        acl: &ResourceAcl,
    ) -> Option<(Action, Rule)> {
        // An identity must have a token, which the rules never read.
        let mut member = Identity::new(self.token().clone(), user, self.workspace_id(), role);
        member.groups = groups;

        [Action::Edit, Action::View]
            .into_iter()
            .map(|action| (action, Rule::deciding(&member, Some(acl), action)))
            .find(|(_, rule)| rule.allows())
    }
}
