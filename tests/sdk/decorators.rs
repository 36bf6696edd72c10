//! Decorators on a client that the builder makes.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer};

use crate::support::client;

/// Writes its name down for each check that it sees.
struct Notes(char, Arc<Mutex<String>>);

#[async_trait]
impl Decorator for Notes {
    async fn check(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        self.1.lock().push(self.0);
        next.check(token, checks).await
    }
}

#[tokio::test]
async fn the_earliest_is_outermost_and_those_below_the_cache_see_only_misses() {
    let mock = MockBackend::new();
    let token = mock.workspace("acme").member("User", Role::Viewer).token();
    let seen = Arc::new(Mutex::new(String::new()));
    let notes = |name| Notes(name, seen.clone());
    let sentinel = Sentinel::with_backend(mock)
        .cache_ttl(Duration::from_secs(60))
        .decorate_below_cache(notes('c'))
        .decorate(notes('a'))
        .decorate_below_cache(notes('d'))
        .decorate(notes('b'));
    let sentinel = sentinel.build().unwrap();

    for backend in [
        sentinel.permissions(),
        sentinel.permissions(),
        sentinel.fresh(),
    ] {
        backend
            .can(&token, "row", Uuid::nil(), Action::View)
            .await
            .unwrap();
        seen.lock().push(' ');
    }

    assert_eq!(*seen.lock(), "abcd ab abcd ");
}

#[tokio::test]
async fn a_decorated_client_still_batches_and_still_checks_its_key() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let token = mock.workspace("acme").member("User", Role::Viewer).token();
    let notes = Arc::new(Notes('a', Arc::default()));

    let sentinel = client(&server, &mock)
        .decorate(notes.clone())
        .build()
        .unwrap();
    let can = |id| {
        sentinel
            .permissions()
            .can(&token, "row", Uuid::from_u128(id), Action::View)
    };
    try_join_all((0..100).map(can)).await.unwrap();
    assert_eq!((notes.1.lock().len(), server.request_count()), (100, 1));

    let wrong = Sentinel::builder(server.url(), "docs", "sk_wrong").decorate(notes);
    assert_eq!(
        wrong.connect().await.unwrap_err().code(),
        "service_key_refused"
    );
}

#[cfg(feature = "redis")]
#[test]
fn redis_options_reach_the_cache_in_place_of_the_url() {
    let redis = RedisConfig::new("redis://127.0.0.1:1").heartbeat(Duration::ZERO);
    let builder = Sentinel::with_backend(MockBackend::new()).redis_url("not a URL");

    let error = builder.redis(redis).build().unwrap_err();
    assert!(error.detail().contains("heartbeat"), "{error}");
}

/// Deleting the first row deletes the second too, and then fails as if nothing had been sent.
struct Cascade([Uuid; 2]);

#[async_trait]
impl Decorator for Cascade {
    async fn deregister_resource(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        _: Uuid,
    ) -> Result<()> {
        for id in self.0 {
            next.deregister_resource(resource_type, id).await?;
        }
        Err(Error::overloaded("the audit's queue is full"))
    }
}

#[tokio::test]
async fn the_builders_cache_sees_the_writes_that_reach_the_server() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("User", Role::Editor);
    let rows = [0; 2].map(|_| user.resource("row", Visibility::Private));
    let sentinel = Sentinel::in_process(mock)
        .cache_ttl(Duration::from_secs(60))
        .decorate_below_cache(Cascade(rows));
    let caller = sentinel
        .build()
        .unwrap()
        .caller(&user.token())
        .await
        .unwrap();
    let can = async || try_join_all(rows.map(|id| caller.can("row", id, Action::View))).await;
    assert_eq!(can().await.unwrap(), [true; 2]);

    caller.deregister("row", rows[0]).await.unwrap_err();

    assert_eq!(can().await.unwrap(), [false; 2]);
}
