//! What is kept with an answer, and the form in which a list is kept.

use std::{
    sync::atomic::AtomicU64,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use sentinel_core::{__private::list_of_sorted, Accessible, Action, Uuid, WorkspaceId};
use tokio::time::Instant;

use crate::ids::Ids;

/// Nanoseconds since the cache was made. No two reads or changes get the same one, so they have an order.
pub(crate) type Moment = u64;

/// Two users who collide have their answers voided together, which is safe.
pub(crate) type UserHash = u32;

/// When a read started and for whom, which decides how long its answers hold.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) moment: Moment,
    /// The end of the TTL or of the token, whichever is first.
    pub(crate) expires: Instant,
    /// The token's `exp` in seconds. `expires` stands still while the machine is suspended.
    pub(crate) token_exp: u32,
    /// The token's user, so that a hit need not read the token's claims.
    pub(crate) user: UserHash,
}

pub(crate) struct KeptList {
    pub(crate) workspace: WorkspaceId,
    pub(crate) action: Action,
    pub(crate) limit: Option<u32>,
    pub(crate) ids: Ids,
    pub(crate) has_full_access: bool,
    pub(crate) may_be_truncated: bool,
    pub(crate) stamp: Stamp,
    /// The moment of the last fresh check that agreed with it. It only rises, and only `invalidation`
    /// uses it, under the history's lock.
    pub(crate) confirmed: AtomicU64,
}

impl Stamp {
    #[inline]
    pub(crate) fn is_newer_than(self, other: Self) -> bool {
        self.moment > other.moment
    }

    #[inline]
    pub(crate) fn has_expired(self) -> bool {
        let token_end = UNIX_EPOCH + Duration::from_secs(self.token_exp.into());
        self.expires <= Instant::now() || token_end <= SystemTime::now()
    }
}

impl KeptList {
    pub(crate) fn to_accessible(&self) -> Accessible {
        list_of_sorted(
            self.ids.sorted(),
            self.has_full_access,
            self.may_be_truncated,
        )
    }

    /// As [`Accessible::decision`].
    pub(crate) fn decision(&self, id: Uuid) -> Option<bool> {
        let is_listed = self.ids.contains(id);
        (is_listed || self.is_whole()).then_some(is_listed)
    }

    /// Whether it is an admin's, which has no ids and which no write to a resource can change.
    pub(crate) fn is_bare_full_access(&self) -> bool {
        self.has_full_access && self.limit.is_none() && self.ids.len == 0
    }

    pub(crate) fn bytes(&self) -> usize {
        // The allocator adds a little to each of the three allocations.
        size_of::<Self>() + self.ids.bytes() + 48
    }

    fn is_whole(&self) -> bool {
        !self.may_be_truncated && (self.ids.len > 0 || !self.has_full_access)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_ends_with_its_token_though_the_monotonic_clock_stood_still() {
        let stamp = |token_exp| Stamp {
            moment: 0,
            expires: Instant::now() + Duration::from_secs(3600),
            token_exp,
            user: 0,
        };

        assert!(!stamp(u32::MAX).has_expired() && stamp(1_000_000).has_expired());
    }
}
