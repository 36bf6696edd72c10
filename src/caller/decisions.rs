//! What a caller may do.

use sentinel_core::{
    Accessible, Action, Error, PermissionCheck, PermissionResult, Result, Role, Uuid,
};

use super::Caller;
use crate::{decision_log, resource_types::TOKEN_CHECK, stack::progress};

/// # What they may do
impl Caller {
    /// Whether they may do `action` to a resource.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let [own, theirs] = [&user, &colleague].map(|who| who.resource("document", Visibility::Private));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// assert!(caller.can("document", own, Action::Edit).await?);
    /// assert!(!caller.can("document", theirs, Action::View).await?);
    /// # Ok(()) }
    /// ```
    pub async fn can(&self, resource_type: &str, id: Uuid, action: Action) -> Result<bool> {
        let allowed = self.backend()?.can(self.token(), resource_type, id, action);
        let allowed = allowed.await?;

        decision_log::resource(&self.identity, resource_type, id, action.as_str(), allowed);
        Ok(allowed)
    }

    /// Whether they may do `action` to each of these resources, in order. Over HTTP it is usually
    /// one request.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let [own, theirs] = [&user, &colleague].map(|who| who.resource("document", Visibility::Private));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let editable = caller.can_each("document", &[own, theirs], Action::Edit).await?;
    /// assert_eq!(editable, [true, false]);
    /// # Ok(()) }
    /// ```
    pub async fn can_each(
        &self,
        resource_type: &str,
        ids: &[Uuid],
        action: Action,
    ) -> Result<Vec<bool>> {
        let decisions = self.decide_each(resource_type, action, ids).await?;

        let allowed = decisions.iter().filter(|&&is_allowed| is_allowed).count();
        decision_log::rows(
            &self.identity,
            resource_type,
            action,
            allowed,
            ids.len() - allowed,
        );
        Ok(decisions)
    }

    /// Whether they may share or delete a resource: the rule of
    /// [`require_manager`](Self::require_manager), for a button. It is false for a resource that is
    /// not registered.
    ///
    /// For a row that they may edit it reads the ACL, unless they are an admin.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let [own, theirs] = [&user, &colleague].map(|who| who.resource("document", Visibility::Private));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// assert!(caller.can_manage("document", own).await?);
    /// assert!(!caller.can_manage("document", theirs).await?);
    /// # Ok(()) }
    /// ```
    pub async fn can_manage(&self, resource_type: &str, id: Uuid) -> Result<bool> {
        // Not everyone who may edit is a manager, so only the answer counts, and not its steps.
        let outcome = self.unmarked().is_manager(resource_type, id).await;
        self.token().note(progress::of_check(&outcome));

        let allowed = outcome?;
        decision_log::resource(&self.identity, resource_type, id, "manage", allowed);
        Ok(allowed)
    }

    /// Every manager may edit, and checks are batched and cached, while ACLs are neither.
    async fn is_manager(&self, resource_type: &str, id: Uuid) -> Result<bool> {
        let backend = self.backend()?;
        let check = backend.can(self.token(), resource_type, id, Action::Edit);

        let may_edit = check.await?;
        if !may_edit || self.role().has_full_access() {
            return Ok(may_edit);
        }

        match self.acl(resource_type, id).await {
            Ok(acl) => Ok(self.identity.require_manager_of(&acl).is_ok()),
            Err(Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Like [`can`](Self::can), but a denial is [`Error::Forbidden`].
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let [own, theirs] = [&user, &colleague].map(|who| who.resource("document", Visibility::Private));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let denial = caller.require("document", theirs, Action::Edit).await.unwrap_err();
    /// assert_eq!((denial.response_status(), denial.detail()), (403, "You may not edit this document"));
    /// # Ok(()) }
    /// ```
    pub async fn require(&self, resource_type: &str, id: Uuid, action: Action) -> Result<()> {
        let allowed = self.can(resource_type, id, action).await;
        self.require_allowed(allowed, || {
            format!("You may not {action} this {resource_type}")
        })
    }

    /// Whether their workspace role is `role` or higher.
    ///
    /// It is for a button or a menu, and does not count as a request's decision. It reads the token
    /// alone, so **it cannot see a revocation**: a user who was demoted or removed passes until
    /// their token expires. From then on it is false.
    #[must_use = "this only asks; `require_role` refuses"]
    pub fn has_role(&self, role: Role) -> bool {
        let allowed = self.role() >= role && self.require_unexpired().is_ok();

        decision_log::role(&self.identity, role, allowed);
        allowed
    }

    /// Requires that their workspace role is `role` or higher. A denial is [`Error::Forbidden`].
    ///
    /// It tests their token with the server, through the cache. A token that is expired or revoked
    /// gives [`Error::TokenRefused`]. The server revokes a removed admin's token in proxy mode only.
    ///
    /// **A role holds in one workspace**, and on some servers anyone can make a workspace and own
    /// it. For what belongs to the whole service, also test [`workspace_id`](Self::workspace_id),
    /// or set `allowed_workspaces`.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// assert_eq!(caller.role(), Role::Editor);
    /// assert!(caller.require_role(Role::Viewer).await.is_ok());
    /// assert!(caller.require_role(Role::Admin).await.is_err());
    /// # Ok(()) }
    /// ```
    pub async fn require_role(&self, role: Role) -> Result<()> {
        // The token comes first, so that a user who was promoted is told to renew it.
        let allowed = self.test_token().await.map(|()| self.has_role(role));
        self.require_allowed(allowed, || format!("You need the role {role} or higher"))
    }

    /// Only the server knows of a revocation. An empty list costs it next to nothing, and leaves no
    /// denial in its security log.
    pub(super) async fn test_token(&self) -> Result<()> {
        let backend = self.backend()?;
        let token = self.token().unmarked();
        let workspace = self.workspace_id();

        let list = backend.accessible(&token, TOKEN_CHECK, Action::View, workspace, Some(1));
        match list.await {
            // Some old images of the server cannot list at all.
            Err(Error::Server { status: 500, .. }) => {
                backend.get_user_actions(&token, workspace).await.map(drop)
            }
            outcome => outcome.map(drop),
        }
    }

    /// Whether a custom role of theirs holds `action`. Admins and owners get nothing for free.
    pub async fn check_action(&self, action: &str) -> Result<bool> {
        let workspace = self.workspace_id();
        let allowed = self
            .backend()?
            .check_action(self.token(), action, workspace);
        let allowed = allowed.await?;

        decision_log::custom_action(&self.identity, action, allowed);
        Ok(allowed)
    }

    /// Like [`check_action`](Self::check_action), but a denial is [`Error::Forbidden`]. Like a role, an
    /// action holds in their own workspace only.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # acme.role("Analysts", &["reports:export"]).assign(&user);
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// caller.require_action("reports:export").await?;
    /// # Ok(()) }
    /// ```
    pub async fn require_action(&self, action: &str) -> Result<()> {
        let allowed = self.check_action(action).await;
        self.require_allowed(allowed, || format!("You need the action {action}"))
    }

    /// All the actions that their custom roles hold, sorted. It does not count as a request's
    /// decision.
    pub async fn actions(&self) -> Result<Vec<String>> {
        let workspace = self.workspace_id();
        self.backend()?
            .get_user_actions(self.token(), workspace)
            .await
    }

    /// The resources of a type, in their workspace, that they may do `action` to.
    pub async fn accessible(
        &self,
        resource_type: &str,
        action: Action,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let list = self.list(resource_type, action, limit).await?;

        let ids = list.resource_ids().len();
        decision_log::list(
            &self.identity,
            resource_type,
            action,
            ids,
            list.has_full_access(),
        );
        Ok(list)
    }

    /// The `rows` that they may do `action` to, in order. Over HTTP it is usually one request.
    ///
    /// Each row is decided, so one of another workspace is dropped even for an admin.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let [own, theirs] = [&user, &colleague].map(|who| who.resource("document", Visibility::Private));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let hits = [(own, "My notes"), (theirs, "Their notes")];
    ///
    /// let visible = caller.filter("document", Action::View, hits, |(id, _)| *id).await?;
    /// assert_eq!(visible, [(own, "My notes")]);
    /// # Ok(()) }
    /// ```
    pub async fn filter<T>(
        &self,
        resource_type: &str,
        action: Action,
        rows: impl IntoIterator<Item = T>,
        id_of: impl Fn(&T) -> Uuid,
    ) -> Result<Vec<T>> {
        let rows = Vec::from_iter(rows);
        let ids = Vec::from_iter(rows.iter().map(id_of));
        let decisions = self.can_each(resource_type, &ids, action).await?;

        let allowed = rows
            .into_iter()
            .zip(decisions)
            .filter(|(_, is_allowed)| *is_allowed);
        Ok(allowed.map(|(row, _)| row).collect())
    }

    /// Turns the answer of a check into that of a `require…`.
    fn require_allowed(
        &self,
        allowed: Result<bool>,
        denial: impl FnOnce() -> String,
    ) -> Result<()> {
        self.note_requirement(match allowed {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::forbidden(denial())),
            Err(error) => Err(error),
        })
    }

    pub(super) async fn list(
        &self,
        resource_type: &str,
        action: Action,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let workspace = self.workspace_id();
        self.backend()?
            .accessible(self.token(), resource_type, action, workspace, limit)
            .await
    }

    /// A decision for each id, in order.
    pub(super) async fn decide_each(
        &self,
        resource_type: &str,
        action: Action,
        ids: &[Uuid],
    ) -> Result<Vec<bool>> {
        self.stack.require_known(resource_type)?;

        let check = |&id| PermissionCheck::new(resource_type, id, action);
        let checks = Vec::from_iter(ids.iter().map(check));

        let results = self.backend()?.check(self.token(), &checks).await?;
        PermissionResult::require_answers(&results, &checks)?;
        Ok(results.iter().map(|result| result.allowed).collect())
    }
}
