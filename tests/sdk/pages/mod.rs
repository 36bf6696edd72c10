//! Filling a page from the application's rows.

mod generated;

use std::{cell::Cell, collections::HashSet, future::ready};

use axum::{Extension, Router};
use sentinel_auth::{validate::MAX_LIST_LIMIT, *};
use sentinel_mock::{Fault, MockBackend, MockUser, MockWorkspace, Operation};
use sentinel_testkit::Row;

use crate::support::{bearer, send};

#[derive(Clone, Copy, Debug)]
enum Kind {
    Open,
    Private,
    Unregistered,
    Foreign,
}

/// Denies these resources in `check`, and leaves lists as they are.
struct Embargo(HashSet<Uuid>);

#[async_trait]
impl Decorator for Embargo {
    async fn check(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let mut results = next.check(token, checks).await?;

        for result in &mut results {
            result.allowed &= !self.0.contains(&result.resource_id);
        }
        Ok(results)
    }
}

/// What a database with these rows answers.
fn select<'a>(rows: impl IntoIterator<Item = &'a Row>, query: &RowQuery<usize>) -> Vec<Row> {
    let is_wanted = |row: &&Row| {
        Some(row.position) > query.after && query.ids().is_none_or(|ids| ids.contains(&row.id))
    };
    let wanted = rows.into_iter().filter(is_wanted);
    wanted.take(query.limit).cloned().collect()
}

struct Table {
    mock: MockBackend,
    acme: MockWorkspace,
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
        Self {
            mock,
            acme,
            caller,
            rows,
        }
    }

    /// The same table, for a client with this decorator.
    async fn decorate(self, decorator: impl Decorator + 'static) -> Self {
        let sentinel = Sentinel::in_process(self.mock.clone()).decorate(decorator);
        let sentinel = sentinel.build().unwrap();
        let caller = sentinel.caller(self.caller.token()).await.unwrap();
        Self { caller, ..self }
    }

    /// How many lists the server has given, and how many items it has checked.
    fn work(&self) -> (usize, usize) {
        let items = self.mock.calls().iter().map(|call| call.checks.len()).sum();
        (self.mock.call_count(Operation::Accessible), items)
    }

    /// The page, and how many rows were read for it.
    async fn page(&self, request: PageRequest<usize>) -> Result<(Page<Row, usize>, usize)> {
        let read = Cell::new(0);
        let query = |query| {
            let rows = select(&self.rows, &query);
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
async fn one_users_long_list_leaves_another_users_query_its_ids() {
    let table = Table::new(Role::Viewer, true, &[Kind::Open; 3]).await;
    let sentinel = Sentinel::in_process(table.mock.clone()).build().unwrap();
    let neighbour = table.acme.member("Neighbour", Role::Viewer).token();

    let mut has_ids = Vec::new();
    for token in [table.caller.token(), &neighbour] {
        let query = |query: RowQuery<usize>| {
            has_ids.push(query.ids().is_some());
            ready(Result::<_>::Ok(select(&table.rows, &query)))
        };
        let caller = sentinel.caller(token).await.unwrap();
        let page = caller.page("row", Action::View, PageRequest::new(5), query);
        assert_eq!(page.await.unwrap().items, table.rows);
    }

    assert_eq!(has_ids, [false, true]);
}

#[tokio::test]
async fn a_user_with_a_long_list_who_sees_half_the_rows_costs_two_rounds_of_checks_a_page() {
    let table = Table::new(Role::Viewer, true, &[Kind::Open, Kind::Private].repeat(100)).await;
    let (first, _) = table.page(PageRequest::new(20)).await.unwrap();
    let (lists, items) = table.work();
    let rounds = table.mock.call_count(Operation::Check);

    let request = PageRequest::new(20).after(first.next);
    let (second, _) = table.page(request).await.unwrap();

    assert_eq!(second.items.len(), 20);
    assert_eq!(table.work(), (lists, items + 41));
    assert_eq!(table.mock.call_count(Operation::Check), rounds + 2);
}

#[tokio::test]
async fn a_page_is_its_requests_decision_even_with_no_list_and_no_row() {
    let table = Table::new(Role::Viewer, true, &[]).await;
    let sentinel = Sentinel::in_process(table.mock.clone()).build().unwrap();
    let list = async |Extension(caller): Extension<Caller>| {
        let no_rows = |_| ready(Result::<Vec<Row>>::Ok(vec![]));
        let page = caller.page("row", Action::View, PageRequest::new(5), no_rows);
        page.await.map(drop)
    };
    let app = Router::new().fallback(list).layer(sentinel.layer());

    for _ in 0..2 {
        let response = send(&app, "GET", "/", bearer(table.caller.token())).await;
        assert_eq!(response.status(), 200);
    }
    assert_eq!(table.work(), (1, 0));
}

#[tokio::test]
async fn an_owners_full_access_allows_no_row_of_another_workspace() {
    let table = Table::new(Role::Owner, false, &[Kind::Foreign, Kind::Private]).await;
    let caller = &table.caller;

    let list = caller.accessible("row", Action::View, None).await.unwrap();
    let filtered = caller.filter("row", Action::View, table.rows.clone(), Row::resource_id);
    let (page, _) = table.page(PageRequest::new(5)).await.unwrap();

    assert_eq!(list.decision(table.rows[0].id), None);
    assert_eq!(filtered.await.unwrap(), table.rows[1..]);
    assert_eq!(page.items, table.rows[1..]);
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
        assert!(query.ids().is_none_or(|ids| ids.len() <= max_ids));
        ready(Result::<_>::Ok(select(&table.rows, &query)))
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

        for max_ids in [1, 3, 12, 29, 30] {
            assert_eq!(all_pages(&table, limit, max_ids).await, expected);
        }
    }
    assert!(table.page(PageRequest::new(5).max_ids(0)).await.is_err());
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

#[tokio::test]
async fn rows_that_share_a_parent_are_all_on_the_page_however_few_ids_a_query_takes() {
    let mut table = Table::new(Role::Viewer, false, &[Kind::Open; 9]).await;
    let mut projects = Vec::from_iter(table.rows.iter().map(|row| row.id));
    projects.sort();
    let ids = [2, 7, 2].map(|number| projects[number - 1]).into_iter();
    table.rows = (1..)
        .zip(ids)
        .map(|(position, id)| Row { position, id })
        .collect();

    let (page, _) = table.page(PageRequest::new(20).max_ids(4)).await.unwrap();

    assert_eq!(page, Page::new(table.rows, None));
}

/// One open row, then `length` of this kind, then 30 open ones.
fn gap(kind: Kind, length: usize) -> Vec<Kind> {
    [vec![Kind::Open], vec![kind; length], vec![Kind::Open; 30]].concat()
}

#[tokio::test]
async fn a_short_page_ends_at_its_last_row_and_the_next_crosses_the_hidden_ones_by_one_list() {
    let table = Table::new(Role::Viewer, true, &gap(Kind::Private, 5000)).await;

    let (first, _) = table.page(PageRequest::new(20)).await.unwrap();
    assert_eq!(first, Page::new(table.rows[..1].into(), Some(0)));
    assert_eq!(table.work(), (1, 1000));

    let request = PageRequest::new(20).after(first.next);
    let (second, _) = table.page(request).await.unwrap();
    assert_eq!(second, Page::new(table.rows[5001..5021].into(), Some(5020)));
    assert_eq!(table.work(), (2, 2000));
}

#[tokio::test]
async fn an_admins_empty_page_fails_after_10_000_more_checks_unless_max_scanned_is_raised() {
    let table = Table::new(Role::Admin, true, &gap(Kind::Unregistered, 11_000)).await;
    let request = PageRequest::new(20).after(Some(0));

    let error = table.page(request.clone()).await.unwrap_err();
    assert!(matches!(error, Error::Config { .. }));
    assert!(error.detail().contains("raise max_scanned"), "{error}");
    assert_eq!(table.work(), (2, 11_000));

    let (page, _) = table.page(request.max_scanned(1001)).await.unwrap();
    assert_eq!(page.items[0], table.rows[11_001]);
}

#[tokio::test]
async fn an_admin_with_nothing_registered_gets_an_empty_page_with_no_query() {
    let table = Table::new(Role::Admin, false, &[Kind::Unregistered; 3]).await;

    let (page, read) = table.page(PageRequest::new(20)).await.unwrap();

    assert_eq!((page, read), (Page::new(vec![], None), 0));
}

#[tokio::test]
async fn a_query_that_never_gets_past_hidden_rows_is_an_error_and_no_endless_loop() {
    let table = Table::new(Role::Viewer, false, &[Kind::Private, Kind::Open]).await;
    let stuck =
        |query: RowQuery<usize>| ready(Result::<_>::Ok(vec![table.rows[0].clone(); query.limit]));

    let page = table
        .caller
        .page("row", Action::View, PageRequest::new(2), stuck);

    assert!(matches!(page.await, Err(Error::Config { .. })));
}

#[tokio::test]
async fn a_row_that_a_decorator_denies_is_left_out_at_the_cost_of_few_checks() {
    let kinds = [vec![Kind::Private; 2000], vec![Kind::Open; 500]].concat();
    let table = Table::new(Role::Viewer, false, &kinds).await;
    let embargo = Embargo([table.rows[2000].id].into());
    let table = table.decorate(embargo).await;

    let (page, _) = table.page(PageRequest::new(20).max_ids(100)).await.unwrap();

    assert_eq!(page.items, table.rows[2001..2021]);
    assert_eq!(table.work(), (1, 23));
}

#[tokio::test]
async fn one_check_decides_all_the_rows_of_a_parent_and_few_queries_cross_them() {
    for overflows in [false, true] {
        let mut table = Table::new(Role::Viewer, overflows, &[Kind::Open; 2]).await;
        let [denied, open] = [0, 1].map(|project| table.rows[project].id);
        let ids = [vec![denied; 12_000], vec![open; 30]].concat();
        let rows = ids.into_iter().enumerate();
        table.rows = rows.map(|(position, id)| Row { position, id }).collect();
        let table = table.decorate(Embargo([denied].into())).await;

        let mut queries = 0;
        let query = |query| {
            queries += 1;
            ready(Result::<_>::Ok(select(&table.rows, &query)))
        };
        let request = PageRequest::new(20).max_scanned(2);
        let page = table.caller.page("row", Action::View, request, query);

        assert_eq!(page.await.unwrap().items, table.rows[12_000..12_020]);
        assert_eq!(table.work(), (1, 2));
        assert!(queries < 30, "{queries}");
    }
}

/// Gives everyone full access and no ids, whatever the limit.
struct FullAccess;

#[async_trait]
impl Decorator for FullAccess {
    async fn accessible(
        &self,
        _: &dyn PermissionBackend,
        _: &Token,
        _: &str,
        _: Action,
        _: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        Ok(Accessible::new([], true, limit))
    }
}

#[tokio::test]
async fn a_decorators_full_access_leaves_each_row_to_its_check() {
    let table = Table::new(Role::Viewer, false, &[Kind::Private, Kind::Open]).await;
    let table = table.decorate(FullAccess).await;

    let (page, _) = table.page(PageRequest::new(20)).await.unwrap();

    assert_eq!(page.items, table.rows[1..]);
}
