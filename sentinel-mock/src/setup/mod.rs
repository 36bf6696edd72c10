//! Workspaces, members, roles, resources and tokens for a test.
//!
//! These stand for the admin panel, so they are not recorded as calls and no fault applies.

mod user;
mod workspace;

use sentinel_core::{Organization, OrganizationId, Uuid, WorkspaceId};

use crate::backend::MockBackend;
pub use user::MockUser;
pub use workspace::{MockRole, MockWorkspace};

impl MockBackend {
    /// Adds a workspace, or finds the one with this slug, as in a world that was loaded.
    pub fn workspace(&self, slug: &str) -> MockWorkspace {
        let directory = &mut self.engine().directory;
        let known = directory.workspace_with_slug(slug);

        let id = known.unwrap_or_else(|| Uuid::new_v4().into());
        directory.add_workspace(id, slug);
        MockWorkspace {
            mock: self.clone(),
            id,
        }
    }

    /// Like [`workspace`](Self::workspace), but it goes by an id of your choosing, and not by the
    /// slug.
    pub fn workspace_with_id(&self, slug: &str, id: impl Into<WorkspaceId>) -> MockWorkspace {
        let id = id.into();
        self.engine().directory.add_workspace(id, slug);
        MockWorkspace {
            mock: self.clone(),
            id,
        }
    }

    /// Adds an organization, or finds the one with this slug. `public` is there from the start.
    ///
    /// ```
    /// # use sentinel_core::Role;
    /// let mock = sentinel_mock::MockBackend::new();
    /// let user = mock.workspace("lab").member("Researcher", Role::Editor);
    /// user.join(mock.organization("university", "The University"));
    /// ```
    pub fn organization(&self, slug: &str, name: &str) -> OrganizationId {
        let organizations = &mut self.engine().organizations;
        if let Some(known) = organizations.with_slug(slug) {
            return known.id;
        }

        let id = Uuid::new_v4().into();
        organizations.add(Organization::new(id, slug, name));
        id
    }

    /// Refuses the sign-ins of an organization's users, and leaves it out of the usual list.
    ///
    /// # Panics
    ///
    /// If there is no such organization.
    pub fn disable_organization(&self, id: OrganizationId) {
        let organizations = &mut self.engine().organizations;
        organizations
            .get_mut(id)
            .expect("the organization must exist")
            .enabled = false;
    }
}
