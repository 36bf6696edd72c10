//! What each kind of call counts for, towards its request's decision.

use sentinel_core::{__private::Progress, Error, Result};

/// A check that gives a `bool` decides only if it allows.
pub(crate) fn of_check(outcome: &Result<bool>) -> Progress {
    match outcome {
        Ok(true) => Progress::Decided,
        Ok(false) => Progress::Denied,
        Err(error) => of_failure(error),
    }
}

/// A list decides whatever it holds, since a page may rightly have no row that is allowed.
pub(crate) fn of_list<T>(outcome: &Result<T>) -> Progress {
    match outcome {
        Ok(_) => Progress::Decided,
        Err(error) => of_failure(error),
    }
}

/// A `require…` decides when it denies too, since nobody drops an `Err` by mistake. Its
/// handler may answer with a redirect, or with GraphQL's 200.
pub(crate) fn of_requirement(outcome: &Result<()>) -> Progress {
    match outcome {
        Err(error) if error.response_status() != 403 => of_failure(error),
        _ => Progress::Decided,
    }
}

/// A write that checks its user is like a `require…`. It also decides if it finds nothing to
/// change or is overtaken, which a handler may take for success.
pub(crate) fn of_write<T>(outcome: &Result<T>) -> Progress {
    match outcome {
        Err(error) if !matches!(error.response_status(), 403 | 404 | 409) => of_failure(error),
        _ => Progress::Decided,
    }
}

/// For a call that says nothing of what the request may do.
pub(crate) fn of_other<T>(_: &Result<T>) -> Progress {
    Progress::Unchecked
}

fn of_failure(error: &Error) -> Progress {
    match error {
        Error::TokenRefused { .. } => Progress::TokenRefused,
        _ => Progress::Failed,
    }
}
