//! The guarantees of docs/caching.md, as a model that judges every answer.
//!
//! The model knows what an uncached client would have said at each moment. For each instance,
//! reader and fact it keeps a *floor*: the oldest moment whose truth may still be served. The
//! guarantees that keep answers right raise floors. Those that keep the cache useful say which
//! reads must need no request. Among those is the law of tenants: whatever the users of one workspace
//! read, or write with their tokens, another workspace's lists stay kept.

use std::collections::HashMap;

use tokio::time::Instant;

use super::{
    cast::{Answer, Cast, Fact, Value},
    steps::{DOCUMENTS, Question, READERS},
};
use crate::support::TTL;

/// A place in `Model::truths`.
pub(crate) type Moment = usize;

/// An instance and a reader.
pub(crate) type Asker = (usize, usize);

pub(crate) const FACTS: [Fact; 9] = [
    Fact::Can(0),
    Fact::Can(1),
    Fact::Can(2),
    Fact::Listed(0),
    Fact::Listed(1),
    Fact::Listed(2),
    Fact::Ids(None),
    Fact::Ids(Some(2)),
    Fact::HasAction,
];

/// A moment, and the guarantee that made it a floor.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Floor(Moment, &'static str);

pub(crate) struct Model<'a> {
    cast: &'a Cast<'a>,
    instances: usize,
    /// Whether the instances hear each other.
    is_linked: bool,
    /// When each moment began, and what each reader would have been told in it.
    truths: Vec<(Instant, [Answer; READERS])>,
    floors: HashMap<(Asker, Fact), Floor>,
    /// The reads that made a request, with its time, and which nothing since is allowed to void.
    kept: HashMap<(Asker, Question), Instant>,
}

impl<'a> Model<'a> {
    pub(crate) fn new(cast: &'a Cast<'a>, instances: usize, is_linked: bool) -> Self {
        Self {
            cast,
            instances,
            is_linked,
            truths: Vec::new(),
            floors: HashMap::new(),
            kept: HashMap::new(),
        }
    }

    pub(crate) fn now(&self) -> Moment {
        self.truths.len() - 1
    }

    /// Begins a moment, and gives the facts that have changed.
    pub(crate) fn observe(&mut self, truths: [Answer; READERS]) -> Vec<(usize, Fact)> {
        self.truths.push((Instant::now(), truths));

        let (before, now) = (self.now().saturating_sub(1), self.now());
        let all = (0..READERS).flat_map(|reader| FACTS.map(|fact| (reader, fact)));
        let has_changed = |&(reader, fact): &(usize, Fact)| {
            self.truth(before, reader, fact) != self.truth(now, reader, fact)
        };
        let changed = Vec::from_iter(all.filter(has_changed));

        for &(changed_reader, _) in &changed {
            self.may_forget(|(_, reader), _| reader == changed_reader);
        }
        changed
    }

    /// The floors of a read that starts now.
    pub(crate) fn floors_of(&self, asker: Asker) -> HashMap<Fact, Floor> {
        let is_over = |(began, _): &(Instant, _)| *began + TTL <= Instant::now();
        let by_ttl = self.truths.partition_point(is_over).saturating_sub(1);

        let floor = |fact| match self.floors.get(&(asker, fact)) {
            Some(floor) if floor.0 >= by_ttl => (fact, *floor),
            _ => (fact, Floor(by_ttl, "4: no entry outlives the TTL")),
        };
        FACTS.into_iter().map(floor).collect()
    }

    /// The floors of a fresh read that starts now.
    pub(crate) fn fresh_floors(&self) -> HashMap<Fact, Floor> {
        let floor = Floor(self.now(), "9: a fresh read asks the server");
        FACTS.into_iter().map(|fact| (fact, floor)).collect()
    }

    /// Guarantee 7 is in this too, since the truths are those of this very reader and question.
    pub(crate) fn judge(&self, reader: usize, floors: &HashMap<Fact, Floor>, answer: &Answer) {
        let facts = match answer {
            Ok(facts) => facts,
            Err(error) => {
                // The server's only lasting errors are its refusals of tokens.
                let is_refused = self.truths[self.now()].1[reader].is_err();
                return assert!(is_refused, "5: errors are never cached: {reader}: {error}");
            }
        };

        for (fact, value) in facts {
            let Floor(floor, guarantee) = floors[fact];
            let truths =
                Vec::from_iter((floor..=self.now()).map(|at| self.truth(at, reader, *fact)));

            assert!(
                truths.contains(&Some(value)),
                "{guarantee}: reader {reader} was told {fact:?} is {value:?}, and not {truths:?}"
            );
        }
    }

    /// Guarantees 1 and 2: what a write changed by `moment` shows on every instance that knows of it.
    pub(crate) fn write_is_known(
        &mut self,
        instance: usize,
        facts: impl IntoIterator<Item = (Moment, usize, Fact)>,
        guarantee: &'static str,
    ) {
        for (moment, reader, fact) in facts {
            for instance in self.hearers_of(instance) {
                self.raise((instance, reader), fact, Floor(moment, guarantee));
            }
        }
    }

    /// Guarantee 4: a token that has expired, or that this instance saw refused, is not served.
    pub(crate) fn token_has_ended(&mut self, (instance, ended): Asker) {
        let floor = Floor(self.now(), "4: no entry outlives its token");
        let readers = &self.cast.readers;
        let has_it = |&reader: &usize| {
            readers[reader].token.fingerprint() == readers[ended].token.fingerprint()
        };

        for reader in (0..READERS).filter(has_it) {
            self.may_forget(|(_, kept_for), _| kept_for == reader);

            for fact in FACTS {
                self.raise((instance, reader), fact, floor);
            }
        }
    }

    /// Guarantee 9: a fresh answer voids its topic for its user, under every token, and for nobody else.
    pub(crate) fn fresh_answer(&mut self, asker: Asker, question: Question, started: Moment) {
        let floor = Floor(started, "9: a fresh answer voids its topic for its user");
        let cast = self.cast;
        let user_of = |reader: usize| cast.readers[reader].token.unverified_user();
        let is_theirs = |reader| user_of(reader) == user_of(asker.1);

        for reader in (0..READERS).filter(|&reader| is_theirs(reader)) {
            let is_here = self.share_a_workspace(reader, asker.1);

            for fact in topic_of(question) {
                if is_here || fact != Fact::HasAction {
                    self.raise((asker.0, reader), fact, floor);
                }
            }
        }

        self.may_forget(|(instance, reader), kept| {
            instance == asker.0 && is_theirs(reader) && may_share_a_topic(question, kept)
        });
    }

    /// A read that overlapped a change may bring a denial that is at odds with a kept answer.
    pub(crate) fn slow_answer(&mut self, asker: Asker, question: Question, started: Moment) {
        let truths = &self.truths[started..];
        if truths
            .iter()
            .all(|(_, truth)| truth[asker.1] == truths[0].1[asker.1])
        {
            return;
        }

        let cast = self.cast;
        let user_of = |reader: usize| cast.readers[reader].token.unverified_user();
        self.may_forget(|(instance, reader), kept| {
            instance == asker.0
                && user_of(reader) == user_of(asker.1)
                && may_share_a_topic(question, kept)
        });
    }

    /// Guarantees 3, 5 and 6: a read that was kept, or is on its way, is not sent again.
    pub(crate) fn must_be_kept(&self, asker: Asker, question: Question) -> bool {
        let sent = self.kept.get(&(asker, question));
        sent.is_some_and(|sent| Instant::now() < *sent + TTL)
    }

    pub(crate) fn keep(&mut self, asker: Asker, question: Question) {
        self.kept.insert((asker, question), Instant::now());
    }

    pub(crate) fn may_forget(&mut self, is_void: impl Fn(Asker, Question) -> bool) {
        self.kept
            .retain(|&(asker, question), _| !is_void(asker, question));
    }

    /// `None` if the reader's token was refused.
    fn truth(&self, moment: Moment, reader: usize, fact: Fact) -> Option<&Value> {
        let facts = self.truths[moment].1[reader].as_ref().ok()?;
        let (_, value) = facts.iter().find(|(known, _)| *known == fact)?;
        Some(value)
    }

    fn raise(&mut self, asker: Asker, fact: Fact, floor: Floor) {
        let old = self.floors.entry((asker, fact)).or_default();

        if floor.0 > old.0 {
            *old = floor;
        }
    }

    fn hearers_of(&self, instance: usize) -> std::ops::Range<usize> {
        match self.is_linked {
            true => 0..self.instances,
            false => instance..instance + 1,
        }
    }

    fn share_a_workspace(&self, one: usize, other: usize) -> bool {
        self.cast.workspace_of(one) == self.cast.workspace_of(other)
    }
}

pub(crate) fn is_about_actions(question: Question) -> bool {
    matches!(question, Question::CheckAction | Question::Actions)
}

pub(crate) fn may_share_a_topic(one: Question, other: Question) -> bool {
    match (one, other) {
        (Question::Can(one), Question::Can(other)) => one == other,
        _ => is_about_actions(one) == is_about_actions(other),
    }
}

fn topic_of(question: Question) -> Vec<Fact> {
    let resource = |at| [Fact::Can(at), Fact::Listed(at)];

    match question {
        Question::Can(at) => resource(at).into(),
        Question::CheckAll => (0..DOCUMENTS).flat_map(resource).collect(),
        Question::List(_) => FACTS[..FACTS.len() - 1].into(),
        Question::CheckAction | Question::Actions => vec![Fact::HasAction],
    }
}
