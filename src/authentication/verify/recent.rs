//! The tokens that were verified lately, so that a user's next request needs no signature check.
//!
//! Invariant: an entry is served only before its tokens expire, while the keys that signed them are
//! fresh, and while no key set has changed. It holds fingerprints, and never a token.

use std::sync::Arc;

use cached::ShardedLruCache;
use sentinel_core::{__private::has_expired, Fingerprint};
use tokio::time::Instant;

use super::{
    claims::{UserClaims, expiry},
    issuer::Verified,
};

/// The oldest makes way.
const CAPACITY: usize = 16_384;
const SHARDS: usize = 64;

/// What a caller presented.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PresentedTokens {
    pub(super) bearer: Fingerprint,
    /// Set in authz mode.
    pub(super) authz: Option<Fingerprint>,
}

pub(super) struct RecentTokens(ShardedLruCache<PresentedTokens, Arc<RecentToken>>);

pub(super) struct RecentToken {
    pub(super) verified: Verified<UserClaims>,
    /// The generation of the key sets, as it was **before** the tokens were verified.
    generation: u64,
}

impl RecentTokens {
    pub(super) fn new() -> Self {
        let entries = ShardedLruCache::builder().shards(SHARDS).max_size(CAPACITY);
        Self(entries.build().expect("the size is valid"))
    }

    pub(super) fn get(
        &self,
        presented: PresentedTokens,
        generation: u64,
    ) -> Option<Arc<RecentToken>> {
        // An entry lasts minutes at most, so reordering on each hit would only make threads
        // contend.
        let entry = self.0.peek(&presented)?;

        let is_current = entry.generation == generation
            && Instant::now() < entry.verified.key_fresh_until
            && !has_expired(expiry(entry.verified.claims.exp));
        is_current.then_some(entry)
    }

    pub(super) fn save(
        &self,
        presented: PresentedTokens,
        generation: u64,
        verified: Verified<UserClaims>,
    ) {
        self.0.set(
            presented,
            Arc::new(RecentToken {
                verified,
                generation,
            }),
        );
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sentinel_core::Uuid;
    use serde_json::json;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn presented(number: u128) -> PresentedTokens {
        PresentedTokens {
            bearer: number.to_be_bytes(),
            authz: None,
        }
    }

    fn verified(exp: u64) -> Verified<UserClaims> {
        let id = Uuid::nil();
        let claims =
            json!({ "type": "access", "exp": exp, "sub": id, "wid": id, "wrole": "viewer" });

        Verified {
            claims: serde_json::from_value(claims).unwrap(),
            key_fresh_until: Instant::now() + MINUTE,
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_entry_outlives_neither_its_token_nor_its_key() {
        let recent = RecentTokens::new();
        let now = jsonwebtoken::get_current_timestamp();
        recent.save(presented(1), 0, verified(now + 3600));
        recent.save(presented(2), 0, verified(now));

        assert!(recent.get(presented(1), 0).is_some());
        assert!(
            recent.get(presented(2), 0).is_none(),
            "the token has expired"
        );
        assert!(recent.get(presented(1), 1).is_none(), "the keys changed");

        tokio::time::advance(MINUTE).await;
        assert!(recent.get(presented(1), 0).is_none(), "the key is old");
    }

    #[test]
    fn memory_is_bounded() {
        let recent = RecentTokens::new();

        for number in 0..2 * CAPACITY {
            recent.save(presented(number as u128), 0, verified(0));
        }

        assert!(recent.0.len() <= CAPACITY);
    }
}
