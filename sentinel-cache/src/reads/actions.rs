//! `get_user_actions`.

use sentinel_core::Token;

use super::{Answers, FlightsOf, InFlight, Read};
use crate::{
    history::{Moment, Subject, Whose},
    key::ActionsKey,
    store::{ActionNames, ReadStart},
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

    fn overrule(&self, answers: &Answers, token: &Token, names: &ActionNames, now: Moment) {
        let whose = match self.look_up(answers, token) {
            Some(kept) if kept != *names => Whose::Everyone,
            _ => Whose::Token(self.token),
        };

        let actions = Subject::Actions(self.workspace);
        answers.history.void_before(now, whose, actions);
    }
}
