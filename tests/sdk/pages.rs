//! Filling a page from the application's rows.

use std::{cell::Cell, future::ready};

use proptest::{
    collection::vec,
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed, TestRunner},
};
use sentinel_auth::{validate::MAX_LIST_LIMIT, *};
use sentinel_mock::{Fault, MockBackend, MockUser, Operation};
use sentinel_testkit::Row;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Open,
    Private,
    Unregistered,
    Foreign,
}

struct Table {
    mock: MockBackend,
    caller: Caller,
    rows: Vec<Row>,
}

impl Table {
    /// If it `overflows`, the user also has too many resources for one list. Those have no rows.
    async fn new(role: Role, overflows: bool, kinds: &[Kind]) -> Self {
        let mock = MockBackend::new();
        let acme = mock.workspace("acme");
        let user = acme.member("User", role);
        let author = acme.member("Author", Role::Editor);
        let outsider = mock.workspace("other").member("Outsider", Role::Editor);

        // The ids are the same in every run, and in another order than the rows.
        let count = Cell::new(0_u64);
        let register = |owner: &MockUser, visibility| {
            count.set(count.get() + 1);
            let id = Uuid::from_u64_pair(count.get().wrapping_mul(0x9e37_79b9_7f4a_7c15), 0);
            owner.resource_with_id("row", visibility, id)
        };

        let ids = kinds.iter().map(|kind| match kind {
            Kind::Open => register(&author, Visibility::Workspace),
            Kind::Private => register(&author, Visibility::Private),
            Kind::Unregistered => Uuid::new_v4(),
            Kind::Foreign => register(&outsider, Visibility::Workspace),
        });
        let rows = ids
            .enumerate()
            .map(|(position, id)| Row { position, id })
            .collect();

        if overflows {
            for _ in 0..MAX_LIST_LIMIT {
                register(&user, Visibility::Private);
            }
        }

        let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();
        let caller = sentinel.caller(&user.token()).await.unwrap();
        Self { mock, caller, rows }
    }

    fn select(&self, query: &RowQuery<usize>) -> Vec<Row> {
        let is_wanted = |row: &&Row| {
            Some(row.position) > query.after && query.ids().is_none_or(|ids| ids.contains(&row.id))
        };
        self.rows
            .iter()
            .filter(is_wanted)
            .take(query.limit)
            .cloned()
            .collect()
    }

    /// The page, and how many rows were read for it.
    async fn page(&self, request: PageRequest<usize>) -> Result<(Page<Row, usize>, usize)> {
        let read = Cell::new(0);
        let query = |query| {
            let rows = self.select(&query);
            read.set(read.get() + rows.len());
            ready(Result::<_>::Ok(rows))
        };

        let page = self
            .caller
            .page("row", Action::View, request, query)
            .await?;
        Ok((page, read.get()))
    }
}

async fn pages_add_up(table: Table, limit: usize, max_scanned: usize) {
    let everything = table
        .caller
        .filter("row", Action::View, table.rows.clone(), |row| row.id);
    let everything = everything.await.unwrap();

    let mut paged = Vec::new();
    let mut after = None;
    loop {
        let request = PageRequest::new(limit)
            .after(after)
            .max_scanned(max_scanned);
        let (page, read) = table.page(request).await.unwrap();

        let is_full = page.items.len() == limit;
        assert!(is_full || page.next.is_none() || read == max_scanned);
        assert!(page.items.len() <= limit && read <= max_scanned.max(limit + 1));
        paged.extend(page.items);

        if page.next.is_none() {
            break;
        }
        assert!(page.next > after, "the cursor did not move");
        after = page.next;
    }

    assert_eq!(paged, everything);
}

#[test]
fn the_pages_are_what_filtering_everything_gives() {
    let role = prop_oneof![Just(Role::Viewer), Just(Role::Admin)];
    let kind = prop_oneof![
        Just(Kind::Open),
        Just(Kind::Private),
        Just(Kind::Unregistered),
        Just(Kind::Foreign)
    ];
    let scenarios = (
        role,
        proptest::bool::weighted(0.3),
        vec(kind, 0..150),
        1..25usize,
        1..80usize,
    );

    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let mut runner = TestRunner::new(Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    });

    let outcome = runner.run(
        &scenarios,
        |(role, overflows, kinds, limit, max_scanned)| {
            let table = runtime.block_on(Table::new(role, overflows, &kinds));
            runtime.block_on(pages_add_up(table, limit, max_scanned));
            Ok(())
        },
    );
    outcome.unwrap();
}

#[tokio::test]
async fn a_user_whose_ids_fit_in_a_list_costs_one_request_a_page() {
    for role in [Role::Viewer, Role::Admin] {
        let table = Table::new(role, false, &[Kind::Open, Kind::Foreign].repeat(4)).await;

        let (first, _) = table.page(PageRequest::new(2)).await.unwrap();
        let (last, _) = table
            .page(PageRequest::new(2).after(first.next))
            .await
            .unwrap();

        assert_eq!((last.items.len(), last.next), (2, None));
        assert_eq!(table.mock.calls().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_list_that_was_too_long_is_not_asked_for_again_soon() {
    let table = Table::new(Role::Viewer, true, &[Kind::Open; 10]).await;
    let lists = async || {
        _ = table.page(PageRequest::new(2)).await.unwrap();
        table.mock.call_count(Operation::Accessible)
    };

    assert_eq!([lists().await, lists().await], [1, 1]);

    tokio::time::advance(std::time::Duration::from_secs(10 * 60)).await;
    assert_eq!(lists().await, 2);
}

#[tokio::test]
async fn a_query_that_ignores_the_ids_still_shows_nothing_denied() {
    let table = Table::new(
        Role::Admin,
        false,
        &[Kind::Foreign, Kind::Open, Kind::Unregistered],
    )
    .await;
    let careless = |query: RowQuery<usize>| {
        let rows = table
            .rows
            .iter()
            .filter(|row| Some(row.position) > query.after);
        ready(Result::<_>::Ok(rows.cloned().collect()))
    };

    let page = table
        .caller
        .page("row", Action::View, PageRequest::new(5), careless);

    assert_eq!(page.await.unwrap().items, table.rows[1..2]);
}

#[tokio::test]
async fn each_systems_error_keeps_its_type() {
    #[derive(Debug, PartialEq)]
    enum AppError {
        Database,
        Sentinel(u16),
    }
    impl From<Error> for AppError {
        fn from(error: Error) -> Self {
            Self::Sentinel(error.response_status())
        }
    }

    let table = Table::new(Role::Viewer, false, &[Kind::Open]).await;
    let error = async |limit| {
        let broken = |_| ready(Err::<Vec<Row>, _>(AppError::Database));
        let page = table
            .caller
            .page("row", Action::View, PageRequest::new(limit), broken);
        page.await.unwrap_err()
    };

    assert_eq!(error(20).await, AppError::Database);
    for limit in [0, 1001, usize::MAX] {
        assert_eq!(error(limit).await, AppError::Sentinel(400));
    }

    table.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    assert_eq!(error(20).await, AppError::Sentinel(503));
}

/// Every page, from a store that takes only so many ids and returns at most 1,000 rows.
async fn all_pages(table: &Table, limit: usize, max_ids: usize) -> Vec<Page<Row, usize>> {
    let store = |query: RowQuery<usize>| {
        assert!(query.limit <= 1000);
        assert!((1..=max_ids).contains(&query.ids().unwrap().len()));
        ready(Result::<_>::Ok(table.select(&query)))
    };

    let mut pages: Vec<Page<Row, usize>> = Vec::new();
    while pages.last().is_none_or(|page| page.next.is_some()) {
        let after = pages.last().and_then(|page| page.next);
        let request = PageRequest::new(limit).after(after).max_ids(max_ids);

        let page = table.caller.page("row", Action::View, request, store);
        let page = page.await.unwrap();

        assert!(
            page.next.is_none() || page.next > after,
            "the cursor did not move"
        );
        pages.push(page);
    }
    pages
}

#[tokio::test]
async fn a_store_that_returns_at_most_1000_rows_loses_none() {
    for (rows, sizes) in [(1000, vec![1000]), (1001, vec![1000, 1])] {
        let table = Table::new(Role::Viewer, false, &vec![Kind::Open; rows]).await;

        let pages = all_pages(&table, 1000, usize::MAX).await;

        assert!(pages.iter().map(|page| page.items.len()).eq(sizes));
    }
}

#[tokio::test]
async fn the_pages_are_the_same_however_few_ids_a_query_takes() {
    let table = Table::new(Role::Viewer, false, &[Kind::Open, Kind::Private].repeat(30)).await;

    for limit in [1, 6, 7, 30, 50] {
        let expected = all_pages(&table, limit, usize::MAX).await;

        for max_ids in [2, 3, 12, 29, 30] {
            assert_eq!(all_pages(&table, limit, max_ids).await, expected);
        }
    }
    assert!(table.page(PageRequest::new(5).max_ids(1)).await.is_err());
}

#[tokio::test]
async fn a_row_that_a_fresh_check_has_denied_is_on_no_later_page() -> Result<()> {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let id = acme
        .member("Author", Role::Editor)
        .resource("row", Visibility::Workspace);
    let sentinel =
        Sentinel::in_process(mock.clone()).cache_ttl(std::time::Duration::from_secs(120));
    let caller = sentinel
        .build()?
        .caller(&acme.member("Viewer", Role::Viewer).token())
        .await?;

    let rows = |_| ready(Result::<_>::Ok(vec![Row { id, position: 0 }]));
    let page = || caller.page("row", Action::View, PageRequest::new(20), rows);
    let list = || caller.accessible("row", Action::View, None);
    assert!(page().await?.items.len() == 1 && list().await?.is_listed(id));

    mock.update_visibility_as_service("row", id, Visibility::Private)
        .await?;
    assert!(!caller.fresh().can("row", id, Action::View).await?);

    assert!(page().await?.items.is_empty() && !list().await?.is_listed(id));
    Ok(())
}

/// Walks all pages. Before each query, the next of `changes` deletes a row or puts it back.
async fn walk_while_rows_come_and_go(
    rows: usize,
    request: PageRequest<usize>,
    changes: Vec<Option<Index>>,
) {
    let table = Table::new(Role::Viewer, false, &vec![Kind::Open; rows]).await;
    let mut changes = changes.into_iter();
    let mut is_gone = vec![false; rows];
    let mut was_changed = vec![false; rows];
    let mut last_reply = Vec::new();

    let mut query = |query: RowQuery<usize>| {
        // Rows that were just returned matter most, and the last of them most of all.
        if let Some(choice) = changes.next().flatten() {
            let mut positions = Vec::from_iter(last_reply.iter().map(|row: &Row| row.position));
            positions.extend(positions.last().copied());
            positions.extend(is_gone.iter().position(|&is_gone| is_gone));
            positions.push(choice.index(rows));

            let position = *choice.get(&positions);
            is_gone[position] ^= true;
            was_changed[position] = true;
        }

        let is_wanted =
            |row: &&Row| Some(row.position) > query.after && query.ids().unwrap().contains(&row.id);
        let present = table.rows.iter().filter(|row| !is_gone[row.position]);
        last_reply = present
            .filter(is_wanted)
            .take(query.limit)
            .cloned()
            .collect();
        ready(Result::<_>::Ok(last_reply.clone()))
    };

    let mut seen = Vec::new();
    let mut after = None;
    loop {
        let request = request.clone().after(after);
        let page = table.caller.page("row", Action::View, request, &mut query);
        let page = page.await.unwrap();

        seen.extend(page.items.iter().map(|row| row.position));
        after = page.next;
        if after.is_none() {
            break;
        }
    }

    assert!(seen.is_sorted_by(|a, b| a < b), "a row was repeated");
    seen.retain(|&position| !was_changed[position]);
    let lasting = (0..rows).filter(|&position| !was_changed[position]);
    assert_eq!(seen, Vec::from_iter(lasting));
}

#[test]
fn no_row_is_skipped_while_others_come_and_go() {
    let changes = vec(proptest::option::weighted(0.3, any::<Index>()), 0..100);
    let scenarios = (1..60usize, 1..12usize, 2..30usize, changes);

    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let mut runner = TestRunner::new(Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    });

    let outcome = runner.run(&scenarios, |(rows, limit, max_ids, changes)| {
        let request = PageRequest::new(limit).max_ids(max_ids);
        runtime.block_on(walk_while_rows_come_and_go(rows, request, changes));
        Ok(())
    });
    outcome.unwrap();
}

#[tokio::test]
async fn a_query_that_never_repeats_its_rows_is_an_error_and_no_endless_loop() {
    let table = Table::new(Role::Viewer, false, &[Kind::Open; 3]).await;
    let mut is_empty = true;
    let fickle = |query| {
        is_empty ^= true;
        ready(Result::<_>::Ok(if is_empty {
            vec![]
        } else {
            table.select(&query)
        }))
    };

    let request = PageRequest::new(2).max_ids(2);
    let page = table
        .caller
        .page("row", Action::View, request, fickle)
        .await;

    assert!(matches!(page, Err(Error::Config { .. })));
}

#[tokio::test]
async fn rows_that_share_an_id_are_all_on_the_pages() {
    let mut table = Table::new(Role::Viewer, false, &[Kind::Open; 12]).await;
    let ids = table.rows.iter().flat_map(|row| [row.id; 3]);
    let rows = ids.enumerate().map(|(position, id)| Row { position, id });
    table.rows = rows.collect();

    let mut paged = Vec::new();
    let mut after = None;
    while paged.is_empty() || after.is_some() {
        let request = PageRequest::new(1).max_ids(4).after(after);
        let (page, _) = table.page(request).await.unwrap();

        paged.extend(page.items);
        after = page.next;
    }

    assert_eq!(paged, table.rows);
}
