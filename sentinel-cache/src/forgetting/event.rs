//! What the cache can learn, and what each piece of news voids for everyone.

use compact_str::CompactString;
use sentinel_core::{Fingerprint, Token, Uuid, WorkspaceId};

use super::write::Write;
use crate::key::Topic;

pub(crate) enum Event<'a> {
    Write {
        resource_type: &'a str,
        id: Uuid,
        /// What it was meant to do.
        intent: Write,
        outcome: Outcome,
        /// The only workspace whose lists it can change, if that is known.
        lists_in: Option<WorkspaceId>,
    },
    /// An answer that takes the place of its user's older ones on these topics.
    Seen(&'a Token, &'a [Topic]),
    TokenEnded(&'a Token, Ending),
    Everything,
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// It was applied. A reply may tell more than the intent did.
    Done(Write),
    /// It was refused or never sent.
    Failed {
        /// The server found nothing to change, so somebody may have removed it, unknown to us.
        is_missing: bool,
        /// False if the error may be a decorator's, which can fail after the write was applied.
        is_certain: bool,
    },
    /// The server may apply it at any time.
    Unknown,
}

#[derive(Clone, Copy)]
pub(crate) enum Ending {
    /// The application says so.
    Logout,
    /// The server says so.
    Refusal,
}

/// What is void for everyone. Instances tell each other of these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Resource {
        resource_type: CompactString,
        id: Uuid,
        write: Write,
        /// The only workspace whose lists are void, if that is known.
        lists_in: Option<WorkspaceId>,
    },
    Token(Fingerprint),
    Everything,
}

impl Outcome {
    /// What a write with this outcome may have done.
    pub(super) fn effects(self, intent: Write) -> impl Iterator<Item = Write> {
        let effects = match self {
            Self::Done(write) => [Some(write), None],
            Self::Unknown => [Some(intent), None],
            Self::Failed {
                is_missing,
                is_certain,
            } => [
                (!is_certain).then_some(intent),
                is_missing.then_some(Write::Refused),
            ],
        };
        effects.into_iter().flatten()
    }
}
