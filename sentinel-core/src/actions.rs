//! The actions that a service offers to custom roles, such as `reports:export`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// An action to register, so that admins can give it to roles.
///
/// ```
/// # use sentinel_core as sentinel_auth;
/// use sentinel_auth::ActionDefinition;
///
/// let export = ActionDefinition::new("reports:export").description("Export reports");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActionDefinition {
    /// Its name, which must match `[a-z][a-z0-9_.:-]*`.
    pub action: String,
    /// What the admin panel says about it. `None` keeps the description that it has.
    pub description: Option<String>,
}

impl ActionDefinition {
    /// An action with no description.
    pub fn new(action: impl Into<String>) -> Self {
        Self {
            action: action.into(),
            description: None,
        }
    }

    /// Sets what the admin panel says about it.
    #[must_use]
    pub fn description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into());
        self
    }
}

/// An action as the server holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RegisteredAction {
    /// The server's id for it.
    pub id: Uuid,
    /// The scope that it belongs to.
    pub service_name: String,
    /// Its name.
    pub action: String,
    /// What the admin panel says about it.
    pub description: Option<String>,
    /// When it was first registered.
    pub created_at: Timestamp,
}

impl RegisteredAction {
    /// An action with a nil `id`, no description and a `created_at` of the epoch.
    pub fn new(service_name: impl Into<String>, action: impl Into<String>) -> Self {
        Self {
            id: Uuid::nil(),
            service_name: service_name.into(),
            action: action.into(),
            description: None,
            created_at: Timestamp::UNIX_EPOCH,
        }
    }
}
