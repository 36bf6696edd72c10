//! Whose work a request is. Requesters take turns.
//!
//! Where a call's arguments do not say, its `Purpose` does. That travels with the future, so it passes
//! through the cache and users' own wrappers.

use std::hash::{DefaultHasher, Hash, Hasher};

use sentinel_core::{SignIn, Token, UserId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Requester {
    /// One user, under all of their tokens.
    User(UserId),
    /// Someone whom we know only by a hash, such as that of an opaque token.
    Other(u64),
    /// All the work that has no user.
    Service,
    /// `register_many`, which gives way to everyone else.
    Backfill,
}

impl Requester {
    /// The claim is not verified, but it only decides whose turn a request takes.
    pub(crate) fn of_token(token: &Token) -> Self {
        match token.unverified_user() {
            Some(user) => Self::User(user),
            None => Self::of_hash(token.fingerprint()),
        }
    }

    /// Anyone can make up tokens, so the address says better whose sign-in it is.
    pub(crate) fn of_sign_in(sign_in: &SignIn) -> Self {
        match sign_in.client_address {
            Some(address) => Self::of_hash(address),
            None => Self::of_hash(sign_in.provider_token.expose()),
        }
    }

    pub(crate) fn of_hash(value: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        Self::Other(hasher.finish())
    }
}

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

    pub(crate) fn current() -> Option<Self> {
        PURPOSE.try_with(|purpose| *purpose).ok()
    }

    /// Whose turn a request takes. Without a purpose, it would be the turn of `requester`.
    pub(crate) fn requester(self, requester: Requester) -> Requester {
        match (self, requester) {
            (Self::Backfill { .. }, _) => Requester::Backfill,
            (Self::User(user), Requester::Service) => Requester::User(user),
            _ => requester,
        }
    }
}
