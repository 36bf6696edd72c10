//! Whose turn a call takes, where its request carries no token.

use std::pin::pin;

use futures_util::future::{Either, join_all, select};
use sentinel_auth::*;
use sentinel_mock::{Fault, Gate, MockBackend, MockServer};

use crate::support::client;

/// Holds the first four requests of `backlog` in the server, which fills one flow's window, and
/// requires that `other` ends meanwhile.
async fn passes<T>(mock: &MockBackend, backlog: impl Future, other: impl Future<Output = T>) -> T {
    let gate = Gate::new();
    for _ in 0..4 {
        mock.on_next_call(Fault::Hold(gate.clone()));
    }

    let other = pin!(async {
        gate.reached_by(4).await;
        other.await
    });
    match select(pin!(backlog), other).await {
        Either::Left(_) => panic!("the call waited for the backlog"),
        Either::Right((outcome, _)) => outcome,
    }
}

#[tokio::test]
async fn what_is_done_for_a_user_takes_their_turn_and_not_the_services() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let acme = mock.workspace("acme");
    let user = acme.member("User", Role::Editor);
    let doc = user.resource("row", Visibility::Private);

    let sentinel = client(&server, &mock).build().unwrap();
    let caller = sentinel.caller(&user.token()).await.unwrap();
    let service = sentinel.permissions();
    let many = || (0..50).map(|_| Uuid::new_v4());

    let register =
        |id| service.register_resource("row", id, acme.id(), user.id(), Visibility::Private);
    let own = caller.register("row", Uuid::new_v4(), Visibility::Private);
    let outcome = passes(&mock, join_all(many().map(register)), own).await;
    outcome.unwrap();
    assert_eq!(
        mock.call_count(sentinel_mock::Operation::RegisterResource),
        5
    );

    let read = |id| service.get_resource_acl("row", id);
    let own = async {
        assert!(caller.can_manage("row", doc).await.unwrap());
        sentinel.ready().await.unwrap();
        caller.deregister("row", doc).await
    };
    let outcome = passes(&mock, join_all(many().map(read)), own).await;
    outcome.unwrap();
    assert_eq!(
        mock.call_count(sentinel_mock::Operation::GetResourceAcl),
        4 + 3
    );
}
