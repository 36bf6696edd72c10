//! What a layer was told.

use std::{fmt, sync::Arc};

use axum_core::response::Response;
use sentinel_core::{Error, Result, Role};

use super::{cookies::Cookies, public::PublicPaths};
use crate::{authentication::ServiceCaller, caller::Caller, sentinel::Sentinel};

#[derive(Clone, Debug)]
pub(super) struct Rules {
    pub(super) sentinel: Sentinel,
    /// What every path needs that is not public.
    pub(super) needs: Needs,
    pub(super) public: PublicPaths,
    pub(super) cookies: Cookies,
    pub(super) role: Option<Role>,
    pub(super) actions: Vec<String>,
    pub(super) on_refusal: Option<OnRefusal>,
}

/// What a request must prove.
#[derive(Clone, Copy, Debug)]
pub(super) enum Needs {
    Nothing,
    /// A user, or no credentials at all. No path needs this, but `Option<Caller>` does.
    #[cfg_attr(not(feature = "axum"), expect(dead_code))]
    UserIfAny,
    User,
    Service,
}

/// The application's own response to a refusal.
#[derive(Clone)]
pub(super) struct OnRefusal(pub(super) Arc<dyn Fn(Error) -> Response + Send + Sync>);

impl Rules {
    pub(super) async fn require_of_user(&self, caller: &Caller) -> Result<()> {
        // Both are boxed, so that the usual request has only a small future.
        if let Some(role) = self.role {
            Box::pin(caller.require_role(role)).await?;
        }

        for action in &self.actions {
            Box::pin(caller.require_action(action)).await?;
        }
        Ok(())
    }

    pub(super) fn require_of_service(&self, service: &ServiceCaller) -> Result<()> {
        // To ignore the role would let every service in.
        if self.role.is_some() {
            return Err(Error::config(
                "a service has no role, so `service_layer` cannot have `require_role`",
            ));
        }

        match self.actions.iter().find(|action| !service.can(action)) {
            Some(action) => Err(Error::forbidden(format!("You need the action {action}"))),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for OnRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnRefusal").finish_non_exhaustive()
    }
}
