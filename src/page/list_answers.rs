//! What a caller's list says about the rows of a page, so that they need no check.

use sentinel_core::{Accessible, Uuid};

pub(crate) struct ListAnswers {
    /// `None` if it was not asked for, since it is too long.
    list: Option<Accessible>,
    /// Whether every id that the list lacks is denied.
    is_complete: bool,
    /// Whether a user's own code is in the stack, whose `check` may deny a listed id.
    has_user_code: bool,
}

impl ListAnswers {
    /// From the list that was asked for with the largest limit, if any was.
    pub(crate) fn new(list: Option<Accessible>, has_user_code: bool) -> Self {
        // With a limit the server lists an admin's ids too, so an admin with none has none. From
        // a user's code, the same answer may mean "everything".
        let is_complete = |list: &Accessible| match has_user_code {
            true => decides_every_id(list),
            false => !list.may_be_truncated(),
        };

        Self {
            is_complete: list.as_ref().is_some_and(is_complete),
            list,
            has_user_code,
        }
    }

    /// Takes the list that was asked for with no limit. An admin's has no ids, and tells nothing.
    pub(super) fn take_whole_list(&mut self, list: Accessible) {
        if decides_every_id(&list) {
            self.list = Some(list);
            self.is_complete = true;
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The only ids that can be allowed, if those are known.
    pub(super) fn ids(&self) -> Option<&[Uuid]> {
        let list = self.list.as_ref().filter(|_| self.is_complete)?;
        Some(list.resource_ids())
    }

    /// Whether any row can need a check.
    pub(super) fn needs_checks(&self) -> bool {
        !self.is_complete || self.has_user_code
    }

    /// What `can` would answer, or `None` if it must be asked.
    pub(super) fn decision(&self, id: Uuid) -> Option<bool> {
        match self.list.as_ref()?.decision(id) {
            Some(true) if self.has_user_code => None,
            decision => decision,
        }
    }
}

/// A new id stands for all those that the list lacks.
fn decides_every_id(list: &Accessible) -> bool {
    list.decision(Uuid::new_v4()).is_some()
}
