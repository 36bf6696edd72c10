//! `accessible`.
//!
//! A kept list has two uses. It answers `accessible` again, until a write may have changed it. And
//! it proves each id in it, until that one resource is written to, which `decisions` makes use of.

use sentinel_core::{Accessible, Token, Uuid};

use super::{Answers, Finding, FlightsOf, InFlight, Read};
use crate::{
    change::{Reader, Write, can_change},
    history::{ReadStart, Subject, Whose},
    key::{ListFamily, ListKey},
    store::KeptList,
};

impl Read for ListKey {
    type Answer = Accessible;

    fn flights(all: &InFlight) -> &FlightsOf<Self> {
        &all.lists
    }

    fn look_up(&self, answers: &Answers, token: &Token) -> Option<Accessible> {
        let family = answers.store.lists(&self.family)?;
        let kept = family
            .iter()
            .find(|kept| self.family.key_of(kept) == *self)?;

        // Copying the ids first brings them into the processor's cache, for the searches of `holds`.
        let list = kept.to_accessible();
        self.holds(answers, token, Some(kept), kept.start)
            .then_some(list)
    }

    fn is_current(&self, answers: &Answers, token: &Token, start: ReadStart) -> bool {
        self.holds(answers, token, None, start) && self.is_wanted(answers, start)
    }

    /// A list that is already out of date is kept too, since it still proves most of its ids.
    fn save(&self, answers: &Answers, list: &Accessible, start: ReadStart) {
        let is_wanted = || self.is_wanted(answers, start);

        // A list that is not kept cannot overrule older decisions by being looked at.
        if !answers.store.save_list(self, list, start, is_wanted) {
            let decisions = Subject::Resources(self.family.resource_type);
            answers
                .history
                .void_before(start.moment, Whose::Token(self.family.token), decisions);
        }
    }

    fn overrule(
        &self,
        answers: &Answers,
        token: &Token,
        fresh: &Accessible,
        now: ReadStart,
    ) -> Vec<Finding> {
        let resource_type = self.family.resource_type;
        let void = |whose, subject| answers.history.void_before(now.moment, whose, subject);

        let mut kept_lists = self.family.current_lists(answers, token);
        kept_lists.retain(|kept| kept.action == self.action);

        let mut findings = Vec::new();
        for kept in kept_lists.iter().map(KeptList::to_accessible) {
            for id in only_in(&kept, fresh) {
                findings.push(Finding::Resource {
                    place: 0,
                    id,
                    write: Write::Refused,
                });
            }
            for id in only_in(&kept, fresh).chain(only_in(fresh, &kept)) {
                void(Whose::Everyone, Subject::Resource(resource_type, id));
                void(Whose::Everyone, Subject::Lists(resource_type));
            }
        }

        void(
            Whose::Token(self.family.token),
            Subject::Resources(resource_type),
        );
        void(
            Whose::Token(self.family.token),
            Subject::Lists(resource_type),
        );
        findings
    }
}

impl ListKey {
    /// Whether a list that is on its way may still be kept.
    fn is_wanted(&self, answers: &Answers, start: ReadStart) -> bool {
        let in_flight = Subject::ListsInFlight(self.family.resource_type);
        answers.holds(start, self.family.token, &[in_flight])
    }

    /// `kept` is `None` while the list is on its way.
    fn holds(
        &self,
        answers: &Answers,
        token: &Token,
        kept: Option<&KeptList>,
        start: ReadStart,
    ) -> bool {
        let ListFamily { resource_type, .. } = self.family;
        let ids = kept.map(|kept| &*kept.ids);

        // The token's claims are read only if there has been a write that may bear on the list.
        let can_change = |write, id| {
            let reader = Reader::new(token, self.workspace, self.action);
            can_change(write, reader, ids.map(|ids| ids.contains(id)))
        };
        let has_changed = !kept.is_some_and(KeptList::is_bare_full_access)
            && answers.history.has_list_changed(
                start.moment,
                resource_type,
                self.workspace,
                ids,
                can_change,
            );

        !has_changed && answers.holds(start, self.family.token, &[Subject::Lists(resource_type)])
    }
}

impl ListFamily {
    /// The lists that `accessible` would still serve.
    pub(super) fn current_lists(&self, answers: &Answers, token: &Token) -> Vec<KeptList> {
        let family = answers.store.lists(self).unwrap_or_default();
        let is_current = |kept: &&KeptList| {
            self.key_of(kept)
                .holds(answers, token, Some(kept), kept.start)
        };

        family.iter().filter(is_current).cloned().collect()
    }

    fn key_of(&self, kept: &KeptList) -> ListKey {
        ListKey {
            family: *self,
            workspace: kept.workspace,
            action: kept.action,
            limit: kept.limit,
        }
    }
}

/// The ids that one list allows and the other denies.
fn only_in<'a>(list: &'a Accessible, other: &'a Accessible) -> impl Iterator<Item = Uuid> {
    let ids = list.resource_ids().iter().copied();
    ids.filter(|&id| other.decision(id) == Some(false))
}
