//! What the cache can learn, and what each piece of news voids for everyone.

use compact_str::CompactString;
use indexmap::IndexSet;
use sentinel_core::{Fingerprint, Token, Uuid, Visibility, WorkspaceId};

use super::write::Write;
use crate::key::Topic;

/// Another note for each resource would fill the history, so beyond this many their types are void.
const MOST_RESOURCES_BY_NAME: usize = 16;

pub(crate) enum Event<'a> {
    Write {
        resource_type: &'a str,
        id: Uuid,
        /// What it was meant to do.
        intent: Write,
        outcome: Outcome,
    },
    /// An answer that takes the place of all older ones on its topics.
    Seen(&'a Token, &'a [Sighting<'a>]),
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

/// One item of an answer.
pub(crate) struct Sighting<'a> {
    pub(crate) topic: Topic,
    /// The type of the topic, in full. It is empty for actions.
    pub(crate) resource_type: &'a str,
    /// Whether it contradicts an answer that was kept for the same token.
    pub(crate) contradicts: bool,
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
    },
    /// Every decision and list of a type.
    Type(CompactString),
    Actions(WorkspaceId),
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

/// The topics on which an answer contradicts what was kept.
pub(super) fn contradicted(token: &Token, sightings: &[Sighting<'_>]) -> Vec<Change> {
    let contradictions = || sightings.iter().filter(|seen| seen.contradicts);

    if contradictions().count() > MOST_RESOURCES_BY_NAME {
        let types = IndexSet::<_>::from_iter(contradictions().map(|seen| seen.resource_type));
        return Vec::from_iter(types.into_iter().map(|name| Change::Type(name.into())));
    }

    // We do not know what was done. This write can change any list that has the resource and any
    // of this workspace, and spares the other tenants.
    let write = Write::VisibilitySet {
        workspace: token.unverified_workspace(),
        visibility: Visibility::Workspace,
    };
    let change = |seen: &Sighting<'_>| match seen.topic {
        Topic::Resource(_, id) => Change::Resource {
            resource_type: seen.resource_type.into(),
            id,
            write,
        },
        Topic::List(..) => Change::Type(seen.resource_type.into()),
        Topic::Actions(workspace) => Change::Actions(workspace),
    };
    contradictions().map(change).collect()
}
