//! `until_denied`.

use std::time::Duration;

use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, Operation};
use tokio::time::{Instant, sleep};

/// Watches a row every 5 s, with a token for 103 s. `event` comes after 12 s.
async fn end_after(event: impl AsyncFnOnce(&MockBackend, &Caller, Uuid)) -> (&'static str, u64) {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("User", Role::Editor);
    let id = user.resource("row", Visibility::Private);
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();
    let token = user.token_expiring_in(Duration::from_secs(103));
    let caller = sentinel.caller(&token).await.unwrap();

    let start = Instant::now();
    let end = tokio::spawn(caller.until_denied("row", id, Action::View, Duration::from_secs(5)));
    sleep(Duration::from_secs(12)).await;
    event(&mock, &caller, id).await;

    (end.await.unwrap().code(), start.elapsed().as_secs())
}

fn overload() -> Fault {
    Fault::Fail(Error::overloaded("busy"))
}

#[tokio::test(start_paused = true)]
async fn a_denial_or_a_refused_token_ends_it_at_the_next_check() {
    let removed = end_after(async |_, caller, id| caller.deregister("row", id).await.unwrap());
    assert_eq!(removed.await, ("forbidden", 15));

    let revoked = end_after(async |mock, caller, _| mock.revoke(caller.token()));
    assert_eq!(revoked.await, ("token_refused", 15));
}

#[tokio::test(start_paused = true)]
async fn expiry_waits_for_no_check_not_even_one_that_hangs() {
    let idle = end_after(async |_, _, _| {}).await;
    let hanging = end_after(async |mock, _, _| mock.on_next_call(Fault::Hold(Gate::new()))).await;

    for end in [idle, hanging] {
        assert!(matches!(end, ("token_refused", 101..=103)), "{end:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_third_failure_in_a_row_ends_it() {
    let end = end_after(async |mock, _, _| {
        let success = Fault::Delay(Duration::ZERO);
        for fault in [
            overload(),
            overload(),
            success,
            overload(),
            overload(),
            overload(),
        ] {
            mock.on_next(Operation::Check, fault);
        }
    });
    assert_eq!(end.await, ("overloaded", 40));
}
