//! An earlier write never undoes a later one, and who may not write holds nobody up.
//!
//! The model is the mock in process, which is given the permitted writes one after the other.

use std::{
    future::{pending, poll_fn},
    pin::pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{
    body::Bytes,
    http::{HeaderMap, Method, Uri},
};
use futures_util::{
    FutureExt, StreamExt,
    future::{join, join_all, select},
    stream::FuturesUnordered,
};
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockUser, Operation};
use tokio::sync::Semaphore;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Write {
    Register(Visibility),
    Deregister,
    /// With the colleague of this number.
    Share(usize, Action),
    Unshare(usize),
    SetVisibility(Visibility),
}

const WRITES: [Write; 10] = [
    Write::Register(Visibility::Private),
    Write::Register(Visibility::Workspace),
    Write::Deregister,
    Write::Share(0, Action::View),
    Write::Share(0, Action::Edit),
    Write::Share(1, Action::View),
    Write::Unshare(0),
    Write::Unshare(1),
    Write::SetVisibility(Visibility::Private),
    Write::SetVisibility(Visibility::Workspace),
];

/// The writes that make each state that a resource can start in.
const STARTS: [&[Write]; 3] = [&[], &[WRITES[0]], &[WRITES[1], WRITES[3], WRITES[5]]];

/// Where the first write is when the second begins.
#[derive(Clone, Copy, Debug)]
enum Delay {
    /// At its first request, which for most is a lookup or a check of the user.
    AtItsStart,
    /// Its own request is at the server.
    AtTheServer,
    /// It has landed, its reply was a 503, and the retry is at the server.
    InARetry,
}

/// How the application makes a write.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Backend,
    AsService,
    Caller,
}

/// Only the first two may write.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Who {
    Owner,
    Admin,
    /// The colleague of number 0, who at some starts has a share.
    Colleague,
    Stranger,
    RevokedAdmin,
}

const EVERYONE: [Who; 5] = [
    Who::Owner,
    Who::Admin,
    Who::Colleague,
    Who::Stranger,
    Who::RevokedAdmin,
];

#[derive(Clone, Copy, Debug)]
struct Step(Write, Way, Who);

/// The visibility and the shares, or `None` if it is not registered.
type State = Option<(Visibility, Vec<String>)>;

struct World {
    mock: MockBackend,
    server: MockServer,
    colleagues: [MockUser; 2],
    over_http: Client,
    model: Client,
}

/// The callers are in the order of `EVERYONE`.
struct Client(Sentinel, Vec<Caller>);

impl World {
    async fn new() -> Self {
        Self::with(|builder| builder).await
    }

    async fn with(change: impl FnOnce(SentinelBuilder) -> SentinelBuilder) -> Self {
        let mock = MockBackend::new();
        let server = MockServer::start(&mock).await.unwrap();
        let acme = mock.workspace("acme");
        let colleagues = ["A", "B"].map(|name| acme.member(name, Role::Editor));
        let tokens = [
            acme.member("Owner", Role::Editor).token(),
            acme.member("Admin", Role::Admin).token(),
            colleagues[0].token(),
            mock.workspace("other")
                .member("Stranger", Role::Owner)
                .token(),
            acme.member("Former", Role::Admin).token(),
        ];

        let client_of = async |builder: SentinelBuilder| {
            let sentinel = builder.build().unwrap();
            let callers = join_all(tokens.iter().map(|token| sentinel.caller(token))).await;
            Client(sentinel, callers.into_iter().map(Result::unwrap).collect())
        };
        let retry = RetryConfig::default().backoff(Duration::ZERO);
        let over_http = client_of(change(client(&server, &mock).retry(retry))).await;
        let model = client_of(Sentinel::in_process(mock.clone())).await;
        mock.revoke(&tokens[Who::RevokedAdmin as usize]);

        Self {
            mock,
            server,
            colleagues,
            over_http,
            model,
        }
    }

    async fn make(&self, client: &Client, Step(write, way, who): Step, id: Uuid) -> Result<()> {
        let (backend, caller) = (client.0.permissions(), &client.1[who as usize]);
        let (token, workspace, owner) = (caller.token(), caller.workspace_id(), caller.user_id());
        let to = |number: usize| Grantee::User(self.colleagues[number].id());

        match (write, way) {
            (Write::Register(v), Way::Caller) => caller.register("row", id, v).await.map(drop),
            (Write::Register(v), _) => backend
                .register_resource("row", id, workspace, owner, v)
                .await
                .map(drop),
            (Write::Deregister, Way::Caller) => caller.deregister("row", id).await,
            (Write::Deregister, _) => backend.deregister_resource("row", id).await,
            (Write::Share(n, may), Way::Caller) => caller.share("row", id, to(n), may).await,
            (Write::Share(n, may), _) => backend.share(token, "row", id, to(n), may).await,
            (Write::Unshare(n), Way::Caller) => caller.unshare("row", id, to(n)).await,
            (Write::Unshare(n), Way::Backend) => backend.unshare(token, "row", id, to(n)).await,
            (Write::Unshare(n), Way::AsService) => {
                backend.unshare_as_service("row", id, to(n)).await
            }
            (Write::SetVisibility(v), Way::Caller) => {
                caller.update_visibility("row", id, v).await.map(drop)
            }
            (Write::SetVisibility(v), Way::Backend) => backend
                .update_visibility(token, "row", id, v)
                .await
                .map(drop),
            (Write::SetVisibility(v), Way::AsService) => backend
                .update_visibility_as_service("row", id, v)
                .await
                .map(drop),
        }
    }

    /// Over HTTP, through a `Caller`.
    async fn write(&self, who: Who, write: Write, id: Uuid) -> Result<()> {
        self.make(&self.over_http, Step(write, Way::Caller, who), id)
            .await
    }

    /// A new resource after the owner has made these writes in the model.
    async fn modelled(&self, writes: &[Write]) -> Uuid {
        let id = Uuid::new_v4();
        for &write in writes {
            _ = self
                .make(&self.model, Step(write, Way::Backend, Who::Owner), id)
                .await;
        }
        id
    }

    async fn state(&self, id: Uuid) -> State {
        let acl = self.mock.get_resource_acl("row", id).await.ok()?;
        let describe = |share: &Share| format!("{:?} {}", share.grantee, share.permission);

        let mut shares = Vec::from_iter(acl.shares.iter().map(describe));
        shares.sort();
        Some((acl.visibility, shares))
    }

    async fn state_after(&self, start: &[Write], writes: &[Write]) -> State {
        self.state(self.modelled(&[start, writes].concat()).await)
            .await
    }

    /// Long enough for a write that does not wait to end.
    async fn some_round_trips(&self) {
        let backend = self.over_http.0.permissions();
        for _ in 0..6 {
            backend.list_organizations(false).await.unwrap();
        }
    }

    fn hold_next(&self, operation: Operation) -> Gate {
        let gate = Gate::new();
        self.mock.on_next(operation, Fault::Hold(gate.clone()));
        gate
    }

    fn delay_next(&self, write: Write, delay: Delay) -> Gate {
        let gate = Gate::new();
        let hold = Fault::Hold(gate.clone());
        let lost = Fault::FailReply(Error::from_status(503, "lost"));

        match delay {
            Delay::AtItsStart => self.mock.on_next_call(hold),
            Delay::AtTheServer => self.mock.on_next(write.operation(), hold),
            Delay::InARetry => {
                self.mock.on_next(write.operation(), lost);
                self.mock.on_next(write.operation(), hold);
            }
        }
        gate
    }

    async fn race(&self, start: &[Write], [first, second]: [Step; 2], delay: Delay) {
        let case = format!("{start:?}, then {first:?} {delay:?}, then {second:?}");
        let id = self.modelled(start).await;
        let gate = self.delay_next(first.0, delay);

        // A write that is refused, or finds nothing, may end before it gets that far.
        let one = self.make(&self.over_http, first, id).shared();
        select(one.clone(), pin!(gate.reached_by(1))).await;
        self.mock.clear_faults();

        let are_rivals = first.may_write() && second.may_write() && first.0.undoes(second.0);
        let is_in_its_guard = matches!(delay, Delay::AtItsStart) && !first.0.is_about_existence();

        let other = self.make(&self.over_http, second, id).shared();
        if are_rivals && !is_in_its_guard {
            let waiting = other.clone().then(|_| pending::<()>());
            select(pin!(waiting), pin!(self.some_round_trips())).await;
        } else {
            let outcome = tokio::time::timeout(4 * SECOND, other.clone()).await;
            assert!(outcome.is_ok(), "it waited: {case}");
        }
        gate.open();
        let outcomes: [_; 2] = join(one, other).await.into();

        let mut permitted = Vec::new();
        for (step, outcome) in [first, second].into_iter().zip(&outcomes) {
            let code = outcome.as_ref().err().map_or("ok", Error::code);
            let may_be_overtaken = are_rivals && is_in_its_guard && permitted.is_empty();

            let is_expected = match code {
                "not_found" => step.2 != Who::RevokedAdmin,
                "token_refused" => step.2 == Who::RevokedAdmin,
                "forbidden" => matches!(step.2, Who::Colleague | Who::Stranger),
                "conflict" => may_be_overtaken || matches!(step.0, Write::Register(_)),
                "ok" => step.may_write(),
                // The lost reply of a write whose resource is then deregistered.
                _ => matches!(delay, Delay::InARetry) && second.0 == Write::Deregister,
            };
            assert!(is_expected, "{step:?} ended in {outcome:?}: {case}");
            permitted.extend(step.may_write().then_some(step.0));
        }

        // A register or a deregister that is not awaited has no order.
        let mut expected = vec![self.state_after(start, &permitted).await];
        if permitted.iter().any(|write| write.is_about_existence()) {
            permitted.reverse();
            expected.push(self.state_after(start, &permitted).await);
        }
        let state = self.state(id).await;
        assert!(expected.contains(&state), "{state:?}: {case}");
    }
}

impl Write {
    fn operation(self) -> Operation {
        match self {
            Self::Register(_) => Operation::RegisterResource,
            Self::Deregister => Operation::DeregisterResource,
            Self::Share(..) => Operation::Share,
            Self::Unshare(_) => Operation::Unshare,
            Self::SetVisibility(_) => Operation::UpdateVisibility,
        }
    }

    fn is_about_existence(self) -> bool {
        matches!(self, Self::Register(_) | Self::Deregister)
    }

    fn undoes(self, other: Self) -> bool {
        use Write::*;

        match (self, other) {
            _ if self == other => false,
            (Share(a, _) | Unshare(a), Share(b, _) | Unshare(b)) => a == b,
            (SetVisibility(_), SetVisibility(_)) => true,
            (Register(_), Deregister) | (Deregister, Register(_)) => true,
            _ => false,
        }
    }
}

impl Step {
    fn random(write: Write, random: &mut fastrand::Rng) -> Self {
        let way = random
            .choice([Way::Backend, Way::AsService, Way::Caller])
            .unwrap();
        let has_user = match write {
            Write::Register(_) => false,
            Write::Deregister => way == Way::Caller,
            Write::Share(..) => true,
            Write::Unshare(_) | Write::SetVisibility(_) => way != Way::AsService,
        };

        match has_user && random.bool() {
            true => Self(write, way, random.choice(EVERYONE).unwrap()),
            false => Self(write, way, Who::Owner),
        }
    }

    fn may_write(self) -> bool {
        matches!(self.2, Who::Owner | Who::Admin)
    }
}

async fn race_every_pair(seed: u64) {
    let world = World::new().await;
    let mut random = fastrand::Rng::with_seed(seed);

    for first in WRITES {
        for second in WRITES {
            for delay in [Delay::AtItsStart, Delay::AtTheServer, Delay::InARetry] {
                let steps = [first, second].map(|write| Step::random(write, &mut random));
                world
                    .race(random.choice(STARTS).unwrap(), steps, delay)
                    .await;
            }
        }
    }
}

#[tokio::test]
async fn every_pair_of_writes_ends_as_if_made_in_turn_and_waits_only_if_it_must() {
    race_every_pair(0).await;
}

#[tokio::test]
#[ignore = "the same with more seeds"]
async fn every_pair_of_writes_keeps_its_order_for_many_more_seeds() {
    for seed in 1..10 {
        race_every_pair(seed).await;
    }
}

const RAISE: Write = Write::Share(0, Action::Edit);
const LOWER: Write = Write::Share(0, Action::View);
const UNSHARE: Write = Write::Unshare(0);
const OPEN: Write = Write::SetVisibility(Visibility::Workspace);
const PRIVATE: &[Write] = STARTS[1];

#[tokio::test]
async fn a_write_whose_caller_has_gone_keeps_its_lock_until_the_server_answers() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let gate = world.hold_next(Operation::Share);
    select(
        pin!(world.write(Who::Owner, RAISE, id)),
        pin!(gate.reached_by(1)),
    )
    .await;

    let release = world.some_round_trips().map(|()| gate.open());
    join(world.write(Who::Owner, UNSHARE, id), release)
        .await
        .0
        .unwrap();

    assert_eq!(world.state(id).await, world.state_after(PRIVATE, &[]).await);
}

#[tokio::test]
async fn a_write_whose_caller_goes_while_it_waits_is_never_sent() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let gate = world.hold_next(Operation::Share);
    let meanwhile = async {
        gate.reached_by(1).await;
        select(
            pin!(world.write(Who::Owner, RAISE, id)),
            pin!(world.some_round_trips()),
        )
        .await;
        gate.open();
    };
    join(world.write(Who::Owner, LOWER, id), meanwhile)
        .await
        .0
        .unwrap();
    world.some_round_trips().await;

    assert_eq!(world.mock.call_count(Operation::Share), 1);
}

#[tokio::test]
async fn an_unshare_that_finds_nothing_overtakes_a_share_which_then_sends_nothing() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let mut share = pin!(world.write(Who::Owner, RAISE, id));
    assert!(futures_util::poll!(&mut share).is_pending());
    assert_eq!(status_of(world.write(Who::Owner, UNSHARE, id).await), 404);

    let error = share.await.unwrap_err();
    assert_eq!(
        (error.code(), error.may_have_been_applied()),
        ("conflict", false)
    );
    assert_eq!(world.mock.call_count(Operation::Share), 0);
}

#[tokio::test]
async fn a_share_that_is_overtaken_still_checks_its_user() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let mut share = pin!(world.write(Who::RevokedAdmin, RAISE, id));
    assert!(futures_util::poll!(&mut share).is_pending());
    assert_eq!(status_of(world.write(Who::Owner, UNSHARE, id).await), 404);

    assert_eq!(status_of(share.await), 401);
}

#[tokio::test]
async fn a_write_that_needs_a_retry_holds_nobody_up_though_nobody_polls_it() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let gate = world.hold_next(Operation::Share);
    let mut unpolled = pin!(world.write(Who::Owner, RAISE, id));
    select(&mut unpolled, pin!(gate.reached_by(1))).await;
    gate.open();

    // This one waits for the lock, and then for its retry.
    let down = Fault::Fail(Error::from_status(503, "down"));
    world.mock.on_next(Operation::Unshare, down);
    let gate = world.hold_next(Operation::Unshare);
    let mut unpolled = pin!(world.write(Who::Owner, UNSHARE, id));
    select(&mut unpolled, pin!(gate.reached_by(1))).await;
    gate.open();

    world.write(Who::Owner, LOWER, id).await.unwrap();
    assert_eq!(
        world.state(id).await,
        world.state_after(PRIVATE, &[LOWER]).await
    );
}

#[tokio::test]
async fn the_writes_of_those_who_may_not_write_never_join_the_queue() {
    let world = World::new().await;
    let id = world.modelled(&[PRIVATE, &[RAISE]].concat()).await;
    world.mock.clear_calls();

    // They all end while the owner has the lock, so none of them could be ahead of its next write.
    let gate = world.hold_next(Operation::Share);
    let flood = async {
        gate.reached_by(1).await;
        for (who, status) in [
            (Who::Colleague, 403),
            (Who::Stranger, 403),
            (Who::RevokedAdmin, 401),
        ] {
            let writes = [RAISE, LOWER, UNSHARE].repeat(10);
            for outcome in join_all(writes.iter().map(|&write| world.write(who, write, id))).await {
                assert_eq!(status_of(outcome), status);
            }
        }
        gate.open();
    };
    join(world.write(Who::Owner, LOWER, id), flood)
        .await
        .0
        .unwrap();

    assert_eq!(world.mock.call_count(Operation::Share), 1);
    assert_eq!(
        world.state(id).await,
        world.state_after(PRIVATE, &[LOWER]).await
    );
}

/// The mock server refuses a token before it applies a fault, so this proxy holds the shares.
async fn proxy_that_holds_shares(server: &str, shares: Arc<Semaphore>) -> String {
    let server = server.to_owned();
    let client = reqwest::Client::new();

    let forward = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
        if uri.path().ends_with("/share") {
            shares.acquire().await.unwrap().forget();
        }
        let request = client.request(method, format!("{server}{uri}"));
        let reply = request.headers(headers).body(body).send().await.unwrap();
        (reply.status(), reply.bytes().await.unwrap())
    };

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(forward)).into_future());
    url
}

#[tokio::test]
async fn a_revoked_admins_flood_holds_the_owner_up_for_one_request() -> Result<()> {
    let world = World::new().await;
    let id = world.modelled(&[PRIVATE, &[RAISE]].concat()).await;

    let shares = Arc::new(Semaphore::new(0));
    let url = proxy_that_holds_shares(world.server.url(), shares.clone()).await;
    let sentinel = Sentinel::builder(url, "docs", world.mock.service_key()).build()?;
    let proxied = Client(sentinel, world.over_http.1.clone());
    let share = |write, who| world.make(&proxied, Step(write, Way::Backend, who), id);

    // The slot is free, so their first share gets the lock.
    let mut first = pin!(share(RAISE, Who::RevokedAdmin));
    select(&mut first, pin!(world.some_round_trips())).await;

    for outcome in join_all((0..20).map(|_| share(RAISE, Who::RevokedAdmin))).await {
        assert_eq!(status_of(outcome), 401);
    }

    shares.add_permits(2);
    let (refused, lowered) = join(first, share(LOWER, Who::Owner)).await;
    assert_eq!([status_of(refused), status_of(lowered)], [401, 200]);
    Ok(())
}

#[tokio::test]
async fn a_strangers_registrations_of_a_taken_id_do_not_queue_up() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let gate = world.hold_next(Operation::RegisterResource);
    let meanwhile = async {
        gate.reached_by(1).await;
        assert_eq!(
            status_of(world.write(Who::Stranger, WRITES[1], id).await),
            403
        );
        gate.open();
    };
    let (outcome, ()) = join(world.write(Who::Stranger, WRITES[0], id), meanwhile).await;

    assert_eq!(status_of(outcome), 403);
}

#[tokio::test]
async fn a_deregister_that_needs_a_retry_is_not_stopped_by_another_write() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let down = Fault::Fail(Error::from_status(503, "down"));
    world.mock.on_next(Operation::DeregisterResource, down);
    let gate = world.hold_next(Operation::DeregisterResource);
    let meanwhile = async {
        gate.reached_by(1).await;
        world.write(Who::Admin, OPEN, id).await.unwrap();
        gate.open();
    };
    join(world.write(Who::Owner, Write::Deregister, id), meanwhile)
        .await
        .0
        .unwrap();

    assert_eq!(world.state(id).await, None);
}

/// Holds a mutex around its writes, and before a share awaits an unshare in a task of its own.
struct Entangled {
    mutex: tokio::sync::Mutex<()>,
    client: OnceLock<PermissionClient>,
}

#[async_trait]
impl Decorator for Entangled {
    async fn share(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let client = self.client.get().unwrap().clone();
        let clearing = async move { client.unshare_as_service("row", id, grantee).await };
        let cleared = tokio::spawn(clearing).await.unwrap();
        assert!(matches!(status_of(cleared), 200 | 404));

        let _held = self.mutex.lock().await;
        next.share(token, resource_type, id, grantee, permission)
            .await
    }

    async fn unshare(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let _held = self.mutex.lock().await;
        next.unshare(token, resource_type, id, grantee).await
    }
}

#[tokio::test]
async fn a_decorator_with_a_mutex_or_a_write_of_its_own_does_not_deadlock() {
    let decorator = Arc::new(Entangled {
        mutex: Default::default(),
        client: Default::default(),
    });
    let world = World::with(|builder| builder.decorate(decorator.clone())).await;
    decorator
        .client
        .get_or_init(|| world.over_http.0.permissions().clone());
    let id = world.modelled(PRIVATE).await;

    let writes = [RAISE, UNSHARE, LOWER].map(|write| world.write(Who::Owner, write, id));
    for outcome in join_all(writes).await {
        assert!(matches!(status_of(outcome), 200 | 404 | 409));
    }
}

#[tokio::test]
async fn identical_writes_are_at_the_server_together() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;

    let gate = Gate::new();
    world
        .mock
        .on_every(Operation::Share, Fault::Hold(gate.clone()));
    let shares = join_all((0..150).map(|_| world.write(Who::Owner, RAISE, id)));
    let (outcomes, ()) = join(shares, gate.reached_by(2).map(|()| gate.open())).await;

    assert!(outcomes.iter().all(Result::is_ok));
}

#[tokio::test]
async fn a_write_in_a_long_queue_is_woken_only_a_few_times() {
    let world = World::new().await;
    let id = world.modelled(PRIVATE).await;
    let polls = AtomicUsize::new(0);

    let counted = |write| {
        let polls = &polls;
        let mut write = Box::pin(world.write(Who::Owner, write, id));
        poll_fn(move |context| {
            polls.fetch_add(1, SeqCst);
            write.as_mut().poll(context)
        })
    };
    let writes = FuturesUnordered::from_iter([RAISE, LOWER].repeat(125).into_iter().map(counted));
    let statuses: Vec<_> = writes.map(status_of).collect().await;

    assert!(statuses.iter().all(|status| matches!(status, 200 | 409)));
    assert!(polls.load(SeqCst) < 250 * 20, "{polls:?}");
    assert_eq!(
        world.state(id).await,
        world.state_after(PRIVATE, &[LOWER]).await
    );
}

#[tokio::test]
async fn a_guarded_write_takes_three_requests_in_two_round_trips() {
    let world = World::new().await;
    let id = world.modelled(&[]).await;
    let requests = async |write| {
        let before = world.server.request_count();
        world.write(Who::Owner, write, id).await.unwrap();
        world.server.request_count() - before
    };

    assert_eq!([requests(WRITES[0]).await, requests(RAISE).await], [2, 2]);

    for write in [UNSHARE, OPEN] {
        let gate = Gate::new();
        world
            .mock
            .on_next(Operation::Check, Fault::Hold(gate.clone()));
        world
            .mock
            .on_next(Operation::GetResourceAcl, Fault::Hold(gate.clone()));

        let together = gate.reached_by(2).map(|()| gate.open());
        assert_eq!(join(requests(write), together).await.0, 3);
    }
    assert_eq!(requests(Write::Deregister).await, 3);
}
