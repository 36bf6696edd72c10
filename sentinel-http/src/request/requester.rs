//! Whose work a request is. Requesters take turns.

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
