//! Random interleavings of reads, writes, delays, failures and cancellations.
//!
//! After every step the uncached mock is asked every question. An answer from the cache must be
//! one that the mock gave while the read ran, or while a write that overlaps its start ran.

use std::time::Duration;

use futures_util::{FutureExt, future::LocalBoxFuture};
use proptest::{
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed},
};
use sentinel_cache::{CachedBackend, DEFAULT_SETTLE_TIME};
use sentinel_core::*;
use sentinel_mock::{Fault, Gate};
use tokio::time::{Instant, advance};

use crate::support::*;

const IDS: [Uuid; 2] = [DOC, OTHER];
const INJECTED: &str = "injected";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Question {
    Can(usize),
    List,
}
const QUESTIONS: [Question; 3] = [Question::Can(0), Question::Can(1), Question::List];

#[derive(Clone, Copy, Debug)]
enum Write {
    Register,
    Deregister,
    Share,
    Unshare,
    Open,
    Close,
}

#[derive(Clone, Copy, Debug)]
enum Trouble {
    None,
    Fail,
    FailReply,
    Hold,
    HoldReply,
    Delay,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Ask(usize, Question, Trouble),
    CheckBoth(usize, Trouble),
    Write(Write, usize, Trouble),
    /// Opens a call's gate, and polls it.
    Release(Index),
    Poll(Index),
    Cancel(Index),
    /// Applies the last failed or cancelled write behind the cache's back, if it is not too late.
    LandLate,
    Advance(u64),
}

fn step() -> impl Strategy<Value = Step> {
    use prop::sample::select;
    use {Trouble::*, Write::*};
    let trouble = || {
        select(&[
            None, None, None, Fail, FailReply, Hold, HoldReply, HoldReply, Delay,
        ])
    };
    let write = select(&[Register, Register, Deregister, Share, Unshare, Open, Close]);
    prop_oneof![
        8 => (0..2usize, select(&QUESTIONS), trouble()).prop_map(|(u, q, t)| Step::Ask(u, q, t)),
        2 => (0..2usize, trouble()).prop_map(|(user, trouble)| Step::CheckBoth(user, trouble)),
        3 => (write, 0..2usize, trouble()).prop_map(|(w, id, t)| Step::Write(w, id, t)),
        4 => any::<Index>().prop_map(Step::Release),
        1 => any::<Index>().prop_map(Step::Poll),
        1 => any::<Index>().prop_map(Step::Cancel),
        1 => Just(Step::LandLate),
        2 => select(&[1, 10, 29, 31]).prop_map(Step::Advance),
    ]
}

/// The ids that are allowed, or the refusal.
type Answer = Result<Vec<Uuid>, String>;

async fn ask(w: &World, backend: &dyn PermissionBackend, token: &Token, q: Question) -> Answer {
    let ids = match q {
        Question::Can(at) => (backend.can(token, "document", IDS[at], Action::View).await)
            .map(|allowed| Vec::from_iter(allowed.then_some(IDS[at]))),
        Question::List => (backend.accessible(token, "document", Action::View, w.workspace, None))
            .await
            .map(|list| list.resource_ids().to_vec()),
    };
    ids.map_err(|error| error.detail().into())
}

async fn check_both(backend: &dyn PermissionBackend, token: &Token) -> Vec<(Question, Answer)> {
    let checks = IDS.map(|id| PermissionCheck::new("document", id, Action::View));
    let results = backend.check(token, &checks).await;
    let answer = |at: usize| match &results {
        Ok(results) => Ok(Vec::from_iter(results[at].allowed.then_some(IDS[at]))),
        Err(error) => Err(error.detail().into()),
    };
    vec![(Question::Can(0), answer(0)), (Question::Can(1), answer(1))]
}

async fn write(w: &World, backend: &impl PermissionBackend, write: Write, id: Uuid) -> bool {
    let token = w.author.token();
    let viewer = Grantee::User(w.viewer.id());
    let set = |visibility| backend.update_visibility(&token, "document", id, visibility);
    match write {
        Write::Register => w.register(backend, id, Visibility::Workspace).await.is_ok(),
        Write::Deregister => backend.deregister_resource("document", id).await.is_ok(),
        Write::Share => backend
            .share(&token, "document", id, viewer, Action::View)
            .await
            .is_ok(),
        Write::Unshare => backend
            .unshare(&token, "document", id, viewer)
            .await
            .is_ok(),
        Write::Open => set(Visibility::Workspace).await.is_ok(),
        Write::Close => set(Visibility::Private).await.is_ok(),
    }
}

enum Outcome {
    Read(usize, Vec<(Question, Answer)>),
    Write { is_confirmed: bool },
}

struct Call<'a> {
    future: LocalBoxFuture<'a, Outcome>,
    gate: Gate,
    write: Option<(Write, usize)>,
    /// For each of `QUESTIONS`, the oldest moment in the history that may answer it.
    since: [usize; 3],
    started: usize,
}

struct Run<'a> {
    world: &'a World,
    cached: &'a Cached,
    tokens: &'a [Token; 2],
    calls: Vec<Call<'a>>,
    /// Also those of cancelled calls, whose reads others may have joined.
    gates: Vec<Gate>,
    /// At each moment, the mock's answers by user and question.
    history: Vec<[[Answer; 3]; 2]>,
    unsettled: Option<(Write, usize, Instant)>,
}

impl<'a> Run<'a> {
    fn record_truth(&mut self) {
        let Self { world, tokens, .. } = *self;
        let truth =
            |token| QUESTIONS.map(|q| ask(world, &world.mock, token, q).now_or_never().unwrap());
        self.history.push(tokens.each_ref().map(truth));
    }

    fn start(
        &mut self,
        trouble: Trouble,
        write: Option<(Write, usize)>,
        future: impl Future<Output = Outcome> + 'a,
    ) {
        let gate = Gate::new();
        let error = Error::timeout(INJECTED);
        let fault = match trouble {
            Trouble::None => None,
            Trouble::Fail => Some(Fault::Fail(error)),
            Trouble::FailReply => Some(Fault::FailReply(error)),
            Trouble::Hold => Some(Fault::Hold(gate.clone())),
            Trouble::HoldReply => Some(Fault::HoldReply(gate.clone())),
            Trouble::Delay => Some(Fault::DelayReply(Duration::from_secs(5))),
        };
        fault
            .into_iter()
            .for_each(|fault| self.world.mock.on_next_call(fault));
        self.gates.push(gate.clone());
        let started = self.history.len() - 1;
        let since = QUESTIONS.map(|question| {
            let bears_on = |(_, at)| question == Question::List || question == Question::Can(at);
            let writes = self
                .calls
                .iter()
                .filter(|call| call.write.is_some_and(bears_on));
            writes.map(|call| call.started).min().unwrap_or(started)
        });
        self.calls.push(Call {
            future: future.boxed_local(),
            gate,
            write,
            since,
            started,
        });
        self.poll(self.calls.len() - 1);
    }

    fn poll(&mut self, at: usize) {
        let outcome = (&mut self.calls[at].future).now_or_never();
        self.world.mock.clear_faults();
        self.record_truth();
        match outcome {
            None => {}
            Some(Outcome::Write {
                is_confirmed: false,
            }) => self.abandon(at),
            Some(Outcome::Write { .. }) => drop(self.calls.remove(at)),
            Some(Outcome::Read(user, answers)) => {
                let since = self.calls.remove(at).since;
                for (question, answer) in answers {
                    let q = QUESTIONS
                        .iter()
                        .position(|known| *known == question)
                        .unwrap();
                    let truths =
                        Vec::from_iter(self.history[since[q]..].iter().map(|t| &t[user][q]));
                    let is_right = truths.contains(&&answer) || answer == Err(INJECTED.into());
                    assert!(
                        is_right,
                        "{question:?} got {answer:?}, and the mock {truths:?}"
                    );
                }
            }
        }
    }

    fn abandon(&mut self, at: usize) {
        if let Some((write, id)) = self.calls.remove(at).write {
            self.unsettled = Some((write, id, Instant::now() + DEFAULT_SETTLE_TIME));
        }
    }

    async fn take(&mut self, step: Step) {
        let Self {
            world,
            cached,
            tokens,
            ..
        } = *self;
        match step {
            Step::Ask(user, question, trouble) => self.start(trouble, None, async move {
                Outcome::Read(
                    user,
                    vec![(question, ask(world, cached, &tokens[user], question).await)],
                )
            }),
            Step::CheckBoth(user, trouble) => self.start(trouble, None, async move {
                Outcome::Read(user, check_both(cached, &tokens[user]).await)
            }),
            Step::Write(what, at, trouble) => self.start(trouble, Some((what, at)), async move {
                Outcome::Write {
                    is_confirmed: write(world, cached, what, IDS[at]).await,
                }
            }),
            Step::Release(_) | Step::Poll(_) | Step::Cancel(_) if self.calls.is_empty() => {}
            Step::Release(call) => {
                call.get(&self.calls).gate.open();
                self.poll(call.index(self.calls.len()));
            }
            Step::Poll(call) => self.poll(call.index(self.calls.len())),
            Step::Cancel(call) => self.abandon(call.index(self.calls.len())),
            Step::LandLate => {
                if let Some((what, at, _)) =
                    self.unsettled.take().filter(|late| Instant::now() < late.2)
                {
                    write(world, &world.mock, what, IDS[at]).await;
                }
            }
            Step::Advance(seconds) => advance(Duration::from_secs(seconds)).await,
        }
        self.record_truth();
    }
}

async fn run(capacity: usize, steps: Vec<Step>) {
    let world = World::new().await;
    let cached = CachedBackend::builder(world.mock.clone(), TTL)
        .capacity(capacity)
        .build()
        .unwrap();
    let tokens = [
        world.token.clone(),
        world.viewer.token_expiring_in(Duration::from_secs(75)),
    ];
    let world = &world;
    let cached = &cached;
    let tokens = &tokens;
    let mut run = Run {
        world,
        cached,
        tokens,
        calls: vec![],
        gates: vec![],
        history: vec![],
        unsettled: None,
    };
    run.record_truth();
    for step in steps {
        run.take(step).await;
    }
    // Whatever is left must finish, latest first, so with no help from the call that it joined.
    while let Some(last) = run.calls.len().checked_sub(1) {
        run.gates.iter().for_each(Gate::open);
        run.take(Step::Advance(6)).await;
        run.poll(last);
        assert_eq!(run.calls.len(), last, "a call hangs");
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn every_answer_is_one_that_the_uncached_mock_gave(
        capacity in prop::sample::select(&[2, 8, 100, 100]),
        steps in prop::collection::vec(step(), 1..80),
    ) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(tokio::task::unconstrained(run(capacity, steps)));
    }
}
