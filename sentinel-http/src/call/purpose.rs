//! Whom a call is for, where its arguments do not say.
//!
//! The mark travels with the future, so it passes through the cache and users' own wrappers.

use sentinel_core::UserId;

use crate::request::Requester;

tokio::task_local! {
    static PURPOSE: Purpose;
}

/// Why the calls in some work are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// They take this user's turn, though their requests may carry no token.
    User(UserId),
    /// They give way to all others. Past this many requests in a minute, they are refused with
    /// `Error::RateLimited` and not sent. Zero is no limit.
    Backfill {
        /// The setting `backfill_per_minute`.
        per_minute: usize,
    },
    /// They ask whether the server is there, and wait behind nobody. They must be rare.
    Probe,
}

impl Purpose {
    /// Marks the calls in `work`.
    pub fn of<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        PURPOSE.scope(self, work)
    }

    pub(super) fn current() -> Option<Self> {
        PURPOSE.try_with(|purpose| *purpose).ok()
    }

    /// Whose turn a request takes that would otherwise be in `requester`.
    pub(super) fn requester(self, requester: Requester) -> Requester {
        match (self, requester) {
            (Self::Backfill { .. }, _) => Requester::Backfill,
            (Self::User(user), Requester::Service) => Requester::User(user),
            _ => requester,
        }
    }
}
