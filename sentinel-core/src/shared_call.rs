//! One call that several callers wait for. Support for the SDK's own crates, not public API.

use std::{
    future::poll_fn,
    sync::{Arc, Weak},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared, WeakShared},
};
use parking_lot::Mutex;

/// A call that any of its callers drives, so it goes on when one of them stalls or is cancelled.
/// It is dropped with its last caller, and needs no task.
#[derive(Debug)]
pub struct SharedCall<T> {
    call: Shared<BoxFuture<'static, T>>,
    /// `Shared` lets a caller go back to sleep while another thread is polling. If that poll
    /// swallowed a wake-up and its own caller then stalls, nobody polls again. So they take turns.
    turn: Arc<Mutex<()>>,
}

/// Lets more callers join a [`SharedCall`], without keeping it alive.
#[derive(Debug)]
pub struct Invitation<T> {
    call: Option<WeakShared<BoxFuture<'static, T>>>,
    turn: Weak<Mutex<()>>,
}

impl<T: Clone> SharedCall<T> {
    /// Wraps a call. It starts when a caller first waits for it.
    pub fn new(call: impl Future<Output = T> + Send + 'static) -> Self {
        Self {
            call: call.boxed().shared(),
            turn: Arc::default(),
        }
    }

    /// A way for others to join.
    pub fn invite(&self) -> Invitation<T> {
        Invitation {
            call: self.call.downgrade(),
            turn: Arc::downgrade(&self.turn),
        }
    }

    /// Drives the call to its end, and gives this caller's copy of the outcome.
    pub async fn outcome(mut self) -> T {
        poll_fn(|context| {
            let _turn = self.turn.lock();
            self.call.poll_unpin(context)
        })
        .await
    }
}

impl<T> Invitation<T> {
    /// Joins the call, unless all its callers have left.
    ///
    /// This never drops the call, so it is safe under a lock that the call's destructor takes.
    pub fn accept(&self) -> Option<SharedCall<T>> {
        let turn = self.turn.upgrade()?;
        Some(SharedCall {
            call: self.call.as_ref()?.upgrade()?,
            turn,
        })
    }
}
