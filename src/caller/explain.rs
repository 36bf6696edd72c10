//! Why a caller was allowed or denied.

use std::fmt;

use sentinel_core::{Action, Error, GroupId, ResourceAcl, Result, Rule, Uuid};
use serde::{Deserialize, Serialize};

use super::{Caller, directory::groups_with_a_share};

/// The server's verdict, and the rule that decided it. It displays as one sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "it only explains; `require` refuses"]
pub struct Explanation {
    /// What was asked.
    pub action: Action,
    /// What the server answered.
    pub allowed: bool,
    /// `None` if the ACL and the verdict disagree, as when the ACL changed in between.
    pub rule: Option<Rule>,
}

/// # Finding out why
impl Caller {
    /// The server's verdict on `action`, with the rule that decided it. Nothing comes from a cache.
    ///
    /// **It is for logs and support, and not for the user**: it can reveal that a resource exists.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let user = mock.workspace("acme").member("Author", Role::Editor);
    /// # let doc = user.resource("document", Visibility::Private);
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let why = caller.explain("document", doc, Action::Edit).await?;
    /// assert_eq!(why.to_string(), "The user may edit, because the user owns the resource.");
    /// # Ok(()) }
    /// ```
    pub async fn explain(
        &self,
        resource_type: &str,
        id: Uuid,
        action: Action,
    ) -> Result<Explanation> {
        let allowed = self.fresh().can(resource_type, id, action).await?;

        let acl = match self.acl(resource_type, id).await {
            Ok(acl) => Some(acl),
            Err(Error::NotFound { .. }) => None,
            Err(error) => return Err(error),
        };

        let by_acl = Rule::deciding(&self.identity, acl.as_ref(), action);
        let mut rule = (by_acl.allows() == allowed).then_some(by_acl);

        if self.token_omits_groups()
            && matches!(rule, Some(Rule::NoGrant | Rule::ViewOnlyShare(_)))
            && let Some(acl) = &acl
            && let Some(group) = self.group_that_would_allow(acl, action).await?
        {
            rule = Some(Rule::UnusableGroupShare(group));
        }
        Ok(Explanation {
            action,
            allowed,
            rule,
        })
    }

    /// Before Sentinel 1.5.1 an authz token lists no groups, so no share with a group applies.
    pub(super) fn token_omits_groups(&self) -> bool {
        self.identity.is_authz && self.token().unverified_groups().is_none()
    }

    /// For a token that omits its groups, only the directory can tell which are theirs.
    async fn group_that_would_allow(
        &self,
        acl: &ResourceAcl,
        action: Action,
    ) -> Result<Option<GroupId>> {
        for group in groups_with_a_share(acl) {
            let mut as_a_member = self.identity().clone();
            as_a_member.groups = vec![group];
            if !Rule::deciding(&as_a_member, Some(acl), action).allows() {
                continue;
            }

            let members = self.members_of_grantee(group).await?;
            if members.iter().any(|it| it.user_id == self.user_id()) {
                return Ok(Some(group));
            }
        }
        Ok(None)
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let may = if self.allowed { "may" } else { "may not" };
        write!(f, "The user {may} {}, ", self.action)?;

        match self.rule {
            Some(rule) => write!(f, "because {rule}."),
            None => write!(
                f,
                "but we cannot tell why, as the resource's ACL says otherwise."
            ),
        }
    }
}
