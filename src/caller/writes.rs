//! A caller's writes, with the checks that the server leaves out.

use sentinel_core::{
    __private::never_tried, Action, Error, Grantee, ResourceAcl, Result, Uuid, Visibility,
};
use sentinel_http::__private::Effect;

use super::Caller;
use crate::{decision_log, resource_types::TOKEN_CHECK};

/// # Creating, sharing and deleting
impl Caller {
    /// Registers a resource as theirs, in their workspace.
    ///
    /// A second registration changes nothing, so it is [`Error::Forbidden`] unless it is theirs.
    /// It then keeps its old visibility and shares, so make a new id, and never take a client's.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let id = Uuid::new_v4();
    /// let acl = caller.register("document", id, Visibility::Private).await?;
    /// assert_eq!(acl.owner_id, Some(caller.user_id()));
    /// # Ok(()) }
    /// ```
    pub async fn register(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        self.stack.require_known(resource_type)?;

        let workspace = self.workspace_id();
        let owner = self.user_id();

        let write = async {
            self.require_live_creator(resource_type, id).await?;

            let backend = self.backend()?;
            let registering =
                backend.register_resource(resource_type, id, workspace, owner, visibility);
            self.in_their_turn(registering).await
        };
        let effect = Effect::Register(workspace, owner, visibility);
        let acl = self.in_order(resource_type, id, effect, write).await?;

        if acl.workspace_id != workspace || acl.owner_id != Some(owner) {
            return Err(Error::forbidden(format!(
                "This {resource_type} belongs to someone else"
            )));
        }
        Ok(acl)
    }

    /// Shares a resource. They must be its owner, or an admin of its workspace.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let [own, theirs] = [&user, &colleague].map(|who| who.resource("document", Visibility::Private));
    /// # let colleague_id = colleague.id();
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// caller.share("document", own, Grantee::User(colleague_id), Action::View).await?;
    /// assert_eq!(caller.resource_acl("document", own).await?.shares.len(), 1);
    /// # Ok(()) }
    /// ```
    pub async fn share(
        &self,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let write = async {
            let backend = self.backend()?;
            backend
                .share(self.token(), resource_type, id, grantee, permission)
                .await
        };
        let effect = Effect::Share(grantee, permission);
        self.in_order(resource_type, id, effect, write).await?;

        // This is the one write that the server guards.
        self.note_decision(true);
        Ok(())
    }

    /// Takes a share away, if they [could have made it](Self::share). The server does not check.
    pub async fn unshare(&self, resource_type: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        let write = async {
            self.require_manager(resource_type, id).await?;
            self.backend()?
                .unshare(self.token(), resource_type, id, grantee)
                .await
        };
        let effect = Effect::Unshare(grantee);
        self.in_order(resource_type, id, effect, write).await
    }

    /// Sets a resource's visibility, if they [may share it](Self::share). The server does not
    /// check.
    pub async fn update_visibility(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let write = async {
            self.require_manager(resource_type, id).await?;
            self.backend()?
                .update_visibility(self.token(), resource_type, id, visibility)
                .await
        };
        let effect = Effect::SetVisibility(visibility);
        self.in_order(resource_type, id, effect, write).await
    }

    /// Removes a resource, if they [may share it](Self::share). The server does not check.
    pub async fn deregister(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let write = async {
            self.require_manager(resource_type, id).await?;

            let deregistering = self.backend()?.deregister_resource(resource_type, id);
            self.in_their_turn(deregistering).await
        };
        self.in_order(resource_type, id, Effect::Deregister, write)
            .await
    }

    /// Requires that they own the resource or are an admin of its workspace. It asks the server.
    ///
    /// Use it before a change of your own that goes with a [`deregister`](Self::deregister). Fails
    /// with [`Error::Forbidden`] otherwise, and with [`Error::NotFound`] if it is not registered.
    pub async fn require_manager(&self, resource_type: &str, id: Uuid) -> Result<()> {
        self.require_live_token(resource_type, id).await?;

        let acl = self.acl(resource_type, id).await.map_err(never_tried)?;
        let outcome = self.identity.require_manager_of(&acl);

        decision_log::resource(&self.identity, resource_type, id, "manage", outcome.is_ok());
        self.note_decision(outcome.is_ok());
        outcome
    }

    /// A write begins before its user is checked, or a later one could overtake it during the check.
    async fn in_order<F: Future>(
        &self,
        resource_type: &str,
        id: Uuid,
        effect: Effect,
        write: F,
    ) -> F::Output {
        let order = &self.stack.write_order;
        order.reserving(resource_type, id, effect, write).await
    }

    /// Only the server knows of a revocation, so this asks it something, whatever the answer.
    async fn require_live_token(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let token = self.token().fresh();
        let check = self.backend()?.can(&token, resource_type, id, Action::View);

        check.await.map(drop).map_err(never_tried)
    }

    /// A check of an id that is not registered yet would leave a denial in a real server's security
    /// log. A list tests the token in the same way, and leaves nothing.
    ///
    /// Any other backend must still get the check. Programs' tests expect it: a `mockall` mock has
    /// `expect_can` and would panic at a list, and a `MockBackend` has its faults and counts under
    /// `Operation::Check`. A test of the list's path uses a `MockServer`.
    async fn require_live_creator(&self, resource_type: &str, id: Uuid) -> Result<()> {
        if !self.stack.is_over_http {
            return self.require_live_token(resource_type, id).await;
        }

        match self.fresh().list(TOKEN_CHECK, Action::View, Some(1)).await {
            // Some old images of the server cannot list at all.
            Err(Error::Server { status: 500, .. }) => {
                self.require_live_token(resource_type, id).await
            }
            outcome => outcome.map(drop).map_err(never_tried),
        }
    }
}
