//! `accessible`.
//!
//! A kept list has two uses. It answers `accessible` again, until a write may have changed it. And
//! it proves each id in it, until that one resource is written to, which `decisions` makes use of.

use sentinel_core::{Accessible, Token, Uuid, WorkspaceId};

use super::{Answers, FlightsOf, InFlight, Read};
use crate::{
    change::{Reader, can_change},
    history::{Moment, Subject, Whose},
    key::{ListFamily, ListKey},
    store::{KeptList, ReadStart},
};

impl Read for ListKey {
    type Answer = Accessible;

    fn flights(all: &InFlight) -> &FlightsOf<Self> {
        &all.lists
    }

    fn look_up(&self, answers: &Answers, token: &Token) -> Option<Accessible> {
        let family = answers.store.lists(&self.family);
        let kept = family
            .iter()
            .find(|kept| kept.workspace == self.workspace && kept.limit == self.limit)?;

        let is_current = self.family.is_current(answers, token, kept);
        is_current.then(|| kept.list.clone())
    }

    fn is_current(&self, answers: &Answers, token: &Token, start: ReadStart) -> bool {
        self.family
            .holds(answers, token, self.workspace, None, start)
    }

    /// A list that is already out of date is kept too, since it still proves most of its ids.
    fn save(&self, answers: &Answers, list: &Accessible, start: ReadStart) {
        if answers.holds(start, self.family.token, &[]) {
            answers.store.save_list(self, list.clone(), start);
        }
    }

    fn overrule(&self, answers: &Answers, token: &Token, fresh: &Accessible, now: Moment) {
        let resource_type = &self.family.resource_type;
        let void = |whose, subject| answers.history.void_before(now, whose, subject);

        let kept_lists = self.family.current_lists(answers, token);
        let changed = Vec::from_iter(kept_lists.iter().flat_map(|kept| differences(kept, fresh)));

        for &id in &changed {
            void(Whose::Everyone, Subject::Resource(resource_type, id));
        }
        if !changed.is_empty() {
            void(Whose::Everyone, Subject::Lists(resource_type));
        }

        void(
            Whose::Token(self.family.token),
            Subject::Resources(resource_type),
        );
        void(
            Whose::Token(self.family.token),
            Subject::Lists(resource_type),
        );
    }
}

impl ListFamily {
    /// The lists that `accessible` would still serve.
    pub(super) fn current_lists(&self, answers: &Answers, token: &Token) -> Vec<Accessible> {
        let family = answers.store.lists(self);
        let current = family
            .iter()
            .filter(|kept| self.is_current(answers, token, kept));

        current.map(|kept| kept.list.clone()).collect()
    }

    fn is_current(&self, answers: &Answers, token: &Token, kept: &KeptList) -> bool {
        self.holds(answers, token, kept.workspace, Some(&kept.list), kept.start)
    }

    fn holds(
        &self,
        answers: &Answers,
        token: &Token,
        workspace: WorkspaceId,
        list: Option<&Accessible>,
        start: ReadStart,
    ) -> bool {
        // The token's claims are read only if there has been a write.
        let can_change = |write, id| can_change(write, id, Reader::new(token, workspace), list);

        let history = &answers.history;
        !start.has_expired()
            && history.is_list_unchanged(start.moment, self.token, &self.resource_type, can_change)
    }
}

/// The ids that one list allows and the other denies.
fn differences<'a>(one: &'a Accessible, other: &'a Accessible) -> impl Iterator<Item = Uuid> {
    let only_in = |list: &'a Accessible, not_in: &'a Accessible| {
        let ids = list.resource_ids().iter().copied();
        ids.filter(move |&id| not_in.decision(id) == Some(false))
    };
    only_in(one, other).chain(only_in(other, one))
}
