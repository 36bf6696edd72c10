//! Fetching what the cache lacks, and keeping it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use sentinel_core::{Result, Token};

use crate::{
    history::{ChangeHistory, ReadStart},
    reads::{Answers, Finding, InFlight, Read},
    stats::{CacheStats, Counters},
    store::Store,
};

pub(crate) struct ReadThrough {
    ttl: Duration,
    pub(crate) answers: Answers,
    pub(crate) counters: Counters,
    in_flight: InFlight,
}

impl ReadThrough {
    pub(crate) fn new(ttl: Duration, capacity: usize) -> Self {
        let answers = Answers {
            store: Store::new(capacity),
            history: Arc::new(ChangeHistory::new(capacity)),
        };

        Self {
            ttl,
            answers,
            counters: Counters::default(),
            in_flight: InFlight::default(),
        }
    }

    pub(crate) fn stats(&self) -> CacheStats {
        CacheStats {
            hits: self.counters.hits(),
            misses: self.counters.misses(),
            evictions: self.answers.store.evictions.all.load(Relaxed),
            early_evictions: self.answers.store.evictions.early.load(Relaxed),
            size: self.answers.store.size(),
        }
    }

    /// The answer, from a read in flight or else from `ask`, which must be lazy.
    pub(crate) async fn fetch<R: Read>(
        self: &Arc<Self>,
        token: &Token,
        read: R,
        ask: impl Future<Output = Result<R::Answer>> + Send + 'static,
    ) -> Result<R::Answer> {
        let start = self.answers.history.start(token, self.ttl);
        let cache = self.clone();
        let ask_and_save = cache.ask_and_save(token.clone(), read.clone(), start, ask);

        let may_join = |start| read.is_current(&self.answers, token, start);
        R::flights(&self.in_flight)
            .join_or_start(read.clone(), start, may_join, ask_and_save)
            .await
    }

    /// The answer from `ask`, which then takes the place of all that could contradict it.
    pub(crate) async fn fetch_fresh<R: Read>(
        &self,
        token: &Token,
        read: R,
        ask: impl Future<Output = Result<R::Answer>>,
    ) -> Result<(R::Answer, Vec<Finding>)> {
        let start = self.answers.history.start(token, self.ttl);
        let answer = ask.await?;

        // A read that started after this one may still have been answered before it, so all up to
        // now is overruled, and the answer is kept as of now. The order of these lines matters:
        // a write before `now` shows in `is_current`, and one after it voids what is saved.
        let mut now = start;
        now.moment = self.answers.history.now();
        let is_current = read.is_current(&self.answers, token, start);
        let findings = read.overrule(&self.answers, token, &answer, now);

        if is_current {
            read.save(&self.answers, &answer, now);
        }
        Ok((answer, findings))
    }

    async fn ask_and_save<R: Read>(
        self: Arc<Self>,
        token: Token,
        read: R,
        start: ReadStart,
        ask: impl Future<Output = Result<R::Answer>>,
    ) -> Result<R::Answer> {
        // On another thread, the same read may have landed since our caller looked.
        if let Some(answer) = read.look_up(&self.answers, &token) {
            return Ok(answer);
        }

        let answer = ask.await?;
        read.save(&self.answers, &answer, start);
        Ok(answer)
    }
}
