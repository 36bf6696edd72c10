//! One suite that every [`PermissionBackend`] must pass. Run it on backends of your own.
//!
//! ```
//! use sentinel_mock::{MockBackend, conformance};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! let mock = MockBackend::new();
//! let fixture = conformance::Fixture::on(&mock);
//! let backend = Box::new(mock); // your wrapper around the mock goes here
//! conformance::run(&backend, &fixture).await;
//! # }
//! ```

mod decisions;
mod fixture;
mod refusals;
mod writes;

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use sentinel_core::{
    Action, Grantee, PermissionBackend, PermissionCheck, Result, Token, Uuid, Visibility,
};

pub use fixture::{Fixture, Person};

/// Runs every case against `backend`, whose server must hold `fixture`, and then closes it.
///
/// Each case registers resources of a new type, so the server need not be empty. They stay there.
///
/// # Panics
///
/// If any case fails, with the names of all that did.
pub async fn run(backend: &dyn PermissionBackend, fixture: &Fixture) {
    let mut failed = Vec::new();
    macro_rules! cases {
        ($($module:ident::$case:ident,)+) => {$(
            let kind = format!("conformance-{}", Uuid::new_v4().simple());
            let case = Case { backend, people: fixture, kind };
            match AssertUnwindSafe($module::$case(&case)).catch_unwind().await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => failed.push(format!("{}: {error}", stringify!($case))),
                Err(_) => failed.push(format!("{}: see its panic above", stringify!($case))),
            }
        )+};
    }
    cases! {
        decisions::a_private_resource_is_for_its_owner_and_admins,
        decisions::a_workspace_resource_follows_roles,
        decisions::an_unregistered_resource_is_denied_even_to_admins,
        decisions::check_answers_every_item_in_order,
        decisions::lists_follow_the_same_rules,
        decisions::a_limit_cuts_a_list_short,
        decisions::the_directory_lists_members_and_groups,
        writes::a_second_registration_changes_nothing,
        writes::the_next_read_reflects_every_write,
        writes::the_strongest_share_wins,
        writes::acls_list_their_shares,
        writes::unshare_and_visibility_do_not_check_the_user,
        refusals::bad_input_is_refused_before_any_request,
        refusals::bad_tokens_are_refused,
        refusals::other_scopes_and_workspaces_are_forbidden,
        refusals::only_the_owner_and_admins_may_share,
        refusals::strangers_cannot_own_or_receive,
        refusals::what_is_missing_is_not_found,
        refusals::public_is_not_supported,
        refusals::a_closed_backend_refuses_every_call,
    }
    assert!(
        failed.is_empty(),
        "conformance cases failed:\n{}",
        failed.join("\n")
    );
}

/// What a case works with. Its resources have the type `kind` and belong to the author.
struct Case<'a> {
    backend: &'a dyn PermissionBackend,
    people: &'a Fixture,
    kind: String,
}

/// What a user may do with a resource: view, and edit.
type Access = (bool, bool);
const NONE: Access = (false, false);
const VIEW: Access = (true, false);
const EDIT: Access = (true, true);

impl Case<'_> {
    async fn register(&self, id: Uuid, visibility: Visibility) -> Result<Uuid> {
        let (workspace, author) = (self.people.workspace, self.people.author.id);
        let acl = self
            .backend
            .register_resource(&self.kind, id, workspace, author, visibility);
        Ok(acl.await?.resource_id)
    }

    async fn resource(&self, visibility: Visibility) -> Result<Uuid> {
        self.register(Uuid::new_v4(), visibility).await
    }

    async fn share(&self, id: Uuid, grantee: Grantee, permission: Action) -> Result<()> {
        self.backend
            .share(
                &self.people.author.token,
                &self.kind,
                id,
                grantee,
                permission,
            )
            .await
    }

    async fn list(&self, token: &Token, limit: Option<u32>) -> Result<sentinel_core::Accessible> {
        self.backend
            .accessible(
                token,
                &self.kind,
                Action::View,
                self.people.workspace,
                limit,
            )
            .await
    }

    /// Asks by `can` and by `check`, which must agree.
    async fn access(&self, person: &Person, id: Uuid) -> Result<Access> {
        let view = self
            .backend
            .can(&person.token, &self.kind, id, Action::View)
            .await?;
        let checks = [Action::View, Action::Edit].map(|a| PermissionCheck::new(&self.kind, id, a));
        let results = self.backend.check(&person.token, &checks).await?;
        let edit = self
            .backend
            .can(&person.token, &self.kind, id, Action::Edit)
            .await?;
        assert_eq!(
            Vec::from_iter(results.iter().map(|result| result.allowed)),
            [view, edit]
        );
        Ok((view, edit))
    }
}
