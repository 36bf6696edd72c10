//! Organizations: the companies or institutions that users come from.

use serde::{Deserialize, Serialize};

use crate::OrganizationId;

/// An organization. The server puts each user in one, by the domain of their email address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Organization {
    /// Its id.
    pub id: OrganizationId,
    /// Its short name, as in a URL.
    pub slug: String,
    /// Its name.
    pub name: String,
    /// True for the one organization that takes the users whom no other claims.
    pub is_public: bool,
    /// Whether its users may sign in.
    pub enabled: bool,
}

impl Organization {
    /// An organization that is enabled and not public. Set those as needed.
    pub fn new(id: OrganizationId, slug: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            id,
            slug: slug.into(),
            name: name.into(),
            is_public: false,
            enabled: true,
        }
    }
}

/// A user's organization, as their token names it. It plays no part in checks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UserOrganization {
    /// Its id.
    pub id: OrganizationId,
    /// Its short name, as in a URL.
    pub slug: String,
    /// True for the public organization, whose users have nothing else in common.
    pub is_public: bool,
}

impl UserOrganization {
    /// An organization from its fields.
    pub fn new(id: OrganizationId, slug: impl Into<String>, is_public: bool) -> Self {
        Self {
            id,
            slug: slug.into(),
            is_public,
        }
    }
}
