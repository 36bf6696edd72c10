//! Requests that several callers wait for. Each is a task, so that callers who hang up can neither
//! end it nor start it over.
//!
//! Invariant: the list is under the same lock as what its tasks fetch, and a task stores its result
//! only if it can take itself off the list. So a caller finds the result or the task, and never
//! causes a second request. And a task that was discarded changes nothing.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use sentinel_core::{__private::SpanScope, Error, Result};
use tokio::{
    runtime::{self, Handle},
    sync::watch,
    task::yield_now,
    time::{Instant, timeout_at},
};
use tracing::Span;

/// The tasks whose results are still wanted. Each has a label `L`, and ends in a `T`.
pub(crate) struct SharedTasks<L, T> {
    listed: Vec<Task<L, T>>,
    last_id: TaskId,
}

pub(crate) type TaskId = u64;

struct Task<L, T> {
    id: TaskId,
    label: L,
    /// Only its callers join: see "State for each runtime" in docs/architecture.md.
    runtime: runtime::Id,
    /// When a caller first waited for it with a limit. In a program that is not async, it may not
    /// have run at all before that.
    first_wait: Arc<OnceLock<Instant>>,
    /// It closes when the task ends, also by a panic or with its runtime.
    result: watch::Receiver<Option<Result<T>>>,
}

/// One caller's hold on a task.
pub(crate) struct Waiter<T> {
    first_wait: Arc<OnceLock<Instant>>,
    result: watch::Receiver<Option<Result<T>>>,
    /// Set for the caller that started the task, which is in that caller's span until this is dropped.
    span: Option<SpanScope>,
}

impl<L, T: Clone + Send + Sync + 'static> SharedTasks<L, T> {
    pub(crate) fn new() -> Self {
        Self {
            listed: Vec::new(),
            last_id: 0,
        }
    }

    /// Joins the task with such a label, if this runtime has one.
    pub(crate) fn join(&mut self, is_wanted: impl Fn(&L) -> bool) -> Option<Waiter<T>> {
        self.listed.retain(|task| task.result.has_changed().is_ok());

        let runtime = Handle::current().id();
        let is_ours = |task: &&Task<L, T>| task.runtime == runtime && is_wanted(&task.label);

        self.listed.iter().find(is_ours).map(|task| Waiter {
            first_wait: task.first_wait.clone(),
            result: task.result.clone(),
            span: None,
        })
    }

    /// Starts a task, which must call [`finish`](Self::finish) with its id.
    pub(crate) fn start<F>(&mut self, label: L, work: impl FnOnce(TaskId) -> F) -> Waiter<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (sender, result) = watch::channel(None);
        let first_wait = Arc::new(OnceLock::new());

        self.last_id += 1;
        self.listed.push(Task {
            id: self.last_id,
            label,
            runtime: Handle::current().id(),
            first_wait: first_wait.clone(),
            result: result.clone(),
        });

        let span = SpanScope::new(Span::current());
        let work = span.instrument(Box::pin(work(self.last_id)));
        tokio::spawn(async move { sender.send(Some(work.await)).is_ok() });

        Waiter {
            first_wait,
            result,
            span: Some(span),
        }
    }

    pub(crate) fn relabel(&mut self, id: TaskId, label: L) {
        if let Some(task) = self.listed.iter_mut().find(|task| task.id == id) {
            task.label = label;
        }
    }

    /// Takes a task off the list. `false` if it was discarded.
    pub(crate) fn finish(&mut self, id: TaskId) -> bool {
        self.listed.extract_if(.., |task| task.id == id).count() > 0
    }

    /// Such tasks go on for those who wait already, but nobody else joins them.
    pub(crate) fn discard(&mut self, is_meant: impl Fn(&L) -> bool) {
        self.listed.retain(|task| !is_meant(&task.label));
    }
}

impl<T: Clone> Waiter<T> {
    pub(crate) fn is_starter(&self) -> bool {
        self.span.is_some()
    }

    pub(crate) async fn result(mut self) -> Result<T> {
        _ = self.result.changed().await;

        let dropped = || Error::transport("a task has panicked or was shut down", "it was dropped");
        let result = self.result.borrow().clone();
        result.unwrap_or_else(|| Err(dropped()))
    }

    /// Waits until the task has ended, or callers have waited this long for it.
    pub(crate) async fn wait_at_most(self, limit: Duration) {
        if limit.is_zero() {
            return;
        }
        let deadline = *self.first_wait.get_or_init(Instant::now) + limit;

        if Instant::now() < deadline {
            _ = timeout_at(deadline, self.result()).await;
        } else {
            // A runtime that runs only during calls must still bring the task to its end.
            yield_now().await;
        }
    }
}
