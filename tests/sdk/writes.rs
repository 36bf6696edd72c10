//! What the steps before a write leave behind, and what their errors say.

use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, MockServer, Operation};

use crate::support::*;

#[tokio::test]
async fn a_write_that_was_never_tried_was_not_applied() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("Author", Role::Editor);
    let doc = user.resource("row", Visibility::Private);
    let grantee = Grantee::User(user.id());
    let lost = || Fault::FailReply(Error::from_status(500, "lost"));

    let in_process = Sentinel::in_process(mock.clone()).build().unwrap();
    let caller = in_process.caller(&user.token()).await.unwrap();
    let register = async || {
        caller
            .register("row", Uuid::new_v4(), Visibility::Private)
            .await
    };
    mock.on_next_call(lost());
    let error = register().await.unwrap_err();
    assert_eq!(
        (error.code(), error.may_have_been_applied()),
        ("server", false)
    );
    mock.on_next(Operation::RegisterResource, lost());
    assert!(register().await.unwrap_err().may_have_been_applied());

    for step in [Operation::Check, Operation::GetResourceAcl] {
        mock.on_next(step, lost());
        assert!(
            !caller
                .deregister("row", doc)
                .await
                .unwrap_err()
                .may_have_been_applied()
        );
    }

    let over_http = client(&server, &mock).build().unwrap();
    for (step, expected) in [(Operation::GetResourceAcl, false), (Operation::Share, true)] {
        mock.on_next(step, lost());
        let backend = over_http.permissions();
        let outcome = backend
            .share(caller.token(), "row", doc, grantee, Action::View)
            .await;
        assert_eq!(outcome.unwrap_err().may_have_been_applied(), expected);
    }
}

#[tokio::test]
async fn a_creation_over_http_leaves_no_denial_and_a_revoked_token_creates_nothing() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let token = mock
        .workspace("acme")
        .member("Author", Role::Editor)
        .token();
    let sentinel = client(&server, &mock).cache_ttl(std::time::Duration::from_secs(60));
    let caller = sentinel.build().unwrap().caller(&token).await.unwrap();
    let register = async || {
        caller
            .register("row", Uuid::new_v4(), Visibility::Private)
            .await
    };

    register().await.unwrap();
    assert_eq!(mock.call_count(Operation::Check), 0);

    mock.revoke(&token);
    assert_eq!(status_of(register().await), 401);
    assert_eq!(mock.call_count(Operation::RegisterResource), 1);
}

#[test]
fn users_can_make_and_read_the_values_that_their_tests_need() {
    const ACME: WorkspaceId = WorkspaceId::from_uuid(Uuid::from_u128(1));
    let id = Uuid::nil();

    let query = RowQuery::<u8>::new(ACME, 20).with_ids([id]);
    assert_eq!((query.limit, query.ids()), (20, Some(&[id][..])));
    assert_eq!(Page::new(vec![1], Some(2)).next, Some(2));

    let row = serde_json::json!({
        "resource_type": "row", "resource_id": id, "workspace_id": ACME, "owner_id": id,
        "visibility": "private",
    });
    let expected = NewResource::new("row", id, ACME, id.into(), Visibility::Private);
    assert_eq!(
        serde_json::from_value::<NewResource>(row).unwrap(),
        expected
    );

    assert_eq!(
        serde_json::from_str::<Secret>(r#""hush""#)
            .unwrap()
            .expose(),
        "hush"
    );
    let error = serde_json::from_str::<Secret>("4711").unwrap_err();
    assert!(!error.to_string().contains("4711"), "{error}");
}
