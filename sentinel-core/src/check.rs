//! One question to `check`, and its answer.

use std::iter::zip;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Action, Error, Result};

/// Asks whether the user may do one action to one resource.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PermissionCheck {
    /// The service that the resource belongs to. `None` is the client's own.
    pub service_name: Option<String>,
    /// The kind of resource, such as `document`.
    pub resource_type: String,
    /// The application's id for the resource.
    pub resource_id: Uuid,
    /// What the user wants to do.
    pub action: Action,
}

impl PermissionCheck {
    /// A check of a resource of the client's own service.
    pub fn new(resource_type: impl Into<String>, resource_id: Uuid, action: Action) -> Self {
        Self {
            service_name: None,
            resource_type: resource_type.into(),
            resource_id,
            action,
        }
    }

    /// Names the service. The server refuses a whole `check` that names one outside the key's
    /// scope.
    #[must_use]
    pub fn for_service(self, service_name: impl Into<String>) -> Self {
        Self {
            service_name: Some(service_name.into()),
            ..self
        }
    }

    /// The service that the check is for, when the client's own is `scope`.
    pub fn service_or<'a>(&'a self, scope: &'a str) -> &'a str {
        self.service_name.as_deref().unwrap_or(scope)
    }

    /// The result of this check, when the client's own service is `scope`.
    pub fn answer(&self, scope: &str, allowed: bool) -> PermissionResult {
        let service_name = self.service_or(scope);
        PermissionResult::new(
            service_name,
            &self.resource_type,
            self.resource_id,
            self.action,
            allowed,
        )
    }
}

/// The answer to one [`PermissionCheck`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PermissionResult {
    /// The service that the resource belongs to.
    pub service_name: String,
    /// The kind of resource.
    pub resource_type: String,
    /// The application's id for the resource.
    pub resource_id: Uuid,
    /// What the user wanted to do.
    pub action: Action,
    /// Whether they may.
    pub allowed: bool,
}

impl PermissionResult {
    /// A result from its fields. [`PermissionCheck::answer`] is shorter when you have the check.
    pub fn new(
        service_name: impl Into<String>,
        resource_type: impl Into<String>,
        resource_id: Uuid,
        action: Action,
        allowed: bool,
    ) -> Self {
        Self {
            service_name: service_name.into(),
            resource_type: resource_type.into(),
            resource_id,
            action,
            allowed,
        }
    }

    /// Holds a backend to its promise: one result for each check, in order.
    ///
    /// # Errors
    ///
    /// [`Error::MalformedReply`] otherwise. Any service fits a check that names none.
    pub fn require_answers(results: &[Self], checks: &[PermissionCheck]) -> Result<()> {
        let is_one_each = results.len() == checks.len();
        let is_in_order = zip(results, checks).all(|(result, check)| result.answers(check));

        if is_one_each && is_in_order {
            return Ok(());
        }
        Err(Error::malformed_reply(
            "the results do not answer the checks",
        ))
    }

    fn answers(&self, check: &PermissionCheck) -> bool {
        self.resource_id == check.resource_id
            && self.action == check.action
            && self.resource_type == check.resource_type
            && self.service_name == check.service_or(&self.service_name)
    }
}
