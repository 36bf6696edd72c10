//! `can`, `check` and `check_action`.

use std::{iter::zip, sync::Arc};

use sentinel_core::{Action, Token, Uuid, Visibility};

use super::{Answers, Finding, FlightsOf, InFlight, Read};
use crate::{
    change::Write,
    history::{ReadStart, Subject, Whose},
    key::{About, ActionsKey, DecisionKey, ListFamily},
    name::Name,
    store::KeptList,
};

/// The decisions that one call asks for.
pub(crate) type DecisionKeys = Arc<[DecisionKey]>;

/// How a fresh answer compares with what would have been served to the same token.
#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Agrees,
    /// A kept list lacks a row that is allowed, which may just be new.
    NotListed,
    Contradicts,
}

impl Read for DecisionKeys {
    type Answer = Vec<bool>;

    fn flights(all: &InFlight) -> &FlightsOf<Self> {
        &all.decisions
    }

    fn look_up(&self, answers: &Answers, _: &Token) -> Option<Vec<bool>> {
        self.iter().map(|key| key.look_up(answers)).collect()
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

    fn overrule(
        &self,
        answers: &Answers,
        token: &Token,
        decisions: &Vec<bool>,
        now: ReadStart,
    ) -> Vec<Finding> {
        let overruling = Overruling {
            answers,
            token,
            now,
            is_one_of_many: self.len() > 1,
        };

        // A list that is on its way cannot be compared, so it will not be kept. This comes before
        // the comparison, which then sees every list that is.
        for key in self.iter() {
            if let About::Resource { resource_type, .. } = key.about {
                overruling.void(
                    Whose::Token(key.token),
                    Subject::ListsInFlight(resource_type),
                );
            }
        }

        // All are compared before any is voided, which would hide the later contradictions.
        let compare = |(key, &allowed)| DecisionKey::compare(key, answers, token, allowed);
        let comparisons = Vec::from_iter(zip(self.iter(), decisions).map(compare));

        let mut findings = Vec::new();
        for (place, key) in self.iter().enumerate() {
            let comparison = comparisons[place];

            match key.about {
                About::Action { workspace, .. } if comparison == Comparison::Agrees => {
                    overruling.void(Whose::Token(key.token), Subject::Actions(workspace));
                    if !decisions[place] {
                        overruling.void(Whose::User(now.user), Subject::Actions(workspace));
                    }
                }
                About::Action { workspace, .. } => {
                    overruling.void(Whose::Everyone, Subject::Actions(workspace));
                    findings.push(Finding::Token);
                }
                About::Resource {
                    resource_type,
                    id,
                    action,
                    ..
                } if comparison == Comparison::Agrees => {
                    overruling.void_own(resource_type, id, action, decisions[place]);
                }
                About::Resource {
                    resource_type, id, ..
                } => {
                    let write = overruling.void_everyones(resource_type, id, decisions[place]);
                    findings.extend(
                        (comparison == Comparison::Contradicts).then_some(Finding::Resource {
                            place,
                            id,
                            write,
                        }),
                    );
                }
            }
        }
        findings
    }
}

/// Voids what was asked before a fresh answer came.
struct Overruling<'a> {
    answers: &'a Answers,
    token: &'a Token,
    now: ReadStart,
    /// A note for each item of a large check would fill the history, so those void by type.
    is_one_of_many: bool,
}

impl Overruling<'_> {
    /// For an answer that shows no change. A denial also holds for the user's other tokens.
    fn void_own(&self, resource_type: Name, id: Uuid, action: Action, allowed: bool) {
        let whose = match allowed {
            true => Whose::Token(self.token.fingerprint()),
            false => Whose::User(self.now.user),
        };

        if self.is_one_of_many {
            self.void(whose, Subject::Resources(resource_type));
            if !allowed {
                self.void(whose, Subject::Lists(resource_type));
            }
            return;
        }

        self.void(whose, Subject::Resource(resource_type, id));
        if let Some(user) = self.token.unverified_user().filter(|_| !allowed) {
            let denial = Write::Denied { user, action };
            self.answers
                .history
                .void_lists_before(self.now.moment, resource_type, id, denial);
        }
    }

    /// For an answer that shows a change, of which we know only the direction. Gives that.
    fn void_everyones(&self, resource_type: Name, id: Uuid, allowed: bool) -> Write {
        let write = match allowed {
            false => Write::Refused,
            true => Write::VisibilitySet {
                workspace: self.token.unverified_workspace(),
                visibility: Visibility::Workspace,
            },
        };

        self.void(Whose::Everyone, Subject::Resource(resource_type, id));
        self.answers
            .history
            .void_lists_before(self.now.moment, resource_type, id, write);
        write
    }

    fn void(&self, whose: Whose, subject: Subject) {
        self.answers
            .history
            .void_before(self.now.moment, whose, subject);
    }
}

impl DecisionKey {
    /// The later of a kept decision and a kept list wins. So a row that was just listed opens, and
    /// one that has left the list is asked about again.
    ///
    /// A list never denies, since another instance may just have made the resource.
    #[inline]
    pub(crate) fn look_up(&self, answers: &Answers) -> Option<bool> {
        let decision = answers.store.decision(self);
        let decision = decision.filter(|(_, start)| self.is_current(answers, *start));

        let Some((is_listed, listed)) = self.in_newest_list(answers) else {
            return decision.map(|(allowed, _)| allowed);
        };
        match decision {
            Some((allowed, start)) if allowed == is_listed || start.moment > listed.moment => {
                Some(allowed)
            }
            _ => (is_listed && self.is_current(answers, listed)).then_some(true),
        }
    }

    /// What the newest list that says anything about this decision says, and its start.
    fn in_newest_list(&self, answers: &Answers) -> Option<(bool, ReadStart)> {
        let About::Resource {
            service: None,
            resource_type,
            id,
            action,
        } = self.about
        else {
            return None;
        };

        let family = answers.store.lists(&ListFamily {
            token: self.token,
            resource_type,
        })?;
        let mut for_action = family.iter().filter(|kept| kept.action == action);
        for_action.find_map(|kept| Some((kept.decision(id)?, kept.start)))
    }

    fn is_current(&self, answers: &Answers, start: ReadStart) -> bool {
        match self.about {
            About::Resource {
                resource_type, id, ..
            } => {
                let subjects = [
                    Subject::Resource(resource_type, id),
                    Subject::Resources(resource_type),
                ];
                answers.holds(start, self.token, &subjects)
            }
            About::Action { workspace, .. } => {
                answers.holds(start, self.token, &[Subject::Actions(workspace)])
            }
        }
    }

    fn compare(&self, answers: &Answers, token: &Token, allowed: bool) -> Comparison {
        let opposite = Some(!allowed);
        if self.look_up(answers) == opposite {
            return Comparison::Contradicts;
        }

        match self.about {
            About::Resource {
                resource_type,
                id,
                action,
                ..
            } => {
                // Whoever may edit may view, so a list for the other action can disagree too.
                let implied = if allowed { Action::View } else { Action::Edit };
                let disagrees = |list: &KeptList| {
                    [action, implied].contains(&list.action) && list.decision(id) == opposite
                };

                let family = ListFamily {
                    token: self.token,
                    resource_type,
                };
                match family.current_lists(answers, token).iter().any(disagrees) {
                    false => Comparison::Agrees,
                    true if allowed => Comparison::NotListed,
                    true => Comparison::Contradicts,
                }
            }
            About::Action { name, workspace } => {
                let names = ActionsKey {
                    token: self.token,
                    workspace,
                }
                .look_up(answers, token);
                let is_held =
                    names.map(|names| names.iter().any(|held| name == held.as_str().into()));

                if is_held == opposite {
                    Comparison::Contradicts
                } else {
                    Comparison::Agrees
                }
            }
        }
    }
}
