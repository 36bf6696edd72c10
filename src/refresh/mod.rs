//! A value that is refreshed early, by one fetch for all callers, and kept through an outage.
//!
//! | From | A caller |
//! | --- | --- |
//! | The fetch | Gets the value |
//! | `refresh_at` | Starts a fetch, and goes on with the value |
//! | `stale_at` | Waits briefly for that fetch, unless one has just failed |
//! | `expires_at` | Does not get the value |
//!
//! Invariant: of the fetches that succeeded, the one that asked last gave the value. So neither a
//! failure nor a slow reply replaces it.

#![cfg_attr(
    not(feature = "verify"),
    expect(dead_code, reason = "some of it only the verifier needs")
)]

mod tasks;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use sentinel_core::{Error, Result};
use tokio::time::Instant;

pub(crate) use tasks::{SharedTasks, TaskId, Waiter};

/// How long a fetch may hold up callers who have a stale value to go on with.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(2);

/// Its methods take a function that makes the fetch. They call it under the lock, so it must be lazy.
pub(crate) struct Refreshing<T>(Arc<Mutex<State<T>>>);

#[derive(Clone, Copy, Default)]
pub(crate) struct RefreshPolicy {
    /// How long the caller that starts an early refresh waits for it. The others do not wait.
    pub(crate) starter_wait: Duration,
    /// For this long after an early refresh has begun, no other runtime starts one.
    pub(crate) pause_after_start: Duration,
    /// For this long after a failure, no refresh starts.
    pub(crate) pause_after_failure: Duration,
    /// For this long after a failure, a stale value makes nobody wait.
    pub(crate) outage_memory: Duration,
}

/// What a fetch gives: a value, and the times of the table above.
pub(crate) struct FetchedValue<T> {
    pub(crate) value: T,
    pub(crate) refresh_at: Instant,
    pub(crate) stale_at: Instant,
    /// `None` if it serves through an outage of any length.
    pub(crate) expires_at: Option<Instant>,
    /// For this long no refresh starts. It begins under the lock that stores the value, so a caller
    /// whom it holds back has the new value.
    pub(crate) pause: Duration,
}

pub(crate) trait Fetch<T>:
    Future<Output = Result<FetchedValue<T>>> + Send + 'static
{
}
impl<T, F: Future<Output = Result<FetchedValue<T>>> + Send + 'static> Fetch<T> for F {}

struct State<T> {
    policy: RefreshPolicy,
    /// It stays after it has expired, for `on_replace`.
    kept: Option<FetchedValue<T>>,
    /// Why and when the last fetch failed, if it did.
    failure: Option<(Error, Instant)>,
    /// No refresh starts before this. It never moves back.
    paused_until: Instant,
    /// At most one for each runtime. None asked before the fetch that gave `kept`.
    fetches: SharedTasks<Option<Turn>, T>,
    last_turn: Turn,
    on_replace: Option<Box<Observer<T>>>,
}

/// A fetch that asks later has a greater one. It has none until its task first runs, which on an idle
/// runtime can be long after it was spawned.
type Turn = u64;

type Observer<T> = dyn Fn(&T, &T) + Send;

impl<T: Clone + Send + Sync + 'static> Refreshing<T> {
    pub(crate) fn new(policy: RefreshPolicy, first: Option<FetchedValue<T>>) -> Self {
        Self(Arc::new(Mutex::new(State {
            policy,
            kept: first,
            failure: None,
            paused_until: Instant::now(),
            fetches: SharedTasks::new(),
            last_turn: 0,
            on_replace: None,
        })))
    }

    /// Shows `observer` each old value with the new one, before any caller can get the new one.
    pub(crate) fn on_replace(self, observer: impl Fn(&T, &T) + Send + 'static) -> Self {
        self.0.lock().on_replace = Some(Box::new(observer));
        self
    }

    /// The value, unless it has expired. It neither fetches nor waits.
    pub(crate) fn peek(&self) -> Option<T> {
        Some(self.0.lock().usable(Instant::now())?.value.clone())
    }

    /// Like `peek`, and refreshes a value that is due. It waits at most [`MAX_WAIT`].
    pub(crate) async fn wait_briefly_if_due<F: Fetch<T>>(
        &self,
        fetch: impl Fn() -> F,
    ) -> Option<T> {
        let (waiter, limit) = {
            let mut state = self.0.lock();
            let now = Instant::now();

            let kept = state.usable(now)?;
            if now < kept.refresh_at || now < state.paused_until {
                return Some(kept.value.clone());
            }

            let must_wait = now >= kept.stale_at && !state.has_just_failed();
            let waiter = self.join_or_start(&mut state, fetch);
            match (must_wait, waiter.is_starter()) {
                (true, _) => (waiter, MAX_WAIT),
                (false, true) => {
                    let policy = state.policy;
                    state.pause(policy.pause_after_start);
                    (waiter, policy.starter_wait)
                }
                (false, false) => (waiter, Duration::ZERO),
            }
        };

        waiter.wait_at_most(limit).await;
        self.peek()
    }

    /// Like `wait_briefly_if_due`. With no value to give, it waits for a fetch, even during a pause.
    pub(crate) async fn wait_for_value<F: Fetch<T>>(&self, fetch: impl Fn() -> F) -> Result<T> {
        if let Some(value) = self.wait_briefly_if_due(&fetch).await {
            return Ok(value);
        }

        let waiter = {
            let mut state = self.0.lock();
            // On another thread, a fetch may have ended since we looked.
            if let Some(kept) = state.usable(Instant::now()) {
                return Ok(kept.value.clone());
            }
            self.join_or_start(&mut state, fetch)
        };
        waiter.result().await
    }

    /// Fetches, however fresh the value is. During a pause it only joins a fetch that is running.
    pub(crate) fn start_refresh<F: Fetch<T>>(&self, fetch: impl Fn() -> F) -> Option<Waiter<T>> {
        let mut state = self.0.lock();

        if Instant::now() < state.paused_until {
            return state.fetches.join(|_| true);
        }
        Some(self.join_or_start(&mut state, fetch))
    }

    /// Why the last fetch failed, if it did.
    pub(crate) fn failure(&self) -> Option<Error> {
        Some(self.0.lock().failure.as_ref()?.0.clone())
    }

    /// Forgets the value, unless another has already taken the place of the bad one.
    pub(crate) fn forget_if(&self, is_bad: impl FnOnce(&T) -> bool) {
        self.0.lock().kept.take_if(|kept| is_bad(&kept.value));
    }

    /// Forgets the value, and any that is on its way.
    pub(crate) fn clear(&self) {
        let mut state = self.0.lock();

        state.kept = None;
        state.fetches.discard(|_| true);
    }

    fn join_or_start<F: Fetch<T>>(&self, state: &mut State<T>, fetch: impl Fn() -> F) -> Waiter<T> {
        if let Some(waiter) = state.fetches.join(|_| true) {
            return waiter;
        }

        let shared = self.0.clone();
        let fetching = fetch();
        state.fetches.start(None, |id| async move {
            let turn = shared.lock().take_turn(id);
            let reply = fetching.await;
            shared.lock().store(id, turn, reply)
        })
    }
}

impl<T: Clone + Send + Sync + 'static> State<T> {
    fn usable(&self, now: Instant) -> Option<&FetchedValue<T>> {
        let kept = self.kept.as_ref();
        kept.filter(|kept| kept.expires_at.is_none_or(|end| now < end))
    }

    fn has_just_failed(&self) -> bool {
        let failure = self.failure.as_ref();
        failure.is_some_and(|(_, at)| at.elapsed() < self.policy.outage_memory)
    }

    fn pause(&mut self, time: Duration) {
        self.paused_until = self.paused_until.max(Instant::now() + time);
    }

    fn take_turn(&mut self, id: TaskId) -> Turn {
        self.last_turn += 1;
        self.fetches.relabel(id, Some(self.last_turn));
        self.last_turn
    }

    /// Gives the result for those who wait for this fetch.
    fn store(&mut self, id: TaskId, turn: Turn, reply: Result<FetchedValue<T>>) -> Result<T> {
        if let Ok(new) = &reply {
            self.pause(new.pause);
        }
        if !self.fetches.finish(id) {
            return reply.map(|late| late.value);
        }

        let new = reply.inspect_err(|error| {
            self.failure = Some((error.clone(), Instant::now()));
            self.pause(self.policy.pause_after_failure);
        })?;

        // What an earlier fetch on another runtime may yet bring is older than this.
        let asked_earlier = |other: &Option<Turn>| other.is_some_and(|other| other < turn);
        self.fetches.discard(asked_earlier);
        self.failure = None;

        if let (Some(observer), Some(old)) = (&self.on_replace, &self.kept) {
            observer(&old.value, &new.value);
        }
        Ok(self.kept.insert(new).value.clone())
    }
}
