//! The five reads that are cached: looking for an answer, fetching it once for all who ask, and
//! keeping it. A read decides nothing about what is void. It only says which lists a fresh answer
//! agrees with.
//!
//! Input is validated only on a miss, since an invalid question never got an answer.

mod actions;
mod decisions;
mod lists;

use std::{hash::Hash, sync::Arc};

use sentinel_core::{PermissionBackend, Result, Token};

use crate::{
    backend::{CachedBackend, FlightsOf, InFlight},
    cache::Cache,
    invalidation::Sealed,
    kept::{KeptList, Stamp},
    key::Topic,
};

/// What one call to the backend asks.
trait Read: Clone + Eq + Hash + Send + Sync + 'static {
    type Answer: Clone + Send + Sync + 'static;

    fn flights(all: &InFlight) -> &FlightsOf<Self, Self::Answer>;

    /// One for each item.
    fn topics(&self) -> impl Iterator<Item = Topic>;

    /// The kept answer, if it is current.
    fn look_up(&self, cache: &Cache, token: &Token) -> Option<Self::Answer>;

    /// Keeps what is still of use in an answer.
    fn save(&self, cache: &Cache, token: &Token, answer: &Self::Answer, stamp: Stamp);

    /// The token's lists that say nothing about its topics but what a fresh answer says too.
    fn agreeing_lists(&self, _: &Cache, _fresh: &Self::Answer) -> Vec<Sealed<Arc<KeptList>>> {
        Vec::new()
    }
}

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    /// What `find` finds, if the cache may be used. It counts as a hit or a miss.
    fn look_up<T>(
        &self,
        token: &Token,
        find: impl FnOnce(&Cache) -> Option<T>,
    ) -> Result<Option<T>> {
        let cache = &*self.shared.cache;
        cache.require_open()?;
        if !cache.is_usable() {
            return Ok(None);
        }

        let found = if token.is_fresh() { None } else { find(cache) };
        cache.counters.count(found.is_some());
        Ok(found)
    }

    /// Gets an answer that the cache lacks. `ask` is given copies of its own, since other callers
    /// may still wait for it when this one has gone.
    async fn fetch<R, F>(
        &self,
        token: &Token,
        read: R,
        ask: impl FnOnce(Self, Token) -> F,
    ) -> Result<R::Answer>
    where
        R: Read,
        F: Future<Output = Result<R::Answer>> + Send + 'static,
    {
        let cache = &self.shared.cache;
        let ask = ask(self.clone(), token.clone());

        // This holds while Redis is away too, since the cache may be back before the answer is.
        if token.is_fresh() && !cache.invalidator.options.ttl.is_zero() {
            return fetch_fresh(cache, token, read, ask).await;
        }
        if !cache.is_usable() {
            return cache.pass(Some(token), ask).await;
        }

        let stamp = cache.invalidator.stamp(token);
        let flight = ask_and_save(cache.clone(), token.clone(), read.clone(), stamp, ask);

        let is_current = |stamp, topic| cache.invalidator.is_current(token, stamp, topic);
        let may_join = |stamp| read.topics().all(|topic| is_current(stamp, topic));
        R::flights(&self.shared.in_flight)
            .join_or_start(read.clone(), stamp, may_join, flight)
            .await
    }
}

/// A fresh answer is not kept, since a denial that overlaps it may be the later word.
async fn fetch_fresh<R: Read>(
    cache: &Cache,
    token: &Token,
    read: R,
    ask: impl Future<Output = Result<R::Answer>>,
) -> Result<R::Answer> {
    let answer = cache.pass(Some(token), ask).await?;
    cache.invalidator.note_accepted(token);

    let topics = Vec::from_iter(read.topics());
    let agreeing = read.agreeing_lists(cache, &answer);
    cache.invalidator.record_fresh(token, &topics, agreeing);
    Ok(answer)
}

async fn ask_and_save<R: Read>(
    cache: Arc<Cache>,
    token: Token,
    read: R,
    stamp: Stamp,
    ask: impl Future<Output = Result<R::Answer>>,
) -> Result<R::Answer> {
    // On another thread, the same read may have landed since our caller looked.
    if let Some(answer) = read.look_up(&cache, &token) {
        return Ok(answer);
    }

    let answer = cache.pass(Some(&token), ask).await?;
    cache.invalidator.note_accepted(&token);

    read.save(&cache, &token, &answer, stamp);
    Ok(answer)
}
