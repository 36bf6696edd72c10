//! The organizations that users belong to.

use indexmap::IndexMap;
use sentinel_core::{Error, Organization, OrganizationId, Result, UserOrganization, Uuid};

/// As on the real server, there is always exactly one public organization.
pub(crate) struct Organizations {
    by_id: IndexMap<OrganizationId, Organization>,
    public: OrganizationId,
}

impl Organizations {
    /// A public organization takes the place of the one that was public.
    pub(crate) fn add(&mut self, organization: Organization) {
        if organization.is_public {
            self.by_id.shift_remove(&self.public);
            self.public = organization.id;
        }
        self.by_id.insert(organization.id, organization);
    }

    pub(crate) fn get(&self, id: OrganizationId) -> Option<&Organization> {
        self.by_id.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: OrganizationId) -> Option<&mut Organization> {
        self.by_id.get_mut(&id)
    }

    pub(crate) fn public(&self) -> &Organization {
        &self.by_id[&self.public]
    }

    pub(crate) fn with_slug(&self, slug: &str) -> Option<&Organization> {
        self.by_id.values().find(|known| known.slug == slug)
    }

    pub(crate) fn list(&self, include_disabled: bool) -> Vec<Organization> {
        let is_listed = |organization: &&Organization| include_disabled || organization.enabled;

        let mut listed = Vec::from_iter(self.by_id.values().filter(is_listed).cloned());
        listed.sort_by_key(|organization| (!organization.is_public, organization.name.clone()));
        listed
    }

    /// How a token names it.
    pub(super) fn claim(&self, id: OrganizationId) -> Option<UserOrganization> {
        let organization = self.get(id)?;
        Some(UserOrganization::new(
            id,
            &organization.slug,
            organization.is_public,
        ))
    }

    /// The organization that a user signs in under: their own, or else the public one.
    pub(super) fn for_sign_in(&self, own: Option<OrganizationId>) -> Result<OrganizationId> {
        let organization = own.and_then(|id| self.get(id)).unwrap_or(self.public());

        if !organization.enabled {
            return Err(Error::forbidden(
                "Sign-in is not permitted for this email domain.",
            ));
        }
        Ok(organization.id)
    }
}

impl Default for Organizations {
    fn default() -> Self {
        let mut public = Organization::new(Uuid::new_v4().into(), "public", "Public");
        public.is_public = true;

        Self {
            public: public.id,
            by_id: IndexMap::from([(public.id, public)]),
        }
    }
}
