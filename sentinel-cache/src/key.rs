//! The questions that are cached, and their answers. Keys hold every field whole, so they cannot
//! collide.

use std::sync::Arc;

use compact_str::CompactString;
use sentinel_core::{
    Accessible, Action, Fingerprint, PermissionCheck, Result, Token, Uuid, WorkspaceId, validate,
};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) token: Fingerprint,
    pub(crate) question: Question,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Question {
    /// `can`, or one item of a `check`.
    Can {
        /// `None` is the backend's own scope, as it nearly always is. A thin pointer keeps keys
        /// small.
        service: Option<Arc<String>>,
        kind: CompactString,
        id: Uuid,
        action: Action,
    },
    Accessible {
        kind: CompactString,
        action: Action,
        workspace: WorkspaceId,
        limit: Option<u32>,
    },
    CheckAction {
        action: CompactString,
        workspace: WorkspaceId,
    },
    UserActions {
        workspace: WorkspaceId,
    },
}

#[derive(Clone)]
pub(crate) enum Answer {
    Decision(bool),
    Resources(Accessible),
    Actions(Arc<[String]>),
}

impl Key {
    pub(crate) fn new(token: &Token, question: Question) -> Self {
        Self {
            token: token.fingerprint(),
            question,
        }
    }

    pub(crate) fn of_check(token: &Token, check: &PermissionCheck) -> Self {
        let question = Question::Can {
            service: check.service_name.clone().map(Arc::new),
            kind: check.resource_type.as_str().into(),
            id: check.resource_id,
            action: check.action,
        };
        Self::new(token, question)
    }

    /// Whether the answer is a list, and not a decision.
    pub(crate) fn is_for_a_list(&self) -> bool {
        matches!(
            self.question,
            Question::Accessible { .. } | Question::UserActions { .. }
        )
    }
}

impl Question {
    /// Only a miss needs this, since an invalid question never got an answer.
    pub(crate) fn validate(&self) -> Result<()> {
        match self {
            Self::Can { kind, .. } => validate::resource_type(kind),
            Self::Accessible { kind, limit, .. } => {
                validate::resource_type(kind)?;
                validate::list_limit(*limit)
            }
            Self::CheckAction { action, .. } => validate::action_name(action),
            Self::UserActions { .. } => Ok(()),
        }
    }
}

const WRONG_KIND: &str = "a question only ever gets its own kind of answer";

impl Answer {
    pub(crate) fn decision(&self) -> bool {
        match self {
            Self::Decision(allowed) => *allowed,
            _ => unreachable!("{WRONG_KIND}"),
        }
    }

    pub(crate) fn resources(self) -> Accessible {
        match self {
            Self::Resources(list) => list,
            _ => unreachable!("{WRONG_KIND}"),
        }
    }

    pub(crate) fn actions(self) -> Vec<String> {
        match self {
            Self::Actions(actions) => actions.to_vec(),
            _ => unreachable!("{WRONG_KIND}"),
        }
    }

    /// How much of the capacity it takes: 1, and 1 more for each thing that it lists.
    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Decision(_) => 1,
            Self::Resources(list) => 1 + list.resource_ids().len(),
            Self::Actions(actions) => 1 + actions.len(),
        }
    }
}
