//! The wire format, held against exchanges recorded from a real server.

use sentinel_core::*;
use sentinel_http::HttpBackend;
use serde::de::DeserializeOwned;
use serde_json::{Value, from_value, json};
use wiremock::{Mock, MockServer, Request, ResponseTemplate, matchers::path};

use crate::support::{KEY, builder, result, token};

const WALKTHROUGH: &str = include_str!("../../../tests/recordings/walkthrough.jsonl");
const PRIVATE_DOC: &str = "dddddddd-0000-4000-8000-000000000002";
const WORKSPACE: &str = "bbbbbbbb-0000-4000-8000-000000000001";
/// Its claims name an admin of `WORKSPACE`.
const ADMINS_TOKEN: &str = "e30.eyJzdWIiOiJhYWFhYWFhYS0wMDAwLTQwMDAtODAwMC0wMDAwMDAwMDAwMDEiLCJ3aWQiOi\
    JiYmJiYmJiYi0wMDAwLTQwMDAtODAwMC0wMDAwMDAwMDAwMDEiLCJ3cm9sZSI6ImFkbWluIn0.c2ln";

fn recorded(case: &str) -> Value {
    let mut steps = WALKTHROUGH
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    steps.find(|step| step["case"] == case).unwrap()
}

fn field<T: DeserializeOwned>(case: &str, name: &str) -> T {
    from_value(recorded(case)["request"]["body"][name].clone()).unwrap()
}

fn id<T: From<Uuid>>(text: &str) -> T {
    text.parse::<Uuid>().unwrap().into()
}

/// A server under a path prefix that expects each recorded request once, exactly.
async fn expect(cases: &[&str]) -> (MockServer, HttpBackend) {
    expect_with(&token(), cases).await
}

async fn expect_with(token: &Token, cases: &[&str]) -> (MockServer, HttpBackend) {
    let server = MockServer::start().await;
    for case in cases {
        let token = token.clone();
        let step = recorded(case);
        let mut response =
            ResponseTemplate::new(from_value::<u16>(step["status"].clone()).unwrap());
        if !step["reply"].is_null() {
            response = response.set_body_json(&step["reply"]);
        }
        let is_recorded = move |request: &Request| {
            let want = &step["request"];
            let header = |name| {
                request
                    .headers
                    .get(name)
                    .map(|value| value.to_str().unwrap())
            };
            let bearer = want
                .get("token")
                .map(|_| format!("Bearer {}", token.expose()));
            let target = &request.url[url::Position::BeforePath..];
            want["method"] == request.method.as_str()
                && target.strip_prefix("/sentinel") == want["path"].as_str()
                && header("x-service-key") == Some(KEY)
                && header("authorization") == bearer.as_deref()
                && header("content-type") == want.get("body").map(|_| "application/json")
                && request.body_json::<Value>().ok().as_ref() == want.get("body")
        };
        Mock::given(is_recorded)
            .respond_with(response)
            .expect(1)
            .named(*case)
            .mount(&server)
            .await;
    }
    let backend = builder(&format!("{}/sentinel/", server.uri()))
        .build()
        .unwrap();
    (server, backend)
}

async fn register(case: &str) -> Result<ResourceAcl> {
    let (_server, backend) = expect(&[case]).await;
    let id = field(case, "resource_id");
    let workspace = field(case, "workspace_id");
    let owner = field(case, "owner_id");
    let visibility = field(case, "visibility");
    backend
        .register_resource("document", id, workspace, owner, visibility)
        .await
}

async fn check(case: &str) -> Result<Vec<PermissionResult>> {
    let (_server, backend) = expect(&[case]).await;
    let checks = Vec::from_iter(
        field::<Vec<Value>>(case, "checks")
            .into_iter()
            .map(|mut item| {
                item["allowed"] = json!(false);
                let item: PermissionResult = from_value(item).unwrap();
                PermissionCheck::new(item.resource_type, item.resource_id, item.action)
                    .for_service(item.service_name)
            }),
    );
    backend.check(&token(), &checks).await
}

/// Asserts that a parsed reply holds all of the recorded one.
fn assert_recorded(case: &str, parsed: impl serde::Serialize) {
    fn normalize(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(normalize),
            Value::Object(fields) => fields.values_mut().for_each(normalize),
            Value::String(text) => {
                *text = text
                    .parse::<Timestamp>()
                    .map_or(text.clone(), |time| time.to_string());
            }
            _ => {}
        }
    }
    let mut expected = recorded(case)["reply"].take();
    normalize(&mut expected);
    assert_eq!(json!(parsed), expected);
}

#[tokio::test]
async fn register_and_deregister_send_only_the_key() {
    assert_recorded(
        "register private",
        register("register private").await.unwrap(),
    );
    let (_server, backend) = expect(&["deregister"]).await;
    backend
        .deregister_resource("document", id(PRIVATE_DOC))
        .await
        .unwrap();
}

#[tokio::test]
async fn public_is_sent_as_it_is_and_its_refusal_explained() {
    let error = register("register public").await.unwrap_err();
    assert_eq!(error.status_code(), Some(422));
    assert_eq!(
        error.detail(),
        "this server does not support the visibility `public` \
         (body.visibility: String should match pattern '^(private|workspace)$')"
    );
}

#[tokio::test]
async fn checks_are_read_in_full() {
    for case in ["check as viewer before any share", "check two types"] {
        assert_recorded(case, json!({ "results": check(case).await.unwrap() }));
    }
}

#[tokio::test]
async fn refusals_keep_their_status_and_detail() {
    for (case, variant) in [
        ("check with a wrong key", "ServiceKeyRefused"),
        ("check with the token revoked", "TokenRefused"),
        ("check with the token author-authz-billing", "Forbidden"),
        ("check with one item of another service", "Forbidden"),
    ] {
        let error = check(case).await.unwrap_err();
        let step = recorded(case);
        assert!(format!("{error:?}").starts_with(variant), "{error:?}");
        assert_eq!(json!(error.status_code()), step["status"]);
        assert_eq!(error.detail(), step["reply"]["detail"]);
    }
}

#[tokio::test]
async fn lists_send_a_limit_only_if_there_is_one() {
    let (_server, backend) = expect(&["list view as admin", "list with the limit 1"]).await;
    let token = token();
    let list = |limit| backend.accessible(&token, "document", Action::View, id(WORKSPACE), limit);
    assert_eq!(list(None).await.unwrap().restriction(), None);
    assert_eq!(
        list(Some(1)).await.unwrap().restriction(),
        Some(&[id(PRIVATE_DOC)][..])
    );
}

#[tokio::test]
async fn writes_by_record_id_look_it_up_first() {
    let doc = id(PRIVATE_DOC);
    let token = Token::new(ADMINS_TOKEN).unwrap();
    let expect_with_check = async |case| {
        let (server, backend) = expect_with(&token, &["read an ACL", case]).await;
        let allowed =
            ResponseTemplate::new(200).set_body_json(json!({ "results": [result(doc, true)] }));
        let check = Mock::given(path("/sentinel/permissions/check"));
        check.respond_with(allowed).expect(1).mount(&server).await;
        (server, backend)
    };

    let case = "share edit with a second group";
    let (_server, backend) = expect_with(&token, &["read an ACL", case]).await;
    let group = Grantee::Group(field(case, "grantee_id"));
    backend
        .share(&token, "document", doc, group, Action::Edit)
        .await
        .unwrap();

    let case = "unshare ignores the permission named";
    let (_server, backend) = expect_with_check(case).await;
    backend
        .unshare(
            &token,
            "document",
            doc,
            Grantee::User(field(case, "grantee_id")),
        )
        .await
        .unwrap();

    let case = "visibility does not look at the token";
    let (_server, backend) = expect_with_check(case).await;
    let acl = backend
        .update_visibility(&token, "document", doc, Visibility::Workspace)
        .await;
    assert_recorded(case, acl.unwrap());
}

#[tokio::test]
async fn acls_and_the_directory_are_read_in_full() {
    let search = "members ?q=editor%40example";
    let limited = "members ?limit=2";
    let cases = [
        "read an ACL",
        "read an enriched ACL",
        search,
        limited,
        "groups",
        "group members",
    ];
    let (_server, backend) = expect(&cases).await;
    let doc = id(PRIVATE_DOC);
    let workspace = id(WORKSPACE);
    let token = token();
    assert_recorded(
        cases[0],
        backend.get_resource_acl("document", doc).await.unwrap(),
    );
    assert_recorded(
        cases[1],
        backend
            .get_enriched_resource_acl("document", doc)
            .await
            .unwrap(),
    );
    let members = |query, limit| backend.search_workspace_members(&token, workspace, query, limit);
    assert_recorded(search, members(Some("editor@example"), None).await.unwrap());
    assert_recorded(limited, members(None, Some(2)).await.unwrap());
    assert_recorded(
        "groups",
        backend.list_groups(&token, workspace).await.unwrap(),
    );
    let writers = id("cccccccc-0000-4000-8000-000000000002");
    let group = backend.get_group_members(&token, workspace, writers).await;
    assert_recorded("group members", group.unwrap());
}

#[tokio::test]
async fn no_checks_and_bad_input_make_no_request() {
    let (server, backend) = expect(&[]).await;
    assert_eq!(backend.check(&token(), &[]).await.unwrap(), []);
    backend
        .deregister_resource("../realm", Uuid::nil())
        .await
        .unwrap_err();
    assert!(server.received_requests().await.unwrap().is_empty());
}
