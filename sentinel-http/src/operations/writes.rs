//! The writes to a resource. Each takes its place in the order, passes its guard, and is sent.
//!
//! The server checks no user on an unshare or a change of visibility, so the guard does.

use std::sync::Arc;

use futures_util::future::join;
use sentinel_core::{
    __private::{never_tried, require_registered_as},
    Action, Error, Grantee, Identity, PermissionCheck, ResourceAcl, Result, Role, Token, UserId,
    Uuid, Visibility, WorkspaceId,
};
use serde::Serialize;
use serde_json::json;
use tokio::time::timeout_at;

use super::{HttpBackend, records::Record};
use crate::{
    call::{Call, Effect, Place},
    checks::Checker,
    request::{Request, Route},
};

/// One call that writes to a resource.
pub(super) struct Write<'a> {
    pub(super) call: Call<'a>,
    record: Record<'a>,
    checker: &'a Arc<Checker>,
    /// `None` if the service writes, which no guard stops.
    token: Option<&'a Token>,
}

#[derive(Serialize)]
struct ShareBody {
    #[serde(flatten)]
    grantee: Grantee,
    permission: Action,
}

/// # The writes
impl<'a> Write<'a> {
    pub(super) fn start(
        backend: &'a HttpBackend,
        operation: &'static str,
        token: Option<&'a Token>,
        resource_type: &'a str,
        id: Uuid,
    ) -> Result<Self> {
        Ok(Self {
            record: Record::new(&backend.deployment, resource_type, id)?,
            call: backend.deployment.call(operation, token),
            checker: &backend.checker,
            token,
        })
    }

    pub(super) async fn register(
        &self,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let place = self.take_place(Effect::Register);

        let deployment = self.call.deployment;
        let body = json!({
            "service_name": deployment.scope,
            "resource_type": self.record.resource_type,
            "resource_id": self.record.id,
            "workspace_id": workspace,
            "owner_id": owner,
            "visibility": visibility,
        });
        let request = deployment.request(Route::Register, &[]);

        let acl = self
            .send_for_acl(place, request.json(&body), visibility)
            .await?;
        require_registered_as(acl, workspace, owner)
    }

    pub(super) async fn deregister(&self) -> Result<()> {
        let place = self.take_place(Effect::Deregister);

        let request = self.record.request(Route::Deregister);
        self.call.delete(place, request).await
    }

    pub(super) async fn share(&self, grantee: Grantee, permission: Action) -> Result<()> {
        let place = self.take_place(Effect::Share(grantee, permission));
        let acl = self.guard_share(&place).await.map_err(never_tried)?;

        let body = ShareBody {
            grantee,
            permission,
        };
        let request = self.request(Route::Share, &acl);
        let outcome = self.call.write(place, request.json(&body)).await;

        // An overtaken share sends nothing, so the server has not seen its token.
        if let (Err(Error::Conflict { .. }), Some(token)) = (&outcome, self.token) {
            self.require_accepted(token).await.map_err(never_tried)?;
        }
        outcome?.confirmation()
    }

    pub(super) async fn unshare(&self, grantee: Grantee) -> Result<()> {
        let place = self.take_place(Effect::Unshare(grantee));
        let acl = self.guard().await.map_err(never_tried)?;

        // The server requires a permission here, and ignores it.
        let permission = Action::View;
        let body = ShareBody {
            grantee,
            permission,
        };
        let request = self.request(Route::Unshare, &acl);
        self.call.delete(place, request.json(&body)).await
    }

    pub(super) async fn set_visibility(&self, visibility: Visibility) -> Result<ResourceAcl> {
        let place = self.take_place(Effect::SetVisibility(visibility));
        let acl = self.guard().await.map_err(never_tried)?;

        let body = json!({ "visibility": visibility });
        let request = self.request(Route::Visibility, &acl);
        let acl = self
            .send_for_acl(place, request.json(&body), visibility)
            .await?;

        if acl.visibility != visibility {
            let detail = format!("the visibility is {}, not {visibility}", acl.visibility);
            return Err(Error::malformed_reply(detail));
        }
        Ok(acl)
    }

    fn take_place(&self, effect: Effect) -> Place {
        let order = &self.call.deployment.transport.write_order;
        order.take_place(self.record.resource_type, self.record.id, effect)
    }

    /// A request that names the server's own id for the record. The guard looks that up every
    /// time, since it changes when a resource is registered anew.
    fn request(&self, route: Route, acl: &ResourceAcl) -> Request {
        let request = self.call.deployment.request(route, &[&acl.id.to_string()]);
        request.token(self.token)
    }

    /// Sends a write that names a visibility, and whose reply is the record.
    async fn send_for_acl(
        &self,
        place: Place,
        request: Request,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let reply = self.call.write(place, request).await;
        let reply = reply.map_err(|error| explain_public(error, visibility))?;
        self.record.require_own(reply.json()?)
    }
}

/// # The guards
///
/// Each gives the record if the user manages it. A refused token is reported before all else, so
/// that its holder learns nothing of what is registered.
impl Write<'_> {
    async fn guard(&self) -> Result<ResourceAcl> {
        let reading = self.record.acl(&self.call);
        let Some(token) = self.token else {
            return reading.await;
        };

        let (accepted, acl) = join(self.require_accepted(token), reading).await;
        accepted?;
        let acl = acl?;

        // The server has accepted the token, so its claims are true.
        let Some(user) = claimed_user(token) else {
            return Err(Error::token_refused(
                "The token names no user and workspace",
            ));
        };
        user.require_manager_of(&acl)?;
        Ok(acl)
    }

    /// The server guards a share itself, so this only keeps a refused one out of others' way. It
    /// goes by the claims, and on an ordinary day makes no request of its own.
    async fn guard_share(&self, place: &Place) -> Result<ResourceAcl> {
        let outcome = self.record.acl(&self.call).await.and_then(|acl| {
            if let Some(user) = self.token.and_then(claimed_user) {
                user.require_manager_of(&acl)?;
            }
            Ok(acl)
        });

        let must_test_token = match &outcome {
            // A revoked admin passes by their claims.
            Ok(_) => place.has_rivals(),
            Err(error) => matches!(error, Error::NotFound { .. } | Error::Forbidden { .. }),
        };
        if must_test_token && let Some(token) = self.token {
            self.require_accepted(token).await?;
        }
        outcome
    }

    /// Only the server knows of a revocation, so this asks it something, whatever the answer.
    async fn require_accepted(&self, token: &Token) -> Result<()> {
        let check = PermissionCheck::new(self.record.resource_type, self.record.id, Action::View);
        let asking = self.checker.decide("can", token, vec![check]);

        // A check has a deadline of its own, which for a share ends after the write's.
        match timeout_at(self.call.context.deadline, asking).await {
            Ok(outcome) => outcome.map(drop),
            Err(_) => Err(Error::timeout(
                "the token was not checked within the call's deadline",
            )),
        }
    }
}

fn claimed_user(token: &Token) -> Option<Identity> {
    let user = token.unverified_user()?;
    let workspace = token.unverified_workspace()?;
    let role = token.unverified_role().unwrap_or(Role::Viewer);

    Some(Identity::new(token.clone(), user, workspace, role))
}

/// The server's own words for this are a regular expression.
fn explain_public(error: Error, visibility: Visibility) -> Error {
    const UNSUPPORTED: &str = "this server does not support the visibility `public`";

    let is_invalid = matches!(
        error,
        Error::InvalidInput {
            status: Some(422),
            ..
        }
    );
    let is_about_public = is_invalid && visibility == Visibility::Public;
    if !is_about_public || error.detail().contains(UNSUPPORTED) {
        return error;
    }
    Error::from_status(422, format!("{UNSUPPORTED} ({})", error.detail()))
}
