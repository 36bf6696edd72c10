//! The distinct checks of a call or a batch.

use indexmap::IndexSet;
use sentinel_core::PermissionCheck;

/// Distinct checks, in the order that they are sent. Those for our own scope name no service.
pub(super) type Items = IndexSet<PermissionCheck>;

/// Makes a check that names our own scope equal to one that names none.
pub(super) fn normalize(mut check: PermissionCheck, scope: &str) -> PermissionCheck {
    check.service_name.take_if(|name| name == scope);
    check
}

/// Adds the checks that `items` lacks, and gives the position of each.
pub(super) fn add(items: &mut Items, checks: impl Iterator<Item = PermissionCheck>) -> Vec<usize> {
    checks.map(|check| items.insert_full(check).0).collect()
}
