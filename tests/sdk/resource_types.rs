//! The setting `resource_types`.

use std::{future::ready, time::Duration};

use futures_util::StreamExt;
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer};

use crate::support::client;

const TYPES: [&str; 3] = ["document", "project", "task"];

struct NoRow;

impl PageRow for NoRow {
    type Cursor = ();

    fn resource_id(&self) -> Uuid {
        Uuid::nil()
    }

    fn cursor(&self) {}
}

/// The outcome of every operation that takes a type.
async fn every_operation(sentinel: &Sentinel, caller: &Caller, name: &str) -> Vec<Result<()>> {
    let (backend, token) = (sentinel.permissions(), caller.token());
    let (user, workspace) = (caller.user_id(), caller.workspace_id());
    let (id, view, private) = (Uuid::new_v4(), Action::View, Visibility::Private);
    let grantee = Grantee::User(user);

    let known = PermissionCheck::new("task", id, view);
    let named = [
        known,
        PermissionCheck::new(name, id, view).for_service("docs"),
    ];
    let no_rows = |_| ready(Result::<Vec<NoRow>>::Ok(Vec::new()));
    let row = NewResource::new(name, id, workspace, user, private);

    macro_rules! outcomes {
        ($($call:expr,)+) => { vec![$(Box::pin($call).await.map(drop)),+] };
    }
    outcomes![
        caller.register(name, id, private),
        async {
            Box::pin(sentinel.register_many([row]))
                .next()
                .await
                .unwrap()
                .1
        },
        backend.register_resource(name, id, workspace, user, private),
        backend.check(token, &named),
        sentinel.fresh().can(token, name, id, view),
        caller.can_manage(name, id),
        caller.can_each(name, &[], view),
        caller.accessible(name, view, Some(1)),
        caller.page(name, view, PageRequest::new(1), no_rows),
        caller.explain(name, id, view),
        caller.who_can(name, id),
        backend.get_resource_acl(name, id),
        backend.get_enriched_resource_acl(name, id),
        caller.share(name, id, grantee, view),
        backend.unshare(token, name, id, grantee),
        backend.share(token, name, id, grantee, view),
        backend.unshare_as_service(name, id, grantee),
        backend.update_visibility(token, name, id, private),
        backend.update_visibility_as_service(name, id, private),
        caller.update_visibility(name, id, private),
        backend.deregister_resource(name, id),
    ]
}

/// One slip of the keyboard.
fn misspell(name: &str, rng: &mut fastrand::Rng) -> String {
    let mut letters = Vec::from_iter(name.chars());
    let at = rng.usize(..letters.len() - 1);

    match rng.u8(..5) {
        0 => letters.push('s'),
        1 => drop(letters.remove(at)),
        2 => letters.swap(at, at + 1),
        3 => letters.insert(at, rng.choice([' ', '/', 'é', '\n']).unwrap()),
        _ => letters[..=at]
            .iter_mut()
            .for_each(char::make_ascii_uppercase),
    }
    letters.into_iter().collect()
}

#[tokio::test]
async fn any_operation_on_another_type_names_the_nearest_and_sends_nothing() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let token = mock.workspace("acme").member("User", Role::Editor).token();
    let mut rng = fastrand::Rng::with_seed(1);

    let cached = client(&server, &mock).cache_ttl(Duration::from_secs(60));
    for builder in [Sentinel::in_process(mock.clone()), cached] {
        let sentinel = builder.resource_types(TYPES).build().unwrap();
        let caller = sentinel.caller(&token).await.unwrap();

        sentinel.ready().await.unwrap();
        for outcome in every_operation(&sentinel, &caller, "project").await {
            outcome.unwrap();
        }

        mock.clear_calls();
        for meant in TYPES.repeat(20) {
            for outcome in every_operation(&sentinel, &caller, &misspell(meant, &mut rng)).await {
                let error = outcome.unwrap_err();

                assert_eq!(
                    (error.code(), error.may_have_been_applied()),
                    ("config", false)
                );
                assert!(
                    error.detail().ends_with(&format!("is {meant:?}")),
                    "{error}"
                );
            }
        }
        assert_eq!(mock.calls().len(), 0);
    }
}

#[tokio::test]
async fn another_services_types_are_for_the_server_to_judge() {
    let mock = MockBackend::new();
    let token = mock.workspace("acme").member("User", Role::Editor).token();
    let sentinel = Sentinel::in_process(mock)
        .resource_types(TYPES)
        .build()
        .unwrap();

    let check = PermissionCheck::new("invoice", Uuid::nil(), Action::View).for_service("billing");
    let error = sentinel
        .permissions()
        .check(&token, &[check])
        .await
        .unwrap_err();

    assert_eq!(error.code(), "forbidden");
}

#[test]
fn the_setting_is_a_list_of_valid_types() {
    let read = |value| {
        let given = [
            ("URL", "https://example.com"),
            ("SERVICE_NAME", "docs"),
            ("SERVICE_KEY", "sk_1"),
            ("RESOURCE_TYPES", value),
        ];
        Config::from_vars(given.map(|(name, value)| (format!("SENTINEL_{name}"), value)))
    };

    for good in ["project, task", r#"["project", "task"]"#] {
        assert_eq!(
            read(good).unwrap().resource_types.unwrap(),
            ["project", "task"]
        );
    }
    for bad in ["Task", "project task", "[]"] {
        assert!(
            read(bad)
                .unwrap_err()
                .detail()
                .starts_with("SENTINEL_RESOURCE_TYPES")
        );
    }
    for bad in [vec![], vec!["Task"]] {
        let built = Sentinel::in_process(MockBackend::new())
            .resource_types(bad)
            .build();
        assert!(built.unwrap_err().detail().starts_with("resource_types"));
    }
}
