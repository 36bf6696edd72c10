//! Many checks, answered by one list.

use std::cell::Cell;

use futures_util::future::try_join_all;
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};
use sentinel_core::{validate::MAX_LIST_LIMIT, *};
use sentinel_http::HttpBackend;
use sentinel_mock::{Fault, MockBackend, Operation};
use sentinel_testkit::{Served, row, rows};
use serde_json::json;

use crate::support::*;

/// The rows from 0 up to `open` are open to the workspace.
async fn setup(open: u128) -> Served<HttpBackend> {
    let s = served(|builder| builder).await;
    s.open_rows(0..open);
    s
}

/// How many of the checks are allowed.
async fn granted(
    s: &Served<HttpBackend>,
    token: &Token,
    checks: &[PermissionCheck],
) -> Result<usize> {
    let results = s.client.check(token, checks).await?;
    Ok(results.iter().filter(|result| result.allowed).count())
}

/// The lists asked for and the items checked, since this was last asked.
fn work(mock: &MockBackend) -> (usize, usize) {
    let lists = mock.call_count(Operation::Accessible);
    let items = mock.calls().iter().map(|call| call.checks.len()).sum();

    mock.clear_calls();
    (lists, items)
}

#[tokio::test]
async fn a_page_is_one_list_and_a_few_rows_are_checked() {
    let s = setup(50).await;

    assert_eq!(granted(&s, &s.token, &rows(0..100)).await.unwrap(), 50);
    assert_eq!(work(&s.mock), (1, 0));

    assert_eq!(granted(&s, &s.token, &rows(0..7)).await.unwrap(), 7);
    assert_eq!(work(&s.mock), (0, 7));

    let decisions = try_join_all((0..250).map(|id| s.can_view(id)))
        .await
        .unwrap();
    assert_eq!(decisions, Vec::from_iter((0..250).map(|id| id < 50)));
    assert_eq!(work(&s.mock), (1, 0));
}

#[tokio::test]
async fn a_list_is_not_kept() {
    let s = setup(10).await;
    assert_eq!(granted(&s, &s.token, &rows(0..10)).await.unwrap(), 10);

    s.mock
        .deregister_resource("row", Uuid::nil())
        .await
        .unwrap();

    assert_eq!(granted(&s, &s.token, &rows(0..10)).await.unwrap(), 9);
}

#[tokio::test]
async fn an_admin_is_denied_what_is_unregistered_or_in_another_workspace() {
    let s = setup(5).await;
    let admin = s.acme.member("Admin", Role::Admin).token();
    let outsider = s.mock.workspace("other").member("Outsider", Role::Editor);
    outsider.resource_with_id("row", Visibility::Workspace, Uuid::from_u128(5));

    for count in [10, 1000] {
        assert_eq!(granted(&s, &admin, &rows(0..count)).await.unwrap(), 5);
        assert_eq!(work(&s.mock), (1, 0));
    }
}

#[tokio::test]
async fn full_access_with_no_ids_proves_nothing() {
    let s = setup(0).await;
    let results = Vec::from_iter((0..10).map(|id| row(id).answer("docs", id == 3)));
    let server = Scripted::start([
        reply(200, json!({ "resource_ids": [], "has_full_access": true })),
        reply(200, json!({ "results": results })),
    ]);

    let results = server.await.backend().check(&s.token, &rows(0..10)).await;

    let decisions = Vec::from_iter(results.unwrap().iter().map(|result| result.allowed));
    assert_eq!(decisions, Vec::from_iter((0..10).map(|id| id == 3)));
}

#[tokio::test]
async fn a_list_that_is_cut_short_proves_only_its_allowed_and_is_not_tried_again_soon() {
    let s = setup(10_010).await;
    let viewer = || s.acme.member("Viewer", Role::Viewer).token();
    let page = rows(9_990..10_020);

    assert_eq!(granted(&s, &viewer(), &page).await.unwrap(), 20);
    assert_eq!(work(&s.mock), (1, 20));

    assert_eq!(granted(&s, &viewer(), &page).await.unwrap(), 20);
    assert_eq!(work(&s.mock), (0, 30));

    // So many rows are worth a list with no limit.
    assert_eq!(
        granted(&s, &viewer(), &rows(9_500..10_500)).await.unwrap(),
        510
    );
    assert_eq!(work(&s.mock), (1, 0));

    skip(10 * 60 * SECOND).await;
    granted(&s, &viewer(), &page).await.unwrap();
    assert_eq!(work(&s.mock), (1, 20));
}

#[tokio::test]
async fn a_list_is_used_only_for_as_many_rows_as_pay_for_its_length() {
    let s = setup(3000).await;
    granted(&s, &s.token, &rows(0..100)).await.unwrap();
    work(&s.mock);

    granted(&s, &s.token, &rows(0..10)).await.unwrap();
    assert_eq!(work(&s.mock), (0, 10));

    granted(&s, &s.token, &rows(0..100)).await.unwrap();
    assert_eq!(work(&s.mock), (1, 0));
}

#[tokio::test]
async fn the_setting_an_opaque_token_and_another_services_items_go_by_check() {
    let mut s = setup(10).await;

    let opaque = granted(&s, &Token::new("opaque").unwrap(), &rows(0..10)).await;
    assert!(matches!(opaque, Err(Error::TokenRefused { .. })));

    let foreign = Vec::from_iter((0..10).map(|id| row(id).for_service("billing")));
    let foreign = granted(&s, &s.token, &foreign).await;
    assert!(matches!(foreign, Err(Error::Forbidden { .. })));
    assert_eq!((work(&s.mock), s.server.request_count()), ((0, 10), 2));

    s.client = builder(s.server.url())
        .check_by_list(false)
        .build()
        .unwrap();
    assert_eq!(granted(&s, &s.token, &rows(0..10)).await.unwrap(), 10);
    assert_eq!(work(&s.mock), (0, 10));
}

#[tokio::test]
async fn an_outage_a_rate_limit_or_a_refused_token_is_the_calls_error() {
    let s = setup(10).await;

    for status in [401, 429, 502, 503, 504] {
        let error = Error::from_status(status, "no");
        s.mock.on_every(Operation::Accessible, Fault::Fail(error));

        let outcome = granted(&s, &s.token, &rows(0..10)).await;

        assert_eq!(outcome.unwrap_err().status_code(), Some(status));
        assert_eq!(work(&s.mock).1, 0);
    }
}

#[tokio::test]
async fn any_other_failure_of_the_list_falls_back_on_check() {
    let mut s = setup(5).await;

    for (status, lists) in [(403, 2), (404, 1), (405, 1), (422, 1), (500, 1)] {
        s.client = builder(s.server.url()).build().unwrap();
        let error = Error::from_status(status, "Not Found");
        s.mock.on_every(Operation::Accessible, Fault::Fail(error));

        for _ in 0..2 {
            assert_eq!(granted(&s, &s.token, &rows(0..10)).await.unwrap(), 5);
        }
        assert_eq!(work(&s.mock), (lists, 20), "{status}");
    }
}

const ROLES: [Role; 4] = [Role::Viewer, Role::Editor, Role::Admin, Role::Owner];
const ACTIONS: [Action; 2] = [Action::View, Action::Edit];
const VISIBILITIES: [Visibility; 4] = [
    Visibility::Private,
    Visibility::Private,
    Visibility::Workspace,
    Visibility::Public,
];

#[derive(Clone, Debug)]
struct Resource {
    kind: usize,
    /// The user, a colleague, or someone in another workspace.
    owner: usize,
    visibility: usize,
    /// The permission of a share with the user, and of one with their group.
    shares: [Option<usize>; 2],
}

#[derive(Clone, Debug)]
struct Scenario {
    role: usize,
    is_authz: bool,
    /// Whether there are more open resources than a list may hold.
    overflows: bool,
    resources: Vec<Resource>,
    /// Each item is a type, the number of a resource that may not exist, and an action.
    batches: Vec<Vec<(usize, usize, usize)>>,
}

fn scenarios() -> impl Strategy<Value = Scenario> {
    let share = || proptest::option::weighted(0.3, 0..2usize);
    let resource = (0..2usize, 0..3usize, 0..4usize, [share(), share()]).prop_map(
        |(kind, owner, visibility, shares)| Resource {
            kind,
            owner,
            visibility,
            shares,
        },
    );

    let mixed = vec((0..2usize, 0..50usize, 0..2usize), 0..120);
    let huge = Just(Vec::from_iter((0..600).map(|number| (0, number, 0))));
    let batches = vec(prop_oneof![5 => mixed, 1 => huge], 1..4);

    let parts = (
        0..4usize,
        any::<bool>(),
        proptest::bool::weighted(0.12),
        vec(resource, 0..40),
        batches,
    );
    parts.prop_map(|(role, is_authz, overflows, resources, batches)| Scenario {
        role,
        is_authz,
        overflows,
        resources,
        batches,
    })
}

/// The filler's ids come first in a list, so the limit cuts off those that are asked about.
fn resource_id(number: usize) -> Uuid {
    Uuid::from_u128(1_000_000 + number as u128)
}

async fn both_ways_agree(s: &Served<HttpBackend>, scenario: Scenario) {
    s.mock.allow_public();
    let kinds = [0, 1].map(|_| format!("kind-{}", Uuid::new_v4().simple()));
    let user = s.acme.member("User", ROLES[scenario.role]);
    let colleague = s.acme.member("Colleague", Role::Editor);
    let group = s.acme.group("Group", &[&user]);
    let outsider = s.mock.workspace("other").member("Outsider", Role::Editor);

    for (number, resource) in scenario.resources.iter().enumerate() {
        let kind = &kinds[resource.kind];
        let owner = [&user, &colleague, &outsider][resource.owner];
        let id =
            owner.resource_with_id(kind, VISIBILITIES[resource.visibility], resource_id(number));

        for (grantee, share) in [Grantee::from(&user), group.into()]
            .into_iter()
            .zip(resource.shares)
        {
            if let Some(permission) = share
                && owner.id() != outsider.id()
            {
                let token = owner.token();
                s.mock
                    .share(&token, kind, id, grantee, ACTIONS[permission])
                    .await
                    .unwrap();
            }
        }
    }
    if scenario.overflows {
        for id in 0..MAX_LIST_LIMIT - 3 {
            user.resource_with_id(&kinds[0], Visibility::Private, Uuid::from_u128(id.into()));
        }
    }

    let token = if scenario.is_authz {
        user.authz_token("docs")
    } else {
        user.token()
    };
    for batch in scenario.batches {
        let check = |(kind, number, action): (usize, usize, usize)| {
            PermissionCheck::new(&kinds[kind], resource_id(number), ACTIONS[action])
        };
        let checks = Vec::from_iter(batch.into_iter().map(check));

        let by_check = s.mock.check(&token, &checks).await.unwrap();
        assert_eq!(s.client.check(&token, &checks).await.unwrap(), by_check);

        let cans = checks.iter().map(|each| {
            s.client
                .can(&token, &each.resource_type, each.resource_id, each.action)
        });
        let expected = Vec::from_iter(by_check.iter().map(|result| result.allowed));
        assert_eq!(try_join_all(cans).await.unwrap(), expected);
    }
}

#[test]
fn lists_give_the_answers_of_check_in_any_world() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let shared = runtime.block_on(setup(0));
    let lists = Cell::new(0);
    let mut runner = TestRunner::new(Config {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    });

    let outcome = runner.run(&scenarios(), |scenario| {
        // The mock reads all its records for each list, so the filler gets a mock of its own.
        let own = scenario.overflows.then(|| runtime.block_on(setup(0)));
        let s = own.as_ref().unwrap_or(&shared);

        runtime.block_on(both_ways_agree(s, scenario));
        lists.set(lists.get() + work(&s.mock).0);
        Ok(())
    });

    outcome.unwrap();
    assert!(lists.get() > 200);
}

#[tokio::test]
async fn a_list_with_no_limit_that_times_out_is_not_asked_for_again() {
    let s = setup(10_010).await;
    let page = rows(0..500);
    granted(&s, &s.token, &rows(0..100)).await.unwrap();
    work(&s.mock);

    let gate = sentinel_mock::Gate::new();
    s.mock
        .on_every(Operation::Accessible, Fault::Hold(gate.clone()));
    let clock = async {
        gate.reached_by(1).await;
        skip(5 * SECOND).await;
    };
    let (allowed, ()) = futures_util::join!(granted(&s, &s.token, &page), clock);
    assert_eq!((allowed.unwrap(), work(&s.mock)), (500, (1, 500)));

    assert_eq!(granted(&s, &s.token, &page).await.unwrap(), 500);
    assert_eq!(work(&s.mock), (0, 500));
}
