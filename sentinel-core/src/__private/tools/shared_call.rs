//! One call that several callers wait for.
//!
//! Invariant: the call goes on for as long as any of its callers polls, and is dropped with the
//! last of them. It needs no task.

use std::{
    future::poll_fn,
    sync::{Arc, Weak},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared, WeakShared},
};
use parking_lot::Mutex;
use tracing::Span;

use super::SpanScope;

/// One caller's handle on the call.
#[derive(Debug)]
pub struct SharedCall<T> {
    call: Shared<BoxFuture<'static, T>>,
    /// Makes callers poll one at a time. Without it, `Shared` sends a caller back to sleep while
    /// another thread is polling, and if that other caller then stalls, nobody polls again.
    polling: Arc<Mutex<()>>,
}

/// Lets more callers join a [`SharedCall`], without keeping it alive.
#[derive(Debug)]
pub struct WeakCall<T> {
    call: Option<WeakShared<BoxFuture<'static, T>>>,
    polling: Weak<Mutex<()>>,
}

impl<T: Clone> SharedCall<T> {
    /// Wraps a call. It starts when a caller first waits for it.
    pub fn new(call: impl Future<Output = T> + Send + 'static) -> Self {
        Self {
            call: call.boxed().shared(),
            polling: Arc::default(),
        }
    }

    /// A way for others to join.
    pub fn downgrade(&self) -> WeakCall<T> {
        WeakCall {
            call: self.call.downgrade(),
            polling: Arc::downgrade(&self.polling),
        }
    }

    /// Drives the call to its end, and gives this caller's copy of the outcome.
    ///
    /// Spans that the call opens while this caller polls it end when this caller leaves.
    pub async fn outcome(mut self) -> T {
        let scope = SpanScope::new(Span::current());
        let driving = poll_fn(|context| {
            let _polling = self.polling.lock();
            self.call.poll_unpin(context)
        });

        scope.instrument(driving).await
    }
}

impl<T> WeakCall<T> {
    /// Joins the call, unless all its callers have left.
    ///
    /// This never drops the call, so it is safe under a lock that the call's destructor takes.
    pub fn upgrade(&self) -> Option<SharedCall<T>> {
        let polling = self.polling.upgrade()?;
        let call = self.call.as_ref()?.upgrade()?;

        Some(SharedCall { call, polling })
    }
}
