//! Fetching what the cache lacks, and keeping it.

use std::{sync::Arc, time::Duration};

use sentinel_core::{Error, Result, Token, clock::wall_time};
use tokio::time::Instant;

use crate::{
    change::Change,
    history::ChangeHistory,
    reads::{Answers, InFlight, Read},
    stats::{CacheStats, Counters},
    store::{ReadStart, Store},
};

pub(crate) struct ReadThrough {
    ttl: Duration,
    pub(crate) answers: Answers,
    pub(crate) counters: Counters,
    in_flight: InFlight,
}

impl ReadThrough {
    pub(crate) fn new(ttl: Duration, capacity: usize) -> Result<Self> {
        let answers = Answers {
            store: Store::new(capacity)?,
            history: Arc::new(ChangeHistory::new()),
        };

        Ok(Self {
            ttl,
            answers,
            counters: Counters::default(),
            in_flight: InFlight::default(),
        })
    }

    pub(crate) fn stats(&self) -> CacheStats {
        CacheStats {
            hits: self.counters.hits(),
            misses: self.counters.misses(),
            evictions: self.answers.store.evictions(),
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
        let start = self.start(token);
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
    ) -> Result<R::Answer> {
        let start = self.start(token);
        let answer = ask
            .await
            .inspect_err(|error| self.note_error(token, error))?;

        // A read that started after this one may still have been answered before it, so all up to
        // now is overruled, and the answer is kept as of now. The order of these lines matters:
        // a write before `now` shows in `is_current`, and one after it voids what is saved.
        let now = self.answers.history.now();
        let is_current = read.is_current(&self.answers, token, start);
        read.overrule(&self.answers, token, &answer, now);

        if is_current {
            let as_of_now = ReadStart {
                moment: now,
                ..start
            };
            read.save(&self.answers, &answer, as_of_now);
        }
        Ok(answer)
    }

    /// Stops serving a token that the server refused.
    pub(crate) fn note_error(&self, token: &Token, error: &Error) {
        if matches!(error, Error::TokenRefused { .. }) {
            let change = Change::Token(token.fingerprint());
            self.answers.history.record(&change, None);
        }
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

        let answer = ask
            .await
            .inspect_err(|error| self.note_error(&token, error))?;
        read.save(&self.answers, &answer, start);
        Ok(answer)
    }

    fn start(&self, token: &Token) -> ReadStart {
        let now = Instant::now();
        let time_left = match token.expires_at() {
            Some(exp) => exp.duration_since(wall_time(now)).unwrap_or_default(),
            None => Duration::MAX,
        };

        ReadStart {
            moment: self.answers.history.now(),
            expires: now + self.ttl.min(time_left),
        }
    }
}
