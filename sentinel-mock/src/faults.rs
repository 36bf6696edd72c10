//! Making calls fail or wait.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use sentinel_core::{Error, Result};
use tokio::{sync::watch, time::sleep};

use crate::calls::Operation;

/// What goes wrong with a call. The variants that name the reply act after the call took effect.
///
/// ```
/// # use sentinel_core::*; use sentinel_mock::*;
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// # let mock = MockBackend::new();
/// # let token = mock.workspace("acme").member("Viewer", Role::Viewer).token();
/// mock.on_next_call(Fault::Fail(Error::from_status(503, "down for maintenance")));
/// assert!(mock.can(&token, "document", Uuid::new_v4(), Action::View).await.is_err());
/// assert!(mock.can(&token, "document", Uuid::new_v4(), Action::View).await.is_ok());
/// # }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fault {
    /// The call fails and has no effect.
    Fail(Error),
    /// The call takes effect, but its caller gets this error.
    FailReply(Error),
    /// The call waits this long on tokio's clock, and then takes effect.
    Delay(Duration),
    /// The call takes effect, and its reply waits this long on tokio's clock.
    DelayReply(Duration),
    /// The call waits until the gate opens, and then takes effect.
    Hold(Gate),
    /// The call takes effect, and its reply waits until the gate opens.
    HoldReply(Gate),
}

impl Fault {
    pub(crate) async fn around<T>(self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        match &self {
            Self::Fail(error) => return Err(error.clone()),
            Self::Delay(delay) => sleep(*delay).await,
            Self::Hold(gate) => gate.pass().await,
            _ => {}
        }

        let reply = call();

        match self {
            Self::FailReply(error) => return Err(error),
            Self::DelayReply(delay) => sleep(delay).await,
            Self::HoldReply(gate) => gate.pass().await,
            _ => {}
        }
        reply
    }
}

/// Holds calls until the test opens it, to fix the order of events without a sleep.
#[derive(Clone, Debug, Default)]
pub struct Gate(watch::Sender<GateState>);

// The sender loses these if any crate turns on tokio's feature `parking_lot`, as actix-web does.
impl std::panic::UnwindSafe for Gate {}
impl std::panic::RefUnwindSafe for Gate {}

#[derive(Debug, Default)]
struct GateState {
    arrivals: usize,
    is_open: bool,
}

impl Gate {
    /// A closed gate.
    pub fn new() -> Self {
        Self::default()
    }

    /// Waits until `calls` calls in all have reached the gate.
    pub async fn reached_by(&self, calls: usize) {
        self.until(|gate| gate.arrivals >= calls).await;
    }

    /// Lets the waiting calls through, and all later ones.
    pub fn open(&self) {
        self.0.send_modify(|gate| gate.is_open = true);
    }

    async fn pass(&self) {
        self.0.send_modify(|gate| gate.arrivals += 1);
        self.until(|gate| gate.is_open).await;
    }

    async fn until(&self, condition: impl FnMut(&GateState) -> bool) {
        // This fails only when every sender is gone, and `self` is one.
        let _ = self.0.subscribe().wait_for(condition).await;
    }
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) next: VecDeque<Fault>,
    pub(crate) next_of: HashMap<Operation, VecDeque<Fault>>,
    pub(crate) every: HashMap<Operation, Fault>,
}

impl Faults {
    pub(crate) fn take(&mut self, operation: Operation) -> Option<Fault> {
        let own = self
            .next_of
            .get_mut(&operation)
            .and_then(VecDeque::pop_front);
        let next = own.or_else(|| self.next.pop_front());
        next.or_else(|| self.every.get(&operation).cloned())
    }
}
