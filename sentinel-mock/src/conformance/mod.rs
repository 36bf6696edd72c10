//! One suite that every [`PermissionBackend`] must pass. Run it on backends of your own.
//!
//! ```
//! use sentinel_mock::{MockBackend, conformance};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! let mock = MockBackend::new();
//! let fixture = conformance::Fixture::on(&mock);
//! let backend = Box::new(mock); // your wrapper around the mock goes here
//! conformance::run_strict(&backend, &fixture).await;
//! # }
//! ```

mod case;
mod decisions;
mod fixture;
mod refusals;
mod roles;
mod services;
mod writes;

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use sentinel_core::{Error, PermissionBackend, Result, Uuid};

use case::Case;
pub use fixture::{Fixture, Person, RunningServer, WORLD};

/// Runs every case against `backend`, whose server must hold `fixture`, and then closes it.
///
/// Each case registers resources of a new type, so the server need not be empty. They stay there.
///
/// A case is skipped, with a line on standard error, if the backend or its server lacks the method.
/// So are those about custom roles, signing in and organizations, for a fixture whose fields you
/// set yourself.
///
/// # Panics
///
/// If any case fails, with the names of all that did.
pub async fn run(backend: &dyn PermissionBackend, fixture: &Fixture) {
    run_cases(backend, fixture, false).await;
}

/// Like [`run`], except that [`Error::Unsupported`] fails a case. Use it for a wrapper, which must
/// forward every method.
///
/// # Panics
///
/// If any case fails, with the names of all that did.
pub async fn run_strict(backend: &dyn PermissionBackend, fixture: &Fixture) {
    run_cases(backend, fixture, true).await;
}

async fn run_cases(backend: &dyn PermissionBackend, fixture: &Fixture, is_strict: bool) {
    let mut failures = Vec::new();

    macro_rules! cases {
        ($($module:ident::$name:ident,)+) => {$(
            let resource_type = format!("conformance-{}", Uuid::new_v4().simple());
            let case = Case { backend, people: fixture, resource_type };
            failures.extend(failure_of(stringify!($name), $module::$name(&case), is_strict).await);
        )+};
    }

    cases! {
        decisions::a_private_resource_is_for_its_owner_and_admins,
        decisions::a_workspace_resource_follows_roles,
        decisions::an_unregistered_resource_is_denied_even_to_admins,
        decisions::check_answers_every_item_in_order,
        decisions::a_page_gets_the_answers_of_its_single_checks,
        decisions::lists_follow_the_same_rules,
        decisions::a_limit_cuts_a_list_short,
        decisions::the_directory_lists_members_and_groups,
        writes::a_second_registration_changes_nothing,
        writes::the_next_read_reflects_every_write,
        writes::the_strongest_share_wins,
        writes::acls_list_their_shares,
        refusals::bad_input_is_refused_before_any_request,
        refusals::bad_tokens_are_refused,
        refusals::other_scopes_and_workspaces_are_forbidden,
        refusals::only_the_owner_and_admins_may_write,
        refusals::someone_elses_id_cannot_be_registered,
        refusals::strangers_cannot_own_or_receive,
        refusals::what_is_missing_is_not_found,
        refusals::public_is_not_supported,
        services::a_service_writes_with_no_user,
        services::only_a_service_in_a_realm_gets_a_machine_token,
    }
    if fixture.has_custom_roles() {
        cases! {
            roles::registering_actions_adds_and_updates,
            roles::only_custom_roles_give_actions,
            roles::a_group_can_hold_a_role,
            roles::actions_need_a_good_token_name_and_workspace,
            roles::signing_in_lists_workspaces_and_mints_a_token,
            roles::a_refused_sign_in_is_the_users_fault,
            services::organizations_are_listed_public_first,
            services::a_member_has_the_organization_of_their_token,
            services::a_group_share_applies_if_the_authz_token_lists_groups,
        }
    } else {
        eprintln!("skipped the cases about custom roles, signing in and organizations");
    }
    cases! {
        refusals::a_closed_backend_refuses_every_call,
    }

    assert!(
        failures.is_empty(),
        "conformance cases failed:\n{}",
        failures.join("\n")
    );
}

async fn failure_of(
    name: &str,
    case: impl Future<Output = Result<()>>,
    is_strict: bool,
) -> Option<String> {
    match AssertUnwindSafe(case).catch_unwind().await {
        Ok(Ok(())) => None,
        Ok(Err(error @ Error::Unsupported { .. })) if !is_strict => {
            eprintln!("skipped {name}: {error}");
            None
        }
        Ok(Err(error)) => Some(format!("{name}: {error:#}")),
        Err(_) => Some(format!("{name}: see its panic above")),
    }
}
