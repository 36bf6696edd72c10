//! Writes that could undo each other take effect in the order in which they began.
//!
//! The model is the mock in process, which is given the same writes one after the other.

use std::{pin::pin, time::Duration};

use futures_util::{
    FutureExt,
    future::{join, select},
};
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer, MockUser, Operation};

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

/// The visibility and the shares, or `None` if it is not registered.
type State = Option<(Visibility, Vec<String>)>;

struct World {
    mock: MockBackend,
    _server: MockServer,
    colleagues: [MockUser; 2],
    over_http: Writer,
    model: Writer,
}

struct Writer(Sentinel, Caller);

impl World {
    async fn new() -> Self {
        let mock = MockBackend::new();
        let server = MockServer::start(&mock).await.unwrap();
        let acme = mock.workspace("acme");
        let token = acme.member("Owner", Role::Editor).token();

        let writer = async |builder: SentinelBuilder| {
            let sentinel = builder.build().unwrap();
            Writer(sentinel.clone(), sentinel.caller(&token).await.unwrap())
        };
        let retry = RetryConfig::default().backoff(Duration::ZERO);

        Self {
            over_http: writer(client(&server, &mock).retry(retry)).await,
            model: writer(Sentinel::in_process(mock.clone())).await,
            colleagues: ["A", "B"].map(|name| acme.member(name, Role::Viewer)),
            _server: server,
            mock,
        }
    }

    async fn write(&self, writer: &Writer, way: Way, write: Write, id: Uuid) -> Result<()> {
        let (backend, caller) = (writer.0.permissions(), &writer.1);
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

    /// A new resource after these writes in the model, and whether each succeeded.
    async fn modelled(&self, writes: &[Write]) -> (Uuid, Vec<bool>) {
        let id = Uuid::new_v4();
        let mut successes = Vec::new();

        for &write in writes {
            successes.push(
                self.write(&self.model, Way::Backend, write, id)
                    .await
                    .is_ok(),
            );
        }
        (id, successes)
    }

    async fn state(&self, id: Uuid) -> State {
        let acl = self.mock.get_resource_acl("row", id).await.ok()?;
        let describe = |share: &Share| format!("{:?} {}", share.grantee, share.permission);

        let mut shares = Vec::from_iter(acl.shares.iter().map(describe));
        shares.sort();
        Some((acl.visibility, shares))
    }

    /// Whether the order of two writes shows, from any start.
    async fn does_order_matter(&self, one: Write, other: Write) -> bool {
        for start in STARTS {
            let (id, forwards) = self.modelled(&[start, &[one, other]].concat()).await;
            let (other_id, mut backwards) = self.modelled(&[start, &[other, one]].concat()).await;
            backwards[start.len()..].reverse();

            if forwards != backwards || self.state(id).await != self.state(other_id).await {
                return one != other;
            }
        }
        false
    }

    /// Long enough for a write that does not wait to end.
    async fn some_round_trips(&self) {
        for _ in 0..6 {
            self.over_http
                .0
                .permissions()
                .list_organizations(false)
                .await
                .unwrap();
        }
    }

    async fn race(&self, start: &[Write], writes: [(Write, Way); 2], delay: Delay) {
        let case = format!("{start:?}, then {writes:?} with the first {delay:?}");
        let [(first, first_way), (second, second_way)] = writes;
        let must_wait = self.does_order_matter(first, second).await;
        let (id, _) = self.modelled(start).await;

        let gate = Gate::new();
        let hold = Fault::Hold(gate.clone());
        match delay {
            Delay::AtItsStart => self.mock.on_next_call(hold),
            Delay::AtTheServer => self.mock.on_next(first.operation(), hold),
            Delay::InARetry => {
                let lost = Fault::FailReply(Error::from_status(503, "lost"));
                self.mock.on_next(first.operation(), lost);
                self.mock.on_next(first.operation(), hold);
            }
        }

        // A write to nothing may end before it gets that far.
        let one = self.write(&self.over_http, first_way, first, id).shared();
        select(one.clone(), pin!(gate.reached_by(1))).await;
        self.mock.clear_faults();

        let other = self.write(&self.over_http, second_way, second, id).shared();
        if must_wait {
            let mut waiting = pin!(other.clone().then(|_| std::future::pending::<()>()));
            select(&mut waiting, pin!(self.some_round_trips())).await;
        } else {
            let outcome = tokio::time::timeout(Duration::from_secs(4), other.clone()).await;
            assert!(outcome.is_ok(), "it waited: {case}");
        }
        gate.open();
        let (_, outcome) = join(one, other).await;

        // A `Caller` checks the user without waiting, so it may not find what is being registered.
        let is_too_early = second_way == Way::Caller && start.is_empty() && outcome.is_err();
        let applied = if is_too_early {
            &[first][..]
        } else {
            &[first, second]
        };
        let (expected, _) = self.modelled(&[start, applied].concat()).await;
        assert_eq!(self.state(id).await, self.state(expected).await, "{case}");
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
}

async fn race_every_pair(seed: u64) {
    let world = World::new().await;
    let mut random = fastrand::Rng::with_seed(seed);

    for first in WRITES {
        for second in WRITES {
            let mut way = || {
                random
                    .choice([Way::Backend, Way::AsService, Way::Caller])
                    .unwrap()
            };
            let writes = [(first, way()), (second, way())];
            let delay = random.choice([Delay::AtItsStart, Delay::AtTheServer, Delay::InARetry]);

            world
                .race(random.choice(STARTS).unwrap(), writes, delay.unwrap())
                .await;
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
    for seed in 1..20 {
        race_every_pair(seed).await;
    }
}

#[tokio::test]
async fn a_write_whose_caller_has_gone_keeps_its_place_until_the_server_answers() {
    let world = World::new().await;
    let (id, _) = world.modelled(STARTS[1]).await;
    let write = |write| world.write(&world.over_http, Way::Backend, write, id);

    let gate = Gate::new();
    world
        .mock
        .on_next(Operation::Share, Fault::Hold(gate.clone()));
    select(
        pin!(write(Write::Share(0, Action::Edit))),
        pin!(gate.reached_by(1)),
    )
    .await;

    let release = world.some_round_trips().map(|()| gate.open());
    join(write(Write::Unshare(0)), release).await.0.unwrap();

    assert_eq!(world.state(id).await, Some((Visibility::Private, vec![])));
}

#[tokio::test]
async fn a_stuck_write_holds_a_revocation_up_for_only_half_its_deadline_and_is_then_never_sent() {
    for way in [Way::Backend, Way::Caller] {
        let world = World::new().await;
        let (id, _) = world.modelled(STARTS[2]).await;
        let write = |write| world.write(&world.over_http, way, write, id);

        // Nobody polls it after it has begun.
        let mut stuck = pin!(write(Write::Share(0, Action::Edit)));
        assert!(futures_util::poll!(&mut stuck).is_pending());

        let halfway = world.some_round_trips().then(|()| skip(5 * SECOND));
        join(write(Write::Unshare(0)), halfway).await.0.unwrap();

        assert_eq!(stuck.await.unwrap_err().code(), "overloaded");
        assert_eq!(world.state(id).await.unwrap().1.len(), 1);
    }
}

#[tokio::test]
async fn a_write_that_was_answered_holds_nobody_up_though_nobody_polls_it() {
    let world = World::new().await;
    let id = Uuid::new_v4();
    let write = |write| world.write(&world.over_http, Way::Backend, write, id);

    let mut unpolled = pin!(write(WRITES[0]));
    assert!(futures_util::poll!(&mut unpolled).is_pending());

    write(Write::Share(0, Action::View)).await.unwrap();
}

#[tokio::test]
async fn the_later_description_of_an_action_holds() {
    let world = World::new().await;
    let backend = world.over_http.0.permissions();
    let define = async |name, description: Option<&str>| {
        let mut action = ActionDefinition::new(name);
        action.description = description.map(String::from);
        backend.register_actions(&[action]).await.unwrap()
    };

    let gate = Gate::new();
    world.mock.on_next_call(Fault::Hold(gate.clone()));
    let meanwhile = async {
        gate.reached_by(1).await;
        define("import", None).await;
        join(
            define("export", Some("New")),
            world.some_round_trips().map(|()| gate.open()),
        )
        .await
    };
    join(define("export", Some("Old")), meanwhile).await;

    assert_eq!(
        define("export", None).await[0].description.as_deref(),
        Some("New")
    );
}

#[tokio::test]
async fn a_share_does_not_pass_a_revocation_whose_user_is_still_being_checked() {
    let world = World::new().await;
    let (id, _) = world.modelled(STARTS[2]).await;
    let write = |write| world.write(&world.over_http, Way::Caller, write, id);

    // Nobody polls it for more than half of the share's deadline.
    let mut unshare = pin!(write(Write::Unshare(0)));
    assert!(futures_util::poll!(&mut unshare).is_pending());
    let later = async {
        world.some_round_trips().await;
        skip(6 * SECOND).await;
        world.some_round_trips().await;
        unshare.await
    };

    let (_, unshared) = join(write(Write::Share(0, Action::Edit)), later).await;
    unshared.unwrap();
}
