//! Whether a request has had its permission check. The layer holds back a response that has not.

use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering::SeqCst},
};

use crate::Result;

/// The mark of one request, which travels on its user's token. Clones share it, and are equal.
///
/// It holds the furthest [`Progress`] that has been noted, and never goes back.
#[derive(Clone, Debug, Default)]
pub struct DecisionMark(Arc<AtomicU8>);

/// How far a request has got towards a decision, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Nothing that counts was asked.
    Unchecked,
    /// A check got no answer, as in an outage.
    Failed,
    /// A check gave `false`, which a handler can drop by mistake.
    Denied,
    /// The response may leave.
    Decided,
}

impl DecisionMark {
    /// Keeps `progress`, unless the request has got further already.
    pub fn note(&self, progress: Progress) {
        self.0.fetch_max(progress as u8, SeqCst);
    }

    /// The furthest that has been noted.
    pub fn progress(&self) -> Progress {
        use Progress::*;

        [Unchecked, Failed, Denied, Decided][usize::from(self.0.load(SeqCst))]
    }
}

impl PartialEq for DecisionMark {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// What each kind of call counts for.
impl Progress {
    /// A check that gives a `bool` decides only if it allows.
    pub fn of_check(outcome: &Result<bool>) -> Self {
        match outcome {
            Ok(true) => Self::Decided,
            Ok(false) => Self::Denied,
            Err(_) => Self::Failed,
        }
    }

    /// A list decides whatever it holds, since a page may rightly have no row that is allowed.
    pub fn of_list<T>(outcome: &Result<T>) -> Self {
        match outcome {
            Ok(_) => Self::Decided,
            Err(_) => Self::Failed,
        }
    }

    /// A `require…` decides when it denies too, since nobody drops an `Err` by mistake. Its
    /// handler may answer with a redirect, or with GraphQL's 200.
    pub fn of_requirement(outcome: &Result<()>) -> Self {
        match outcome {
            Err(error) if error.response_status() != 403 => Self::Failed,
            _ => Self::Decided,
        }
    }

    /// A write that checks its user is like a `require…`. It also decides if it finds nothing to
    /// change or is overtaken, which a handler may take for success.
    pub fn of_write<T>(outcome: &Result<T>) -> Self {
        match outcome {
            Err(error) if !matches!(error.response_status(), 403 | 404 | 409) => Self::Failed,
            _ => Self::Decided,
        }
    }

    /// For a call that says nothing of what the request may do.
    pub fn of_other<T>(_: &Result<T>) -> Self {
        Self::Unchecked
    }
}
