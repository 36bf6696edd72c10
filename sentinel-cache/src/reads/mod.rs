//! The three kinds of read: what each keeps, and when that still holds.
//!
//! Invariant: an answer is served, or shared with another caller, only while its read is *current*:
//! within the TTL and its token's life, with no change since the read started that bears on it.

mod actions;
mod decisions;
mod lists;

use std::{hash::Hash, sync::Arc};

use sentinel_core::{__private::Flights, Fingerprint, Result, Token, Uuid};

use crate::{
    change::{Change, Write},
    history::{ChangeHistory, ReadStart, Subject},
    key::{ActionsKey, ListKey},
    store::Store,
};
pub(crate) use decisions::DecisionKeys;

/// The answers that are kept, and the changes that may have voided them.
pub(crate) struct Answers {
    pub(crate) store: Store,
    pub(crate) history: Arc<ChangeHistory>,
}

/// The reads in flight, with one table for each kind.
#[derive(Default)]
pub(crate) struct InFlight {
    decisions: FlightsOf<DecisionKeys>,
    lists: FlightsOf<ListKey>,
    actions: FlightsOf<ActionsKey>,
}

type FlightsOf<R> = Flights<R, Result<<R as Read>::Answer>, ReadStart>;

/// A change that a fresh answer has shown, by contradicting a kept one. Other instances must hear.
pub(crate) enum Finding {
    Resource {
        /// Which item of the read showed it.
        place: usize,
        id: Uuid,
        write: Write,
    },
    /// The token's actions have changed.
    Token,
}

impl Finding {
    pub(crate) fn into_change(self, token: &Token, resource_types: &[&str]) -> Change {
        match self {
            Self::Resource { place, id, write } => Change::Resource {
                resource_type: resource_types[place].into(),
                id,
                write,
            },
            Self::Token => Change::Token(token.fingerprint()),
        }
    }
}

/// What one call to the backend asks.
pub(crate) trait Read: Clone + Eq + Hash + Send + Sync + 'static {
    type Answer: Clone + Send + Sync + 'static;

    fn flights(all: &InFlight) -> &FlightsOf<Self>;

    /// The kept answer, if it is current.
    fn look_up(&self, answers: &Answers, token: &Token) -> Option<Self::Answer>;

    /// Whether a read that started then is current, whatever its answer turns out to be.
    fn is_current(&self, answers: &Answers, token: &Token, start: ReadStart) -> bool;

    /// Keeps what is still of use in an answer.
    fn save(&self, answers: &Answers, answer: &Self::Answer, start: ReadStart);

    /// Voids what was asked before `now` and could contradict a fresh answer.
    ///
    /// For this token that is all that bears on the question. For others it is only what the answer
    /// shows to have changed.
    fn overrule(
        &self,
        answers: &Answers,
        token: &Token,
        answer: &Self::Answer,
        now: ReadStart,
    ) -> Vec<Finding>;
}

impl Answers {
    fn holds(&self, start: ReadStart, token: Fingerprint, subjects: &[Subject]) -> bool {
        !start.has_expired() && self.history.is_unchanged(start, token, subjects)
    }
}
