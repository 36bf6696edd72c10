//! `register_many`.

use std::{cell::Cell, pin::pin, time::Duration};

use futures_util::{FutureExt, StreamExt};
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, MockServer, MockUser, MockWorkspace, Operation};
use sentinel_testkit::{SECOND, client, skip};
use tokio::time::{Instant, sleep, timeout};

const MINUTE: Duration = Duration::from_secs(60);

fn setup() -> (MockBackend, Sentinel, MockWorkspace, MockUser) {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let owner = acme.member("Owner", Role::Editor);

    (
        mock.clone(),
        Sentinel::in_process(mock).build().unwrap(),
        acme,
        owner,
    )
}

fn row(id: u128, workspace: &MockWorkspace, owner: &MockUser) -> NewResource {
    NewResource::new(
        "row",
        Uuid::from_u128(id),
        workspace.id(),
        owner.id(),
        Visibility::Private,
    )
}

#[tokio::test]
async fn a_bad_row_fails_alone_and_someone_elses_is_told_apart() {
    let (mock, sentinel, acme, owner) = setup();
    let other = mock.workspace("other");
    let outsider = other.member("Outsider", Role::Editor);
    let register = |user: &MockUser, id| {
        user.resource_with_id("row", Visibility::Workspace, Uuid::from_u128(id))
    };
    register(&owner, 1);
    register(&acme.member("Colleague", Role::Editor), 2);
    register(&other.admit(&owner, Role::Editor), 3);

    let mut rows = Vec::from_iter((0..4).map(|id| row(id, &acme, &owner)));
    rows.push(row(4, &acme, &outsider));
    let mut results: Vec<_> = sentinel.register_many(rows).collect().await;
    results.sort_by_key(|(row, _)| row.resource_id);

    let statuses = results
        .into_iter()
        .map(|(_, result)| crate::support::status_of(result));
    assert_eq!(Vec::from_iter(statuses), [200, 200, 409, 409, 400]);
}

#[tokio::test]
async fn the_input_is_read_only_a_little_ahead() {
    let (_, sentinel, acme, owner) = setup();
    let read = Cell::new(0);
    let endless = (0..)
        .map(|id| row(id, &acme, &owner))
        .inspect(|_| read.set(read.get() + 1));

    let results = sentinel.register_many(endless).take(1000);

    assert_eq!(results.count().await, 1000);
    assert!(read.get() <= 1128, "{read:?}");
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_and_an_overload_are_waited_out() {
    let (mock, sentinel, acme, owner) = setup();
    mock.on_next_call(Fault::Fail(Error::rate_limited(
        Some(MINUTE),
        "Too many requests",
    )));
    mock.on_next_call(Fault::Fail(Error::overloaded("busy")));
    let start = Instant::now();

    let mut results = pin!(sentinel.register_many((0..2400).map(|id| row(id, &acme, &owner))));
    while let Some((_, result)) = results.next().await {
        result.unwrap();
    }

    assert_eq!(start.elapsed().as_secs(), 5);
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_waited_out_however_slow_the_consumer() {
    let (mock, sentinel, acme, owner) = setup();
    let down = || Fault::Fail(Error::from_status(503, "down"));
    let mut results = pin!(sentinel.register_many((0..500).map(|id| row(id, &acme, &owner))));

    // One row comes out while others wait to try again, and then the consumer stalls.
    (0..100).for_each(|_| mock.on_next_call(down()));
    results.next().await.unwrap().1.unwrap();
    sleep(60 * MINUTE).await;

    mock.on_every(Operation::RegisterResource, down());
    let recovery = async {
        sleep(4 * MINUTE).await;
        mock.clear_faults();
    };
    let (rest, ()) = tokio::join!(results.collect::<Vec<_>>(), recovery);

    assert_eq!(
        rest.iter().filter(|(_, result)| result.is_ok()).count(),
        499
    );
}

#[tokio::test(start_paused = true)]
async fn after_five_minutes_or_close_nothing_more_is_sent_and_every_row_fails() {
    for (error, seconds) in [
        (Error::service_key_refused("wrong"), 297),
        (Error::timeout("slow"), 297),
        (Error::Closed, 0),
    ] {
        let (mock, sentinel, acme, owner) = setup();
        mock.on_every(Operation::RegisterResource, Fault::Fail(error.clone()));
        let start = Instant::now();

        let rows = (0..20_000).map(|id| row(id, &acme, &owner));
        let errors = sentinel
            .register_many(rows)
            .map(|(_, result)| result.unwrap_err());
        let errors: Vec<_> = errors.collect().await;

        assert_eq!((errors.len(), start.elapsed().as_secs()), (20_000, seconds));
        assert!(errors.iter().all(|each| each.code() == error.code()));
        assert!(
            errors
                .iter()
                .filter(|each| each.may_have_been_applied())
                .count()
                <= 128
        );
        assert!(mock.call_count(Operation::RegisterResource) <= 128 * 63);
    }
}

#[tokio::test]
async fn over_http_a_minute_holds_no_more_than_the_setting() {
    let (mock, _, acme, owner) = setup();
    let server = MockServer::start(&mock).await.unwrap();
    let builder = client(&server, &mock).backfill_per_minute(50);
    let sentinel = builder.build().unwrap();
    let mut results = pin!(sentinel.register_many((0..150).map(|id| row(id, &acme, &owner))));

    for minute in 1..=3 {
        for _ in 0..50 {
            results.next().await.unwrap().1.unwrap();
        }
        skip(30 * SECOND).await;
        assert!(
            timeout(MINUTE / 1000, results.next())
                .await
                .ok()
                .flatten()
                .is_none()
        );
        assert_eq!(server.request_count(), 50 * minute);
        skip(30 * SECOND).await;
    }
    assert_eq!(Config::new("", "", "").backfill_per_minute, 2400);
}

#[tokio::test]
async fn a_backfill_can_be_spawned() {
    let (_, sentinel, acme, owner) = setup();
    let results = sentinel.register_many([row(1, &acme, &owner)]);

    assert_eq!(tokio::spawn(results.count()).await.unwrap(), 1);
}

#[tokio::test]
async fn the_rows_of_an_author_who_left_go_to_the_fallback_or_stay_a_success() {
    let (_, sentinel, acme, admin) = setup();
    let [left, also_left, colleague] = ["A", "B", "C"].map(|name| acme.member(name, Role::Editor));
    for (id, owner) in [
        (0, &left),
        (1, &left),
        (2, &left),
        (3, &colleague),
        (4, &admin),
    ] {
        owner.resource_with_id("row", Visibility::Private, Uuid::from_u128(id));
    }
    acme.remove(&left);
    acme.remove(&also_left);

    let of_left = |id| row(id, &acme, &left);
    let cases = [
        (of_left(0), Ok(left.id())),
        (of_left(1).fallback_owner(admin.id()), Ok(left.id())),
        (of_left(2).fallback_owner(also_left.id()), Ok(left.id())),
        (of_left(3), Err(409)),
        (of_left(3).fallback_owner(admin.id()), Err(409)),
        (
            row(4, &acme, &colleague).fallback_owner(admin.id()),
            Ok(admin.id()),
        ),
        (of_left(5).fallback_owner(admin.id()), Ok(admin.id())),
        (of_left(6), Err(400)),
        (of_left(7).fallback_owner(also_left.id()), Err(400)),
        (
            row(8, &acme, &colleague).fallback_owner(admin.id()),
            Ok(colleague.id()),
        ),
    ];

    for (row, expected) in cases.iter().chain(&cases) {
        let (_, result) = pin!(sentinel.register_many([row.clone()]))
            .next()
            .await
            .unwrap();
        let owner = result.map(|acl| acl.owner_id.unwrap());
        assert_eq!(
            &owner.map_err(|error| error.response_status()),
            expected,
            "{row:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_key_is_waited_out_by_one_row_at_a_time() {
    let (mock, sentinel, acme, owner) = setup();
    let refused = Fault::Fail(Error::service_key_refused("wrong"));
    mock.on_every(Operation::RegisterResource, refused);

    let rotation = async {
        sleep(4 * MINUTE).await;
        mock.clear_faults();
        mock.call_count(Operation::RegisterResource)
    };
    let results = sentinel.register_many((0..500).map(|id| row(id, &acme, &owner)));
    let start = Instant::now();
    let (results, refusals) = tokio::join!(results.collect::<Vec<_>>(), rotation);

    assert!(results.iter().all(|(_, result)| result.is_ok()));
    assert!(refusals <= 128 + 50, "{refusals}");
    assert!(start.elapsed().as_secs() <= 245);
}

/// Takes a while over each row, so that all which may be sent are under way before any is refused.
struct SlowRegistration;

#[async_trait]
impl Decorator for SlowRegistration {
    async fn register_resource(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        sleep(SECOND / 10).await;
        next.register_resource(resource_type, id, workspace, owner, visibility)
            .await
    }
}

#[tokio::test(start_paused = true)]
async fn a_try_that_gets_no_verdict_does_not_let_all_rows_send_a_refused_key() {
    for no_verdict in [
        Error::timeout("slow"),
        Error::from_status(502, "no server"),
        Error::from_status(500, "no database"),
        Error::invalid_input("bad type"),
    ] {
        let (mock, _, acme, owner) = setup();
        let refused = Fault::Fail(Error::service_key_refused("wrong"));
        mock.on_every(Operation::RegisterResource, refused);

        let rotation = async {
            sleep(MINUTE).await;
            mock.clear_calls();
            mock.on_next_call(Fault::Fail(no_verdict.clone()));

            sleep(MINUTE).await;
            mock.clear_faults();
            mock.call_count(Operation::RegisterResource)
        };
        let sentinel = Sentinel::in_process(mock.clone()).decorate(SlowRegistration);
        let sentinel = sentinel.build().unwrap();
        let results = sentinel.register_many((0..500).map(|id| row(id, &acme, &owner)));
        let (results, tries) = tokio::join!(results.collect::<Vec<_>>(), rotation);

        assert!(tries <= 14, "{tries} after {no_verdict:?}");
        assert!(results.iter().filter(|(_, result)| result.is_ok()).count() >= 499);
    }
}

#[tokio::test(start_paused = true)]
async fn invalid_rows_do_not_use_up_the_tries_of_a_refused_key() {
    let (mock, sentinel, acme, owner) = setup();
    mock.on_next_call(Fault::Fail(Error::service_key_refused("wrong")));
    // The first row would win every try, so it leaves on its second.
    mock.on_next_call(Fault::Fail(Error::invalid_input("bad")));

    let rows = (0..1000).map(|id| {
        let mut row = row(id, &acme, &owner);
        if id % 200 != 0 {
            row.resource_type = "No Type".into();
        }
        row
    });
    let start = Instant::now();

    let results: Vec<_> = sentinel.register_many(rows).collect().await;

    assert_eq!(results.iter().filter(|(_, it)| it.is_ok()).count(), 4);
    assert!(start.elapsed() < MINUTE / 4, "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_does_not_use_up_the_patience_for_an_outage_or_a_refused_key() {
    for first in [
        Error::from_status(503, "down"),
        Error::from_status(401, "Invalid service key"),
    ] {
        a_long_rate_limit_is_waited_out_after(first).await;
    }
}

async fn a_long_rate_limit_is_waited_out_after(first: Error) {
    let (mock, sentinel, acme, owner) = setup();
    mock.on_next_call(Fault::Fail(first));
    let limited = Fault::Fail(Error::rate_limited(Some(MINUTE), "Too many requests"));
    mock.on_every(Operation::RegisterResource, limited);

    let results = sentinel.register_many((0..200).map(|id| row(id, &acme, &owner)));
    let end = sleep(6 * MINUTE).map(|()| mock.clear_faults());
    let (results, ()) = tokio::join!(results.collect::<Vec<_>>(), end);

    assert!(results.iter().all(|(_, result)| result.is_ok()));
}

#[tokio::test(start_paused = true)]
async fn a_row_that_is_refused_after_a_lost_reply_says_that_it_may_have_been_applied() {
    for refusal in [
        Error::forbidden("no"),
        Error::from_status(422, "no"),
        Error::Closed,
    ] {
        let (mock, sentinel, acme, owner) = setup();
        mock.on_next_call(Fault::FailReply(Error::timeout("lost")));
        mock.on_next_call(Fault::Fail(Error::overloaded("busy")));
        mock.on_next_call(Fault::Fail(refusal));

        let mut results = pin!(sentinel.register_many([row(1, &acme, &owner)]));
        let error = results.next().await.unwrap().1.unwrap_err();
        assert!(error.may_have_been_applied(), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_row_that_always_times_out_fails_alone_while_others_get_through() {
    struct LosesRowZero;
    #[async_trait]
    impl Decorator for LosesRowZero {
        async fn register_resource(
            &self,
            next: &dyn PermissionBackend,
            resource_type: &str,
            id: Uuid,
            workspace: WorkspaceId,
            owner: UserId,
            visibility: Visibility,
        ) -> Result<ResourceAcl> {
            if id.is_nil() {
                return Err(Error::timeout("slow"));
            }
            sleep(MINUTE).await;
            next.register_resource(resource_type, id, workspace, owner, visibility)
                .await
        }
    }
    let (mock, _, acme, owner) = setup();
    let sentinel = Sentinel::in_process(mock).decorate(LosesRowZero);

    // The others take eight minutes, so row zero gives up among them.
    let rows = (0..1000).map(|id| row(id, &acme, &owner));
    let results: Vec<_> = sentinel
        .build()
        .unwrap()
        .register_many(rows)
        .collect()
        .await;

    for (row, result) in results {
        assert_eq!(result.is_err(), row.resource_id.is_nil());
    }
}
