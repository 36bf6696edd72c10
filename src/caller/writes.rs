//! A caller's writes.

use sentinel_core::{
    __private::{SHARE_NOT_FOUND, never_tried, require_registered_as},
    Action, Error, Grantee, ResourceAcl, Result, Uuid, Visibility,
};

use super::Caller;
use crate::{decision_log, stack::progress};

/// # Creating, sharing and deleting
impl Caller {
    /// Registers a resource as theirs, in their workspace.
    ///
    /// Fails with [`Error::Forbidden`] if the id is someone else's, and with [`Error::Conflict`] if
    /// it is already theirs, with another visibility or with shares.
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

        // A check of the new id would leave a denial in a real server's security log.
        self.fresh().test_token().await.map_err(never_tried)?;

        let backend = self.backend()?;
        let registering =
            backend.register_resource(resource_type, id, workspace, owner, visibility);
        let outcome = self.in_their_turn(registering).await;

        // A backend of the user's own may give someone else's record.
        let acl = match outcome.and_then(|acl| require_registered_as(acl, workspace, owner)) {
            Err(Error::Conflict { .. }) => {
                return Err(Error::forbidden(format!(
                    "This {resource_type} belongs to someone else"
                )));
            }
            outcome => outcome?,
        };

        if acl.visibility != visibility || !acl.shares.is_empty() {
            return Err(Error::conflict(format!(
                "This {resource_type} is already registered, with another visibility or with shares"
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
        let backend = self.backend()?;
        let sharing = backend.share(self.token(), resource_type, id, grantee, permission);
        self.logged(resource_type, id, sharing.await)
    }

    /// Takes a share away, if they [could have made it](Self::share).
    pub async fn unshare(&self, resource_type: &str, id: Uuid, grantee: Grantee) -> Result<()> {
        let backend = self.backend()?;
        let unshare = backend.unshare(self.token(), resource_type, id, grantee);
        self.as_manager(resource_type, id, unshare).await
    }

    /// Sets a resource's visibility, if they [may share it](Self::share).
    pub async fn update_visibility(
        &self,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let backend = self.backend()?;
        let update = backend.update_visibility(self.token(), resource_type, id, visibility);
        self.as_manager(resource_type, id, update).await
    }

    /// Removes a resource, if they [may share it](Self::share).
    pub async fn deregister(&self, resource_type: &str, id: Uuid) -> Result<()> {
        self.guard_write(resource_type, id).await?;

        let deregistering = self.backend()?.deregister_resource(resource_type, id);
        self.in_their_turn(deregistering).await
    }

    /// Requires that they own the resource or are an admin of its workspace. It asks the server.
    ///
    /// Use it before a change of your own that goes with a [`deregister`](Self::deregister). Fails
    /// with [`Error::Forbidden`] otherwise, and with [`Error::NotFound`] if it is not registered.
    pub async fn require_manager(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let outcome = self.ask_if_manager(resource_type, id).await;
        self.note_requirement(outcome)
    }

    /// Like `require_manager`, but it counts for the request as a write does.
    async fn guard_write(&self, resource_type: &str, id: Uuid) -> Result<()> {
        let outcome = self.ask_if_manager(resource_type, id).await;

        self.token().note(progress::of_write(&outcome));
        outcome
    }

    async fn ask_if_manager(&self, resource_type: &str, id: Uuid) -> Result<()> {
        // Only the server knows of a revocation, so this asks it something, whatever the answer.
        let token = self.token().unmarked().fresh();
        let check = self.backend()?.can(&token, resource_type, id, Action::View);
        check.await.map_err(never_tried)?;

        let acl = self.acl(resource_type, id).await.map_err(never_tried)?;
        self.logged(resource_type, id, self.identity.require_manager_of(&acl))
    }

    /// Our backends check the user of a write. One of the user's own may pass it on to the server,
    /// which does not.
    async fn as_manager<T>(
        &self,
        resource_type: &str,
        id: Uuid,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if self.stack.guards_writes {
            return self.logged(resource_type, id, write.await);
        }

        self.guard_write(resource_type, id).await?;
        write.await
    }

    /// Logs the decision, if this outcome shows whether they manage the resource.
    fn logged<T>(&self, resource_type: &str, id: Uuid, outcome: Result<T>) -> Result<T> {
        let is_manager = match &outcome {
            // Only a write that has passed its guard is overtaken, or finds no share.
            Ok(_) | Err(Error::Conflict { .. }) => true,
            Err(Error::NotFound { detail, .. }) if detail == SHARE_NOT_FOUND => true,
            Err(Error::Forbidden {
                is_about_service: false,
                ..
            }) => false,
            Err(_) => return outcome,
        };

        decision_log::resource(&self.identity, resource_type, id, "manage", is_manager);
        outcome
    }
}
