//! Taking the steps, one poll at a time, and telling the model what happens.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use futures_util::{FutureExt, future::LocalBoxFuture};
use sentinel_cache::DEFAULT_SETTLE_TIME;
use sentinel_core::{__private::has_expired, *};
use sentinel_mock::{Fault, Gate};
use tokio::time::{Instant, advance};

use super::{
    cast::{Answer, Cast, Fact, IDS},
    model::{Asker, Floor, Model, Moment, may_share_a_topic},
    stacks::{Instance, Kind, Place, Stack},
    steps::{Hidden, QUESTIONS, Question, READERS, Step, Trouble, Write, Writer},
};
use crate::support::*;

const INJECTED: &str = "injected";

struct ReadCall<'a> {
    future: LocalBoxFuture<'a, Answer>,
    asker: Asker,
    question: Question,
    is_fresh: bool,
    trouble: Trouble,
    started: Moment,
    floors: HashMap<Fact, Floor>,
}

struct WriteCall<'a> {
    future: LocalBoxFuture<'a, Result<()>>,
    instance: usize,
    write: Write,
    at: usize,
    trouble: Trouble,
    /// Whose facts it has changed so far, and when.
    changed: Vec<(Moment, usize, Fact)>,
}

enum Call<'a> {
    Read(ReadCall<'a>),
    Write(WriteCall<'a>),
}

/// The last write whose outcome is unknown.
struct Unsettled {
    until: Instant,
    instance: usize,
    write: Write,
    at: usize,
}

struct Run<'a> {
    cast: &'a Cast<'a>,
    stack: Stack,
    instances: &'a [Instance],
    reference: PermissionClient,
    model: Model<'a>,
    /// The instance that gets the next call.
    current: usize,
    calls: Vec<(Call<'a>, Gate)>,
    /// Also those of cancelled calls, whose reads others may have joined.
    gates: Vec<Gate>,
    unsettled: Option<Unsettled>,
    /// For each write whose outcome is unknown, the end of its settle time and its `lists_in`.
    holds: Vec<(Instant, Option<WorkspaceId>)>,
    /// The documents that anyone has tried to make public, which no real server allows.
    public: HashSet<usize>,
    /// Whether any write has set a visibility, and so may bear on every workspace's lists.
    has_set_visibility: bool,
    /// Whether every instance has known of every change so far.
    knows_all: bool,
}

/// Takes the steps. After each, `deliver` waits until linked instances have heard each other.
pub(crate) async fn run(
    world: &World,
    stack: Stack,
    instances: &[Instance],
    steps: Vec<Step>,
    deliver: Option<impl AsyncFn()>,
) {
    let cast = Cast::new(world);
    let mut run = Run {
        cast: &cast,
        stack,
        instances,
        reference: stack.reference(world),
        model: Model::new(&cast, instances.len(), deliver.is_some()),
        current: 0,
        calls: vec![],
        gates: vec![],
        unsettled: None,
        holds: vec![],
        public: HashSet::new(),
        has_set_visibility: false,
        knows_all: (instances.len() == 1 || deliver.is_some())
            && stack.decorator != Some((Kind::AddsAWrite, Place::BelowByHand)),
    };
    run.observe();

    for step in steps {
        run.take(step).await;
        if let Some(deliver) = &deliver {
            deliver().await;
        }

        for Instance { cache, .. } in instances {
            assert!(cache.stats().size <= stack.capacity, "8: memory is bounded");
        }
    }

    // Whatever is left must finish, latest first, so with no help from the call that it joined.
    run.gates.iter().for_each(Gate::open);
    while let Some(last) = run.calls.len().checked_sub(1) {
        run.poll(last);
        if run.calls.len() > last {
            run.take(Step::Advance(6)).await;
            run.poll(last);
        }
        assert_eq!(run.calls.len(), last, "6: the others still finish");

        if let Some(deliver) = &deliver {
            deliver().await;
        }
    }
}

impl<'a> Run<'a> {
    async fn take(&mut self, step: Step) {
        if let Step::Write(write, at, _) | Step::Hidden(Hidden::Write(write, at)) = step
            && write.visibility() == Some(Visibility::Public)
        {
            self.public.insert(at);
        }

        match step {
            Step::Ask {
                reader,
                question,
                is_fresh,
                trouble,
            } => self.ask((self.current, reader), question, is_fresh, trouble),
            Step::AskEverything(first) => self.ask_everything(first),
            Step::Write(write, at, trouble) => self.write(write, at, trouble),
            Step::Flood => self.flood().await,
            Step::Hidden(hidden) => {
                self.knows_all = false;
                self.cast.change(hidden);
                self.observe();
            }
            Step::Release(_) | Step::Poll(_) | Step::Cancel(_) if self.calls.is_empty() => {}
            Step::Release(call) => {
                call.get(&self.calls).1.open();
                self.poll(call.index(self.calls.len()));
            }
            Step::Poll(call) => drop(self.poll(call.index(self.calls.len()))),
            Step::Cancel(call) => match self.calls.remove(call.index(self.calls.len())).0 {
                Call::Read(read) => self.read_is_lost(read.asker),
                Call::Write(write) => self.end_write(write, None),
            },
            Step::LandLate => self.land_late(),
            Step::Advance(seconds) => self.advance(seconds).await,
            Step::SwitchInstance => self.current = (self.current + 1) % self.instances.len(),
        }
    }

    /// Gives the facts that have changed, and when.
    fn observe(&mut self) -> Vec<(Moment, usize, Fact)> {
        let readers = self.cast.readers.each_ref();
        let truths = readers.map(|reader| reader.survey(&*self.reference));

        let changed = self.model.observe(truths).into_iter();
        Vec::from_iter(changed.map(|(reader, fact)| (self.model.now(), reader, fact)))
    }

    async fn advance(&mut self, seconds: u64) {
        advance(Duration::from_secs(seconds)).await;
        self.observe();

        for (reader, known) in self.cast.readers.iter().enumerate() {
            if has_expired(known.token.expires_at()) {
                (0..self.instances.len()).for_each(|at| self.model.token_has_ended((at, reader)));
            }
        }
    }

    fn ask_everything(&mut self, first: usize) {
        for instance in 0..self.instances.len() {
            for &question in QUESTIONS.iter().cycle().skip(first).take(QUESTIONS.len()) {
                for reader in 0..READERS {
                    self.ask((instance, reader), question, false, Trouble::None);
                }
            }
        }
    }

    fn ask(&mut self, asker: Asker, question: Question, is_fresh: bool, trouble: Trouble) {
        let reader = &self.cast.readers[asker.1];
        let backend = &*self.instances[asker.0].top;
        let must_be_kept = !is_fresh && self.model.must_be_kept(asker, question);
        let may_join = !is_fresh && self.is_waiting(asker);

        let read = ReadCall {
            future: reader.ask(backend, question, is_fresh).boxed_local(),
            asker,
            question,
            is_fresh,
            trouble,
            started: self.model.now(),
            floors: match is_fresh {
                true => self.model.fresh_floors(),
                false => self.model.floors_of(asker),
            },
        };
        self.cast.world.mock.clear_calls();
        let answer = self.start(Call::Read(read), trouble);
        let requests = self.cast.world.mock.calls().len();

        let what = format_args!("{asker:?} asked {question:?}");
        assert!(
            !must_be_kept || requests == 0,
            "3, 5 and 6: only what may have changed is asked again: {what}"
        );
        assert!(
            answer.is_some() || trouble != Trouble::None || may_join,
            "6: different reads never wait for each other: {what}"
        );
        assert!(!is_fresh || requests == 1, "9: always asks: {what}");

        // The rest of a `check` may have come from older entries.
        let is_whole = requests == 1 && question != Question::CheckAll;
        let has_room = self.stack.capacity > 1000 && !self.is_held(asker, question);
        let will_be_kept = match &answer {
            Some(answer) => answer.is_ok(),
            // Guarantee 4: nobody joins the read of a token that has expired.
            None => !has_expired(reader.token.expires_at()),
        };
        if !is_fresh && is_whole && has_room && will_be_kept {
            self.model.keep(asker, question);
        }
    }

    /// Whether a write with an unknown outcome may keep the answer out of the cache.
    fn is_held(&self, (_, reader): Asker, question: Question) -> bool {
        self.holds.iter().any(|&(until, lists_in)| {
            Instant::now() < until && !is_spared(self.cast, lists_in, reader, question)
        })
    }

    /// The only workspace whose lists a write may drop, if there is just one.
    fn lists_in(&self, write: Write) -> Option<WorkspaceId> {
        let writer = write.writer().filter(|_| self.stack.is_over_guard())?;
        self.cast.token_of(writer).unverified_workspace()
    }

    /// Whether a read with the asker's token is on its way.
    fn is_waiting(&self, (instance, reader): Asker) -> bool {
        let token = |reader: usize| self.cast.readers[reader].token.fingerprint();

        self.calls.iter().any(|(call, _)| {
            matches!(call, Call::Read(read)
                if read.asker.0 == instance && token(read.asker.1) == token(reader))
        })
    }

    fn write(&mut self, write: Write, at: usize, trouble: Trouble) {
        let backend = &*self.instances[self.current].top;
        let call = WriteCall {
            future: self.cast.write(backend, write, IDS[at]).boxed_local(),
            instance: self.current,
            write,
            at,
            trouble,
            changed: Vec::new(),
        };
        self.start(Call::Write(call), trouble);
    }

    /// Earlier writes fall out of the log, and then drop all the lists that they may bear on.
    async fn flood(&mut self) {
        let cast = self.cast;
        let token = cast.token_of(Writer::Outsider);
        flood(&*self.instances[self.current].top, token).await;

        let is_contained = self.stack.is_over_guard() && !self.has_set_visibility;
        let lists_in = token.unverified_workspace().filter(|_| is_contained);
        self.model.may_forget(|(_, reader), kept| {
            matches!(kept, Question::List(_)) && !is_spared(cast, lists_in, reader, kept)
        });
    }

    fn start(&mut self, call: Call<'a>, trouble: Trouble) -> Option<Answer> {
        let gate = Gate::new();
        let fault = match trouble {
            Trouble::None => None,
            Trouble::Fail => Some(Fault::Fail(Error::timeout(INJECTED))),
            Trouble::FailReply => Some(Fault::FailReply(Error::timeout(INJECTED))),
            Trouble::Forbid => Some(Fault::Fail(Error::forbidden(INJECTED))),
            Trouble::Hold => Some(Fault::Hold(gate.clone())),
            Trouble::HoldReply => Some(Fault::HoldReply(gate.clone())),
            Trouble::Delay => Some(Fault::DelayReply(Duration::from_secs(5))),
        };
        if let Some(fault) = fault {
            self.cast.world.mock.on_next_call(fault);
            self.gates.push(gate.clone());
        }

        self.calls.push((call, gate));
        self.poll(self.calls.len() - 1)
    }

    /// Gives the answer of a read that ends.
    fn poll(&mut self, place: usize) -> Option<Answer> {
        let mock = &self.cast.world.mock;

        match self.calls.remove(place) {
            (Call::Read(mut read), gate) => {
                let answer = (&mut read.future).now_or_never();
                mock.clear_faults();

                match &answer {
                    Some(answer) => self.end_read(&read, answer),
                    None => self.calls.insert(place, (Call::Read(read), gate)),
                }
                answer
            }
            (Call::Write(mut write), gate) => {
                let outcome = (&mut write.future).now_or_never();
                mock.clear_faults();
                write.changed.extend(self.observe());

                match outcome {
                    Some(_) => self.end_write(write, outcome),
                    None => self.calls.insert(place, (Call::Write(write), gate)),
                }
                None
            }
        }
    }

    fn end_read(&mut self, read: &ReadCall<'_>, answer: &Answer) {
        if read.trouble == Trouble::Fail && *answer == Err(INJECTED.into()) {
            return self.read_is_lost(read.asker);
        }
        self.model.judge(read.asker.1, &read.floors, answer);

        if answer.is_err() {
            self.read_is_lost(read.asker);
            return self.model.token_has_ended(read.asker);
        }
        if !read.is_fresh {
            return self
                .model
                .slow_answer(read.asker, read.question, read.started);
        }
        self.model
            .fresh_answer(read.asker, read.question, read.started);
    }

    fn read_is_lost(&mut self, lost: Asker) {
        self.model.may_forget(|asker, _| asker == lost);
    }

    /// `outcome` is `None` for a write that was cancelled.
    fn end_write(&mut self, call: WriteCall<'_>, outcome: Option<Result<()>>) {
        let WriteCall {
            instance,
            write,
            at,
            ..
        } = call;
        drop(call.future);

        let is_done = matches!(outcome, Some(Ok(())));
        let is_unknown =
            outcome.is_none_or(|ended| ended.is_err_and(|e| e.may_have_been_applied()));
        let lists_in = self.lists_in(write);

        if is_unknown {
            let guarantee = "2: a write whose outcome is unknown counts as done";
            let changed = self.seen_without_a_reply(write, at, call.changed);
            self.write_is_known(instance, at, changed, guarantee);

            let until = Instant::now() + DEFAULT_SETTLE_TIME;
            self.holds.push((until, lists_in));
            self.unsettled = Some(Unsettled {
                until,
                instance,
                write,
                at,
            });
        } else {
            self.write_is_known(instance, at, call.changed, "1: a revocation wins");
        }

        // Guarantee 3: a write that is forbidden drops nothing, and no other drops more than this.
        let is_by_hand = matches!(self.stack.decorator, Some((_, Place::BelowByHand)));
        if call.trouble == Trouble::Forbid && !is_by_hand {
            return;
        }
        let cast = self.cast;
        let adds_a_write = matches!(self.stack.decorator, Some((Kind::AddsAWrite, _)));
        self.model.may_forget(|(_, reader), kept| {
            let is_on_topic = may_share_a_topic(Question::Can(at), kept)
                || (adds_a_write && kept == Question::Can(1));
            is_on_topic && !is_spared(cast, lists_in, reader, kept)
        });

        if is_done && matches!(write, Write::Set(..)) {
            self.visibility_is_set(at);
        }
    }

    /// Any workspace's list can have a public document, and one that is on its way may turn out to.
    fn visibility_is_set(&mut self, at: usize) {
        self.has_set_visibility = true;

        let instances = 0..self.instances.len();
        let askers = instances.flat_map(|instance| (0..READERS).map(move |one| (instance, one)));
        let may_have_it = |&asker: &Asker| self.public.contains(&at) || self.is_waiting(asker);
        let askers = Vec::from_iter(askers.filter(may_have_it));

        self.model
            .may_forget(|asker, kept| matches!(kept, Question::List(_)) && askers.contains(&asker));
    }

    /// Leaves out what only a reply shows: that a public document has changed other workspaces' lists.
    fn seen_without_a_reply(
        &mut self,
        write: Write,
        at: usize,
        mut changed: Vec<(Moment, usize, Fact)>,
    ) -> Vec<(Moment, usize, Fact)> {
        if let Some(own) = self.lists_in(write)
            && matches!(write, Write::Set(..))
            && self.public.contains(&at)
        {
            self.knows_all = false;
            changed.retain(|&(_, reader, fact)| {
                matches!(fact, Fact::Can(_)) || self.cast.workspace_of(reader) == own
            });
        }
        changed
    }

    fn land_late(&mut self) {
        let Some(late) = self.unsettled.take() else {
            return;
        };

        if Instant::now() < late.until {
            self.cast.change(Hidden::Write(late.write, late.at));

            let changed = self.observe();
            let changed = self.seen_without_a_reply(late.write, late.at, changed);
            let guarantee = "2: a failed write may be applied late";
            self.write_is_known(late.instance, late.at, changed, guarantee);
        }
    }

    fn write_is_known(
        &mut self,
        instance: usize,
        at: usize,
        mut changed: Vec<(Moment, usize, Fact)>,
        guarantee: &'static str,
    ) {
        let sees_added_writes =
            self.stack.decorator != Some((Kind::AddsAWrite, Place::BelowByHand));

        // A list that a write spares may still be wrong about what was changed in secret.
        changed.retain(|&(_, _, fact)| match fact {
            Fact::Can(other) | Fact::Listed(other) => other == at || sees_added_writes,
            _ => self.knows_all,
        });
        self.model.write_is_known(instance, changed, guarantee);
    }
}

/// The law of tenants: whether a reader's question is a list of another workspace than a write's.
fn is_spared(
    cast: &Cast<'_>,
    lists_in: Option<WorkspaceId>,
    reader: usize,
    question: Question,
) -> bool {
    matches!(question, Question::List(_))
        && lists_in.is_some_and(|only| only != cast.workspace_of(reader))
}
