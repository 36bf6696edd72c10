//! `can`, `check` and `check_action`.

use std::{iter::zip, sync::Arc};

use sentinel_core::Token;

use super::{Answers, FlightsOf, InFlight, Read};
use crate::{
    history::{Moment, Subject, Whose},
    key::{About, ActionsKey, DecisionKey, ListFamily},
    store::ReadStart,
};

/// The decisions that one call asks for.
pub(crate) type DecisionKeys = Arc<[DecisionKey]>;

impl Read for DecisionKeys {
    type Answer = Vec<bool>;

    fn flights(all: &InFlight) -> &FlightsOf<Self> {
        &all.decisions
    }

    fn look_up(&self, answers: &Answers, token: &Token) -> Option<Vec<bool>> {
        self.iter().map(|key| key.look_up(answers, token)).collect()
    }

    fn is_current(&self, answers: &Answers, _: &Token, start: ReadStart) -> bool {
        self.iter().all(|key| key.is_current(answers, start))
    }

    fn save(&self, answers: &Answers, decisions: &Vec<bool>, start: ReadStart) {
        for (key, &allowed) in zip(self.iter(), decisions) {
            if key.is_current(answers, start) {
                answers.store.save_decision(key.clone(), allowed, start);
            }
        }
    }

    fn overrule(&self, answers: &Answers, token: &Token, decisions: &Vec<bool>, now: Moment) {
        // All are compared before anything is voided, which would hide the later contradictions.
        let contradicts = |(key, &allowed)| DecisionKey::contradicts(key, answers, token, allowed);
        let has_changed = Vec::from_iter(zip(self.iter(), decisions).map(contradicts));

        let own = Whose::Token(token.fingerprint());
        let void = |whose, subject| answers.history.void_before(now, whose, subject);

        for (key, has_changed) in zip(self.iter(), has_changed) {
            let whose = if has_changed { Whose::Everyone } else { own };

            match &key.about {
                About::Action { workspace, .. } => void(whose, Subject::Actions(*workspace)),
                About::Resource {
                    resource_type, id, ..
                } => {
                    void(whose, Subject::Lists(resource_type));

                    // A note for each item of a large check would fill the history of all.
                    if has_changed || self.len() == 1 {
                        void(whose, Subject::Resource(resource_type, *id));
                    } else {
                        void(own, Subject::Resources(resource_type));
                    }
                }
            }
        }
    }
}

impl DecisionKey {
    /// The kept decision, or "allowed" if a kept list has the resource.
    pub(crate) fn look_up(&self, answers: &Answers, token: &Token) -> Option<bool> {
        let kept = answers.store.decision(self);

        let denied_at = match kept.filter(|(_, start)| self.is_current(answers, *start)) {
            Some((true, _)) => return Some(true),
            Some((false, start)) => Some(start.moment),
            None => None,
        };

        // The later of a list and a denial wins, so that a row which was just listed also opens.
        if self.listed_at(answers, token) > denied_at {
            return Some(true);
        }
        denied_at.map(|_| false)
    }

    /// When the newest list that proves this decision was asked for.
    ///
    /// An id that is missing proves nothing here, since another instance may just have made it.
    fn listed_at(&self, answers: &Answers, token: &Token) -> Option<Moment> {
        let About::Resource {
            service: None,
            resource_type,
            id,
            action,
        } = &self.about
        else {
            return None;
        };

        let family = answers
            .store
            .lists(&ListFamily::new(token, resource_type, *action));
        let newest = family
            .iter()
            .find(|kept| kept.list.decision(*id).is_some())?;

        let is_proof = newest.list.is_listed(*id) && self.is_current(answers, newest.start);
        is_proof.then_some(newest.start.moment)
    }

    fn is_current(&self, answers: &Answers, start: ReadStart) -> bool {
        match &self.about {
            About::Resource {
                resource_type, id, ..
            } => {
                let subjects = [
                    Subject::Resource(resource_type, *id),
                    Subject::Resources(resource_type),
                ];
                answers.holds(start, self.token, &subjects)
            }
            About::Action { workspace, .. } => {
                answers.holds(start, self.token, &[Subject::Actions(*workspace)])
            }
        }
    }

    /// Whether anything that would be served to this token says otherwise.
    fn contradicts(&self, answers: &Answers, token: &Token, allowed: bool) -> bool {
        let opposite = Some(!allowed);
        if self.look_up(answers, token) == opposite {
            return true;
        }

        match &self.about {
            About::Resource {
                resource_type,
                id,
                action,
                ..
            } => {
                let lists =
                    ListFamily::new(token, resource_type, *action).current_lists(answers, token);
                lists.iter().any(|list| list.decision(*id) == opposite)
            }
            About::Action { name, workspace } => {
                let key = ActionsKey {
                    token: self.token,
                    workspace: *workspace,
                };
                let names = key.look_up(answers, token);
                names.map(|names| names.iter().any(|held| held == name)) == opposite
            }
        }
    }
}
