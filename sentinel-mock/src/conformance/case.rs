//! What the cases share.

use sentinel_core::{
    Accessible, Action, Grantee, PermissionBackend, PermissionCheck, Result, Token, Uuid,
    Visibility,
};

use super::fixture::{Fixture, Person};

/// Asserts that a call fails with this variant and status.
macro_rules! refused {
    ($call:expr, $variant:ident, $status:expr) => {{
        let call = stringify!($call);
        let error = $call.await.map(drop).expect_err(call);

        assert!(matches!(error, Error::$variant { .. }), "{call}: {error:?}");
        assert_eq!(error.status_code(), $status, "{call}");
        error
    }};
}
pub(super) use refused;

/// What a case works with. Its resources have the type `resource_type` and belong to the author.
pub(super) struct Case<'a> {
    pub(super) backend: &'a dyn PermissionBackend,
    pub(super) people: &'a Fixture,
    pub(super) resource_type: String,
}

/// What a user may do with a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Access {
    pub(super) view: bool,
    edit: bool,
}

pub(super) const NONE: Access = Access {
    view: false,
    edit: false,
};
pub(super) const VIEW: Access = Access {
    view: true,
    edit: false,
};
pub(super) const EDIT: Access = Access {
    view: true,
    edit: true,
};

impl Case<'_> {
    pub(super) async fn register(&self, id: Uuid, visibility: Visibility) -> Result<Uuid> {
        let workspace = self.people.workspace;
        let author = self.people.author.id;

        let acl =
            self.backend
                .register_resource(&self.resource_type, id, workspace, author, visibility);
        Ok(acl.await?.resource_id)
    }

    pub(super) async fn resource(&self, visibility: Visibility) -> Result<Uuid> {
        self.register(Uuid::new_v4(), visibility).await
    }

    pub(super) async fn share(&self, id: Uuid, grantee: Grantee, permission: Action) -> Result<()> {
        let author = &self.people.author.token;
        self.backend
            .share(author, &self.resource_type, id, grantee, permission)
            .await
    }

    pub(super) async fn unshare(&self, id: Uuid, grantee: Grantee) -> Result<()> {
        let author = &self.people.author.token;
        self.backend
            .unshare(author, &self.resource_type, id, grantee)
            .await
    }

    pub(super) async fn set_visibility(&self, id: Uuid, visibility: Visibility) -> Result<()> {
        let author = &self.people.author.token;
        self.backend
            .update_visibility(author, &self.resource_type, id, visibility)
            .await?;
        Ok(())
    }

    pub(super) async fn list(&self, token: &Token, limit: Option<u32>) -> Result<Accessible> {
        let workspace = self.people.workspace;
        self.backend
            .accessible(token, &self.resource_type, Action::View, workspace, limit)
            .await
    }

    /// Asks by `can` and by `check`, which must agree.
    pub(super) async fn access(&self, person: &Person, id: Uuid) -> Result<Access> {
        let can = |action| {
            self.backend
                .can(&person.token, &self.resource_type, id, action)
        };
        let check = |action| PermissionCheck::new(&self.resource_type, id, action);

        let view = can(Action::View).await?;
        let checks = [check(Action::View), check(Action::Edit)];
        let results = self.backend.check(&person.token, &checks).await?;
        let edit = can(Action::Edit).await?;

        let checked = Vec::from_iter(results.iter().map(|result| result.allowed));
        assert_eq!(checked, [view, edit]);
        Ok(Access { view, edit })
    }
}
