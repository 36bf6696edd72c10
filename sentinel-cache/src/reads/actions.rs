//! `get_user_actions`.

use sentinel_core::Token;

use super::{Answers, Finding, FlightsOf, InFlight, Read};
use crate::{
    history::{ReadStart, Subject, Whose},
    key::ActionsKey,
    store::ActionNames,
};

impl Read for ActionsKey {
    type Answer = ActionNames;

    fn flights(all: &InFlight) -> &FlightsOf<Self> {
        &all.actions
    }

    fn look_up(&self, answers: &Answers, token: &Token) -> Option<ActionNames> {
        let (names, start) = answers.store.actions(self)?;
        self.is_current(answers, token, start).then_some(names)
    }

    fn is_current(&self, answers: &Answers, _: &Token, start: ReadStart) -> bool {
        answers.holds(start, self.token, &[Subject::Actions(self.workspace)])
    }

    fn save(&self, answers: &Answers, names: &ActionNames, start: ReadStart) {
        if answers.holds(start, self.token, &[Subject::Actions(self.workspace)]) {
            answers.store.save_actions(*self, names.clone(), start);
        }
    }

    fn overrule(
        &self,
        answers: &Answers,
        token: &Token,
        names: &ActionNames,
        now: ReadStart,
    ) -> Vec<Finding> {
        let has_changed = self
            .look_up(answers, token)
            .is_some_and(|kept| kept != *names);
        let whose = if has_changed {
            Whose::Everyone
        } else {
            Whose::Token(self.token)
        };

        answers
            .history
            .void_before(now.moment, whose, Subject::Actions(self.workspace));
        Vec::from_iter(has_changed.then_some(Finding::Token))
    }
}
