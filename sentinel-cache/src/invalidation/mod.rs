//! The one place that decides what is void.
//!
//! Others only report what has happened, and the store hands out answers that are [`Sealed`], which only
//! this module can open.
//!
//! Invariant: an answer is served, or shared with another caller, only while it is *current*: within
//! the TTL and its token's life, with no change since its read started that bears on it.

mod change;
mod history;
mod tokens;
mod write_log;

use std::{
    hash::BuildHasher,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, UNIX_EPOCH},
};

use parking_lot::RwLock;
use sentinel_core::{
    __private::{has_expired, wall_time},
    Token,
};
use tokio::time::Instant;

use crate::{
    kept::{KeptList, Stamp, UserHash},
    key::Topic,
    options::Options,
};
pub(crate) use change::{Change, Write};
use history::History;
use tokens::KnownTokens;

/// Another instance's hold counts for this long at most, or for our own settle time if that is more.
#[cfg(feature = "redis")]
const LONGEST_HOLD: Duration = Duration::from_secs(5 * 60);

/// Tells the other instances of a change, and until when it keeps new answers out. It never waits.
type Announcer = Box<dyn Fn(Change, Option<Instant>) + Send + Sync>;

pub(crate) struct Invalidator {
    pub(crate) options: Options,
    history: RwLock<History>,
    /// The history's `latest`, copied before its lock is released. A newer answer needs no lock.
    latest: AtomicU64,
    /// It is seeded at random, so nobody can choose users who collide.
    hasher: foldhash::quality::RandomState,
    tokens: KnownTokens,
    pub(crate) announcer: OnceLock<Announcer>,
}

/// A kept answer that may be void.
pub(crate) struct Sealed<T> {
    answer: T,
    stamp: Stamp,
    topic: Topic,
}

/// A list is judged by its ids, so that more writes spare it.
pub(crate) trait MaybeList {
    fn as_list(&self) -> Option<&KeptList> {
        None
    }
}

impl MaybeList for bool {}

impl MaybeList for Arc<[String]> {}

impl MaybeList for Arc<KeptList> {
    fn as_list(&self) -> Option<&KeptList> {
        Some(self)
    }
}

impl<T> MaybeList for (T, Arc<KeptList>) {
    fn as_list(&self) -> Option<&KeptList> {
        Some(&self.1)
    }
}

impl<T> Sealed<T> {
    #[inline]
    pub(crate) fn new(answer: T, stamp: Stamp, topic: Topic) -> Self {
        Self {
            answer,
            stamp,
            topic,
        }
    }

    #[inline]
    pub(crate) fn is_newer_than(&self, other: &Self) -> bool {
        self.stamp.is_newer_than(other.stamp)
    }
}

/// # What is current
impl Invalidator {
    pub(crate) fn new(options: Options) -> Self {
        Self {
            options,
            history: History::new(options.capacity).into(),
            latest: 0.into(),
            hasher: Default::default(),
            tokens: KnownTokens::new(options.capacity),
            announcer: OnceLock::new(),
        }
    }

    /// The stamp of a read that starts now. Its moment is taken under the lock, so every earlier
    /// change is already noted.
    pub(crate) fn stamp(&self, token: &Token) -> Stamp {
        let now = Instant::now();
        let until_exp = |from| Some(token.expires_at()?.duration_since(from).unwrap_or_default());

        let time_left = until_exp(wall_time(now)).unwrap_or(Duration::MAX);
        let token_exp = until_exp(UNIX_EPOCH).and_then(|exp| u32::try_from(exp.as_secs()).ok());

        Stamp {
            expires: now + self.options.ttl.min(time_left),
            token_exp: token_exp.unwrap_or(u32::MAX),
            user: self.user_of(token),
            moment: self.history.write().next_moment(),
        }
    }

    #[inline]
    pub(crate) fn open<T: MaybeList>(&self, token: &Token, sealed: Sealed<T>) -> Option<T> {
        self.is_valid(token, sealed.stamp, sealed.topic, sealed.answer.as_list())
            .then_some(sealed.answer)
    }

    /// Whether a read is current, whatever its answer turns out to be.
    #[inline]
    pub(crate) fn is_current(&self, token: &Token, stamp: Stamp, topic: Topic) -> bool {
        self.is_valid(token, stamp, topic, None)
    }

    /// Whether a hold keeps every decision about a resource out just now.
    pub(crate) fn is_holding_all(&self) -> bool {
        !self.history.read().holds_all_for().is_zero()
    }

    #[inline]
    fn is_valid(&self, token: &Token, stamp: Stamp, topic: Topic, list: Option<&KeptList>) -> bool {
        let is_spared = || {
            let history = self.history.read();
            history.user_spares(stamp, topic, list) && history.spares(token, stamp, topic, list)
        };
        !stamp.has_expired() && (self.latest.load(SeqCst) <= stamp.moment || is_spared())
    }

    fn user_of(&self, token: &Token) -> UserHash {
        let hash = match token.unverified_user() {
            Some(user) => self.hasher.hash_one(user),
            None => self.hasher.hash_one(token.fingerprint()),
        };
        (hash >> 32) as UserHash
    }
}

/// # What becomes void
impl Invalidator {
    /// Voids what a change bears on, here and on the other instances.
    pub(crate) fn invalidate(&self, change: Change) {
        self.void_and_announce(change, None);
    }

    /// Like `invalidate`, for a write that the server may still apply. It also keeps new answers out
    /// for the settle time.
    pub(crate) fn invalidate_until_settled(&self, change: Change) {
        self.void_and_announce(change, Some(Instant::now() + self.options.settle_time));
    }

    /// Voids what a token was told, now that the server has refused it.
    pub(crate) fn invalidate_refused(&self, token: &Token) {
        let change = Change::Token(token.fingerprint());

        // Others drop an expired token's answers by themselves, and a forged one never had any.
        let was_accepted = self.tokens.remove(token.fingerprint());
        if was_accepted && !has_expired(token.expires_at()) {
            self.invalidate(change);
        } else {
            self.update(|history| history.void_for_everyone(&change, None));
        }
    }

    /// Voids the answers of the token's user on a topic, on this instance, so that they give way to
    /// an answer that is not kept.
    ///
    /// Reads that overlap may be answered in any order. So this is also for a denial that has lost to
    /// an "allowed" whose read started later, since the denial may still be the later word.
    pub(crate) fn invalidate_for_user(&self, token: &Token, topic: Topic) {
        self.update(|history| history.void_for_user(self.user_of(token), &[topic]));
    }

    /// Voids the user's answers on the topics of a fresh one.
    ///
    /// A read that started after that one may still have been answered before it, so all up to now
    /// is void. The token's lists that `agree` with it then count as of now. It is one step under
    /// the lock, so that no other change can come in between and be overlooked.
    pub(crate) fn record_fresh(
        &self,
        token: &Token,
        topics: &[Topic],
        mut agree: Vec<Sealed<Arc<KeptList>>>,
    ) {
        self.update(|history| {
            agree.retain(|list| history.user_spares(list.stamp, list.topic, Some(&list.answer)));

            history.void_for_user(self.user_of(token), topics);

            let moment = history.next_moment();
            for list in agree {
                list.answer.confirmed.store(moment, SeqCst);
            }
        });
    }

    /// Voids what another instance has announced.
    #[cfg(feature = "redis")]
    pub(crate) fn hear(&self, change: &Change, hold: Option<Instant>) {
        let latest = Instant::now() + LONGEST_HOLD.max(self.options.settle_time);
        let hold = hold.map(|hold| hold.min(latest));

        self.update(|history| history.void_for_everyone(change, hold));
    }

    /// Notes that the server has answered a token, so that its refusal will be news.
    pub(crate) fn note_accepted(&self, token: &Token) {
        self.tokens.add(token.fingerprint());
    }

    fn void_and_announce(&self, change: Change, hold: Option<Instant>) {
        self.update(|history| {
            history.void_for_everyone(&change, hold);

            if let Some(announce) = self.announcer.get() {
                announce(change, hold);
            }
        });
    }

    /// The log is written after the lock is released, since its subscriber may use the cache.
    fn update(&self, update: impl FnOnce(&mut History)) {
        let mut history = self.history.write();
        let was_held_for = history.holds_all_for();

        update(&mut history);
        self.latest.store(history.latest(), SeqCst);

        let held_for = history.holds_all_for();
        drop(history);
        if was_held_for.is_zero() && !held_for.is_zero() && !self.options.ttl.is_zero() {
            tracing::warn!(
                ?held_for,
                "the cache is off for a while: writes whose outcome is unknown, here or on \
                 another instance, could have changed anything"
            );
        }
    }
}

#[cfg(all(test, feature = "redis"))]
mod tests {
    use super::*;
    use crate::options::YEAR;

    #[tokio::test(start_paused = true)]
    async fn another_instances_hold_has_a_limit() {
        let invalidator = Invalidator::new(Options {
            ttl: YEAR,
            capacity: 1,
            settle_time: Duration::ZERO,
        });

        invalidator.hear(&Change::Everything, Some(Instant::now() + YEAR));
        assert!(invalidator.is_holding_all());

        tokio::time::advance(LONGEST_HOLD).await;
        assert!(!invalidator.is_holding_all());
    }
}
