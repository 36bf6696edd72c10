//! `page` against `can`, on generated tables and stacks.

use std::{collections::HashSet, future::ready, sync::Arc, time::Duration};

use futures_util::FutureExt;
use proptest::{
    collection::{hash_set, vec},
    option,
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed, TestRunner},
};
use sentinel_auth::{validate::MAX_LIST_LIMIT, *};
use sentinel_mock::{MockBackend, MockPermissionBackend, Operation};
use sentinel_testkit::Row;

use super::Embargo;

/// Every row belongs to one of this many resources.
const RESOURCES: usize = 20;
const TTL: Duration = Duration::from_secs(120);

/// Where the code is that denies more than the server does.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Denier {
    Nowhere,
    AboveCache,
    BelowCache,
    StackedByHand,
    BelowCacheByHand,
    OwnBackend,
}

#[derive(Clone, Debug)]
struct Scenario {
    is_admin: bool,
    /// Whether the user has too many resources for one list.
    overflows: bool,
    is_cached: bool,
    denier: Denier,
    /// The numbers of the resources that it denies.
    embargoed: HashSet<usize>,
    /// The table, as the number of a resource and how many rows of it follow each other.
    runs: Vec<(usize, usize)>,
    limit: usize,
    max_scanned: usize,
    max_ids: usize,
    /// Before each query, the next of these deletes a row or puts it back.
    changes: Vec<Option<Index>>,
}

prop_compose! {
    fn scenarios()(
        is_admin in any::<bool>(),
        overflows in proptest::bool::weighted(0.25),
        is_cached in any::<bool>(),
        denier in prop_oneof![
            Just(Denier::Nowhere),
            select(&[
                Denier::AboveCache,
                Denier::BelowCache,
                Denier::StackedByHand,
                Denier::BelowCacheByHand,
                Denier::OwnBackend,
            ][..]),
        ],
        embargoed in hash_set(0..RESOURCES, 0..10),
        runs in vec((0..RESOURCES, prop_oneof![3 => Just(1), 1 => 2..15usize]), 0..30),
        limit in 1..15usize,
        max_scanned in prop_oneof![3 => 1..20usize, 1 => select(&[1000, usize::MAX][..])],
        max_ids in prop_oneof![3 => 1..20usize, 1 => Just(usize::MAX)],
        changes in vec(option::weighted(0.3, any::<Index>()), 0..40),
    ) -> Scenario {
        Scenario {
            is_admin, overflows, is_cached, denier, embargoed, runs, limit, max_scanned, max_ids,
            changes,
        }
    }
}

/// The server. No scenario changes it.
struct World {
    mock: MockBackend,
    viewer: Token,
    admin: Token,
    ids: Vec<Uuid>,
}

impl World {
    fn new(overflows: bool) -> Self {
        let mock = MockBackend::new();
        let acme = mock.workspace("acme");
        let author = acme.member("Author", Role::Editor);
        let outsider = mock.workspace("other").member("Outsider", Role::Editor);
        let register = |number: usize, id: u128| {
            let id = Uuid::from_u128(id + number as u128);
            match number % 10 {
                0..5 => author.resource_with_id("row", Visibility::Workspace, id),
                5..8 => author.resource_with_id("row", Visibility::Private, id),
                8 => outsider.resource_with_id("row", Visibility::Workspace, id),
                _ => id,
            }
        };

        // The resources with no rows stand in the middle, so a list that is cut lacks half the others.
        let mut ids = Vec::from_iter((0..RESOURCES / 2).map(|number| register(number, 1)));
        if overflows {
            for filler in 0..MAX_LIST_LIMIT {
                register(0, 100 + u128::from(filler));
            }
        }
        ids.extend((RESOURCES / 2..RESOURCES).map(|number| register(number, 100_000)));

        Self {
            viewer: acme.member("Viewer", Role::Viewer).token(),
            admin: acme.member("Admin", Role::Admin).token(),
            mock,
            ids,
        }
    }

    async fn caller(&self, scenario: &Scenario) -> Caller {
        let mock = self.mock.clone();
        let embargo = Embargo(scenario.embargoed.iter().map(|&n| self.ids[n]).collect());

        let builder = match scenario.denier {
            Denier::Nowhere => Sentinel::with_backend(mock),
            Denier::AboveCache => Sentinel::with_backend(mock).decorate(embargo),
            Denier::BelowCache => Sentinel::with_backend(mock).decorate_below_cache(embargo),
            Denier::StackedByHand => Sentinel::with_backend(Decorated::new(mock, embargo)),
            Denier::BelowCacheByHand => {
                Sentinel::with_backend(CachedBackend::new(Decorated::new(mock, embargo), TTL))
            }
            Denier::OwnBackend => Sentinel::with_backend(hide(Decorated::new(mock, embargo))),
        };
        let builder = builder
            .authenticator(self.mock.clone())
            .resource_types(["row"])
            .cache_ttl(if scenario.is_cached {
                TTL
            } else {
                Duration::ZERO
            });

        let token = if scenario.is_admin {
            &self.admin
        } else {
            &self.viewer
        };
        builder.build().unwrap().caller(token).await.unwrap()
    }
}

/// The same reads, from a backend that the SDK cannot see into.
fn hide(backend: impl PermissionBackend + 'static) -> MockPermissionBackend {
    let for_can = Arc::new(backend);
    let for_checks = for_can.clone();
    let for_lists = for_can.clone();

    let mut own = MockPermissionBackend::new();
    own.expect_can().returning(move |token, name, id, action| {
        for_can.can(token, name, id, action).now_or_never().unwrap()
    });
    own.expect_check()
        .returning(move |token, checks| for_checks.check(token, checks).now_or_never().unwrap());
    own.expect_accessible()
        .returning(move |token, name, action, workspace, limit| {
            let list = for_lists.accessible(token, name, action, workspace, limit);
            list.now_or_never().unwrap()
        });
    own
}

/// A table whose rows come and go between queries.
struct Database {
    rows: Vec<Row>,
    max_ids: usize,
    changes: std::vec::IntoIter<Option<Index>>,
    gone: HashSet<usize>,
    changed: HashSet<usize>,
    last_reply: Vec<Row>,
    rows_read: usize,
}

impl Database {
    fn new(world: &World, scenario: &Scenario) -> Self {
        let run = |&(number, length): &(usize, usize)| vec![world.ids[number]; length];
        let ids = scenario.runs.iter().flat_map(run).enumerate();

        Self {
            rows: ids.map(|(position, id)| Row { position, id }).collect(),
            max_ids: scenario.max_ids.min(9_999),
            changes: scenario.changes.clone().into_iter(),
            gone: HashSet::new(),
            changed: HashSet::new(),
            last_reply: Vec::new(),
            rows_read: 0,
        }
    }

    fn change(&mut self, choice: Index) {
        // Rows that were just returned matter most, and the last of them most of all.
        let mut positions = Vec::from_iter(self.last_reply.iter().map(|row| row.position));
        positions.extend(positions.last().copied());
        positions.extend(self.gone.iter().min());
        positions.push(choice.index(self.rows.len() + 1));

        let position = *choice.get(&positions);
        self.changed.insert(position);
        if !self.gone.remove(&position) {
            self.gone.insert(position);
        }
    }

    fn select(&mut self, query: &RowQuery<usize>) -> Vec<Row> {
        assert!((1..=1000).contains(&query.limit));
        assert!(
            query
                .ids()
                .is_none_or(|ids| (1..=self.max_ids).contains(&ids.len()))
        );

        if let Some(choice) = self.changes.next().flatten() {
            self.change(choice);
        }

        let present = self
            .rows
            .iter()
            .filter(|row| !self.gone.contains(&row.position));
        self.last_reply = super::select(present, query);
        self.rows_read += self.last_reply.len();
        self.last_reply.clone()
    }
}

/// Walks all pages, and judges each by itself.
async fn walk(world: &World, scenario: &Scenario, database: &mut Database) -> Vec<Row> {
    let caller = world.caller(scenario).await;
    let needs_checks = scenario.overflows || scenario.denier != Denier::Nowhere;
    let checks_before = world.mock.call_count(Operation::Check);

    let mut shown = Vec::new();
    let mut after = None;
    loop {
        let request = PageRequest::new(scenario.limit)
            .after(after)
            .max_scanned(scenario.max_scanned)
            .max_ids(scenario.max_ids);
        database.rows_read = 0;
        let query = |query| ready(Result::<_>::Ok(database.select(&query)));
        let page = caller.page("row", Action::View, request, query);
        let page = page.await.unwrap();

        assert!(page.items.len() <= scenario.limit);
        shown.extend(page.items.iter().cloned());
        let Some(next) = page.next else {
            break;
        };

        let last_shown = page.items.last().map(Row::cursor);
        assert_eq!(Some(next), last_shown, "`next` is not the last row shown");
        assert!(Some(next) > after, "the cursor did not move");

        let may_be_short = needs_checks && database.rows_read >= scenario.max_scanned;
        assert!(page.items.len() == scenario.limit || may_be_short);
        after = Some(next);
    }

    let checks = world.mock.call_count(Operation::Check) - checks_before;
    assert!(needs_checks || checks == 0, "a listed row was checked");
    shown
}

async fn compare(world: &World, scenario: &Scenario) {
    // A client of its own, so that its cache teaches the pages nothing.
    let judge = world.caller(scenario).await;
    let mut allowed = HashSet::new();
    for &id in &world.ids {
        if judge.can("row", id, Action::View).await.unwrap() {
            allowed.insert(id);
        }
    }

    let mut database = Database::new(world, scenario);
    let shown = walk(world, scenario, &mut database).await;

    // A row that came or went may be missing. Every other is there, once and in its place.
    let is_due = |row: &&Row| !database.changed.contains(&row.position) || shown.contains(row);
    let expected = database.rows.iter().filter(|row| allowed.contains(&row.id));
    assert_eq!(shown, Vec::from_iter(expected.filter(is_due).cloned()));
}

#[test]
fn the_pages_hold_exactly_the_rows_that_can_allows() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let worlds = [false, true].map(World::new);
    let mut runner = TestRunner::new(Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Config::default()
    });

    let outcome = runner.run(&scenarios(), |scenario| {
        let world = &worlds[usize::from(scenario.overflows)];
        runtime.block_on(compare(world, &scenario));
        Ok(())
    });
    outcome.unwrap();
}
