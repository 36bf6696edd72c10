//! Random interleavings of reads, writes, delays, failures and cancellations.
//!
//! Whenever anything may have changed, the uncached mock is asked every question. An answer from the
//! cache must be one that the mock gave while the read ran, or while a write that overlaps its start
//! ran.

use std::time::Duration;

use futures_util::{FutureExt, future::LocalBoxFuture};
use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};
use sentinel_cache::{CachedBackend, DEFAULT_SETTLE_TIME};
use sentinel_core::*;
use sentinel_mock::{Fault, Gate, MockUser};
use tokio::time::{Instant, advance};

use crate::support::*;

const IDS: [Uuid; 3] = [DOC, OTHER, Uuid::from_u128(3)];
const INJECTED: &str = "injected";
const READERS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Question {
    Can(usize),
    List(Option<u32>),
}
const QUESTIONS: [Question; 5] = [
    Question::List(None),
    Question::List(Some(2)),
    Question::Can(0),
    Question::Can(1),
    Question::Can(2),
];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Write {
    Register {
        elsewhere: bool,
        visibility: Visibility,
    },
    Deregister,
    Share {
        group: bool,
        permission: Action,
    },
    Unshare {
        group: bool,
    },
    Set(Visibility),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Trouble {
    None,
    Fail,
    FailReply,
    Hold,
    HoldReply,
    Delay,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    Ask {
        reader: usize,
        question: Question,
        is_fresh: bool,
        trouble: Trouble,
    },
    CheckAll(usize, Trouble),
    /// Every reader asks every question, starting at this one.
    AskEverything(usize),
    Write(Write, usize, Trouble),
    /// Opens a call's gate, and polls it.
    Release(Index),
    Poll(Index),
    Cancel(Index),
    /// Applies the last failed or cancelled write behind the cache's back, if it is not too late.
    LandLate,
    Advance(u64),
    SwitchInstance,
}

pub(crate) fn steps() -> impl Strategy<Value = Vec<Step>> {
    use Trouble::*;
    let trouble = || select(&[None, None, None, Fail, Hold, HoldReply, HoldReply, Delay]);
    // A write that fails keeps some lists out of the cache for a while, so few do.
    let write_trouble = prop_oneof![
        12 => select(&[None, None, None, Hold, HoldReply]),
        3 => select(&[Fail, FailReply]),
    ];

    let visibility = || {
        use Visibility::*;
        select(&[Private, Private, Workspace, Public])
    };
    let write = prop_oneof![
        3 => (prop::bool::weighted(0.2), visibility())
            .prop_map(|(elsewhere, visibility)| Write::Register { elsewhere, visibility }),
        1 => Just(Write::Deregister),
        3 => (any::<bool>(), select(&[Action::View, Action::Edit]))
            .prop_map(|(group, permission)| Write::Share { group, permission }),
        2 => any::<bool>().prop_map(|group| Write::Unshare { group }),
        2 => visibility().prop_map(Write::Set),
    ];
    let ask = (
        0..READERS,
        select(&QUESTIONS),
        prop::bool::weighted(0.2),
        trouble(),
    );

    let step = prop_oneof![
        10 => ask.prop_map(|(reader, question, is_fresh, trouble)| {
            Step::Ask { reader, question, is_fresh, trouble }
        }),
        2 => (0..READERS, trouble()).prop_map(|(reader, trouble)| Step::CheckAll(reader, trouble)),
        5 => (0..QUESTIONS.len()).prop_map(Step::AskEverything),
        8 => (write, 0..IDS.len(), write_trouble).prop_map(|(w, id, t)| Step::Write(w, id, t)),
        8 => any::<Index>().prop_map(Step::Release),
        1 => any::<Index>().prop_map(Step::Poll),
        1 => any::<Index>().prop_map(Step::Cancel),
        1 => Just(Step::LandLate),
        2 => select(&[1, 10, 29, 31]).prop_map(Step::Advance),
        3 => Just(Step::SwitchInstance),
    ];
    prop::collection::vec(step, 1..80)
}

/// The ids that are allowed, or the refusal.
type Answer = Result<Vec<Uuid>, String>;

/// A token, and the action that it always asks about.
struct Reader {
    token: Token,
    action: Action,
}

impl Reader {
    async fn ask(&self, backend: &dyn PermissionBackend, question: Question) -> Answer {
        let Self { token, action } = self;
        let workspace = token.unverified_workspace().unwrap();

        let ids = match question {
            Question::Can(at) => (backend.can(token, "document", IDS[at], *action).await)
                .map(|allowed| Vec::from_iter(allowed.then_some(IDS[at]))),
            Question::List(limit) => (backend
                .accessible(token, "document", *action, workspace, limit))
            .await
            .map(|list| list.resource_ids().to_vec()),
        };
        ids.map_err(|error| error.detail().into())
    }

    async fn check_all(&self, backend: &dyn PermissionBackend) -> Vec<(Question, Answer)> {
        let checks = IDS.map(|id| PermissionCheck::new("document", id, self.action));
        let results = backend.check(&self.token, &checks).await;

        let answer = |at: usize| match &results {
            Ok(results) => Ok(Vec::from_iter(results[at].allowed.then_some(IDS[at]))),
            Err(error) => Err(error.detail().into()),
        };
        Vec::from_iter((0..IDS.len()).map(|at| (Question::Can(at), answer(at))))
    }
}

/// Two workspaces and a group, and someone for each of the server's rules.
struct Cast<'a> {
    world: &'a World,
    group: GroupId,
    outsider: MockUser,
    other_workspace: WorkspaceId,
    readers: [Reader; READERS],
}

impl<'a> Cast<'a> {
    fn new(world: &'a World) -> Self {
        world.mock.allow_public();
        let acme = world.mock.workspace_with_id("acme", world.workspace);
        let other = world.mock.workspace("other");
        let outsider = other.member("Outsider", Role::Editor);
        let in_group = acme.member("In group", Role::Viewer);
        let group = acme.group("Reviewers", &[&in_group]);

        let readers = [
            (world.token.clone(), Action::View),
            (
                world.viewer.token_expiring_in(Duration::from_secs(75)),
                Action::Edit,
            ),
            (in_group.token(), Action::View),
            (world.author.token(), Action::Edit),
            (acme.member("Admin", Role::Admin).token(), Action::View),
            (
                other.admit(&world.viewer, Role::Viewer).token(),
                Action::View,
            ),
        ];
        Self {
            world,
            group,
            outsider,
            other_workspace: other.id(),
            readers: readers.map(|(token, action)| Reader { token, action }),
        }
    }

    async fn write(&self, backend: &impl PermissionBackend, write: Write, id: Uuid) -> Result<()> {
        let world = self.world;
        let token = &world.author.token();
        let grantee = |group| match group {
            true => Grantee::Group(self.group),
            false => Grantee::User(world.viewer.id()),
        };

        match write {
            Write::Register {
                elsewhere: true,
                visibility,
            } => {
                let owner = self.outsider.id();
                let acl = backend.register_resource(
                    "document",
                    id,
                    self.other_workspace,
                    owner,
                    visibility,
                );
                acl.await.map(drop)
            }
            Write::Register { visibility, .. } => {
                world.register(backend, id, visibility).await.map(drop)
            }
            Write::Deregister => backend.deregister_resource("document", id).await,
            Write::Share { group, permission } => {
                backend
                    .share(token, "document", id, grantee(group), permission)
                    .await
            }
            Write::Unshare { group } => {
                backend.unshare(token, "document", id, grantee(group)).await
            }
            Write::Set(visibility) => {
                let acl = backend.update_visibility(token, "document", id, visibility);
                acl.await.map(drop)
            }
        }
    }
}

enum Outcome {
    Read(usize, Vec<(Question, Answer)>),
    Write(Result<()>),
}

struct Call<'a> {
    future: LocalBoxFuture<'a, Outcome>,
    gate: Gate,
    write: Option<(Write, usize)>,
    /// For each of `QUESTIONS`, the oldest moment in the history that may answer it.
    since: [usize; QUESTIONS.len()],
    started: usize,
}

struct Run<'a> {
    cast: &'a Cast<'a>,
    instances: &'a [Cached],
    /// The instance that gets the next call.
    current: usize,
    calls: Vec<Call<'a>>,
    /// Also those of cancelled calls, whose reads others may have joined.
    gates: Vec<Gate>,
    /// At each moment, the mock's answers by reader and question.
    history: Vec<[[Answer; QUESTIONS.len()]; READERS]>,
    unsettled: Option<(Write, usize, Instant)>,
}

impl<'a> Run<'a> {
    fn record_truth(&mut self) {
        let mock = &self.cast.world.mock;
        let truth =
            |reader: &Reader| QUESTIONS.map(|q| reader.ask(mock, q).now_or_never().unwrap());
        self.history.push(self.cast.readers.each_ref().map(truth));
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
        if let Some(fault) = fault {
            self.cast.world.mock.on_next_call(fault);
            self.gates.push(gate.clone());
        }

        let started = self.history.len() - 1;
        let since = QUESTIONS.map(|question| {
            let bears_on = |(_, at)| !matches!(question, Question::Can(other) if other != at);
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
        self.cast.world.mock.clear_faults();
        if self.calls[at].write.is_some() {
            self.record_truth();
        }

        match outcome {
            None => {}
            Some(Outcome::Write(Err(error))) if error.may_have_been_applied() => self.abandon(at),
            Some(Outcome::Write(_)) => drop(self.calls.remove(at)),
            Some(Outcome::Read(reader, answers)) => {
                let since = self.calls.remove(at).since;

                for (question, answer) in answers {
                    let q = QUESTIONS
                        .iter()
                        .position(|known| *known == question)
                        .unwrap();
                    let truths =
                        Vec::from_iter(self.history[since[q]..].iter().map(|t| &t[reader][q]));
                    let is_right = truths.contains(&&answer) || answer == Err(INJECTED.into());
                    assert!(
                        is_right,
                        "{reader}: {question:?} got {answer:?}, and the mock {truths:?}"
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

    fn ask(&mut self, cached: Cached, reader: usize, question: Question, trouble: Trouble) {
        let asker = &self.cast.readers[reader];
        self.start(trouble, None, async move {
            Outcome::Read(reader, vec![(question, asker.ask(&cached, question).await)])
        });
    }

    async fn take(&mut self, step: Step) {
        let cast = self.cast;
        let cached = &self.instances[self.current];

        match step {
            Step::Ask {
                reader,
                question,
                is_fresh,
                trouble,
            } => {
                let cached = if is_fresh {
                    cached.fresh()
                } else {
                    cached.clone()
                };
                self.ask(cached, reader, question, trouble);
            }
            Step::CheckAll(reader, trouble) => self.start(trouble, None, async move {
                Outcome::Read(reader, cast.readers[reader].check_all(cached).await)
            }),
            Step::AskEverything(first) => {
                for cached in self.instances {
                    for &question in QUESTIONS.iter().cycle().skip(first).take(QUESTIONS.len()) {
                        (0..READERS)
                            .for_each(|r| self.ask(cached.clone(), r, question, Trouble::None));
                    }
                }
            }
            Step::Write(what, at, trouble) => self.start(trouble, Some((what, at)), async move {
                Outcome::Write(cast.write(cached, what, IDS[at]).await)
            }),
            Step::Release(_) | Step::Poll(_) | Step::Cancel(_) if self.calls.is_empty() => {}
            Step::Release(call) => {
                call.get(&self.calls).gate.open();
                self.poll(call.index(self.calls.len()));
            }
            Step::Poll(call) => self.poll(call.index(self.calls.len())),
            Step::Cancel(call) => self.abandon(call.index(self.calls.len())),
            Step::LandLate => {
                let unsettled = self.unsettled.take();
                if let Some((what, at, _)) = unsettled.filter(|late| Instant::now() < late.2) {
                    let _ = cast.write(&cast.world.mock, what, IDS[at]).await;
                    self.record_truth();
                }
            }
            Step::Advance(seconds) => {
                advance(Duration::from_secs(seconds)).await;
                self.record_truth();
            }
            Step::SwitchInstance => self.current = (self.current + 1) % self.instances.len(),
        }
    }
}

/// Takes the steps. After each, `deliver` waits until the instances have heard each other.
pub(crate) async fn run(
    world: &World,
    instances: &[Cached],
    steps: Vec<Step>,
    deliver: impl AsyncFn(),
) {
    let cast = Cast::new(world);
    let mut run = Run {
        cast: &cast,
        instances,
        current: 0,
        calls: vec![],
        gates: vec![],
        history: vec![],
        unsettled: None,
    };
    run.record_truth();

    for step in steps {
        run.take(step).await;
        deliver().await;
    }

    // Whatever is left must finish, latest first, so with no help from the call that it joined.
    run.gates.iter().for_each(Gate::open);
    while let Some(last) = run.calls.len().checked_sub(1) {
        run.poll(last);
        if run.calls.len() > last {
            run.take(Step::Advance(6)).await;
            run.poll(last);
        }
        assert_eq!(run.calls.len(), last, "a call hangs");
    }
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_answer_is_one_that_the_uncached_mock_gave(
        capacity in select(&[2, 16, 40, 1000, 1000]),
        // With this many more rows that everyone sees, lists share a base.
        more_rows in select(&[0, 40]),
        steps in steps(),
    ) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();

        runtime.block_on(tokio::task::unconstrained(async {
            let world = World::new().await;
            for id in 100..100 + more_rows {
                world.author.resource_with_id("document", Visibility::Workspace, Uuid::from_u128(id));
            }
            let cached = CachedBackend::builder(world.mock.clone(), TTL).capacity(capacity);
            run(&world, &[cached.build().unwrap()], steps, async || {}).await;
        }));
    }
}
