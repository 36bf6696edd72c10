//! Whether a request has had its permission check. The layer holds back a response that has not.

use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering::SeqCst},
};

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
    /// The server refused the token, so its user must get a new one.
    TokenRefused,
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

        // In the enum's own order, since `note` stores the discriminant.
        [Unchecked, Failed, Denied, TokenRefused, Decided][usize::from(self.0.load(SeqCst))]
    }
}

impl PartialEq for DecisionMark {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
