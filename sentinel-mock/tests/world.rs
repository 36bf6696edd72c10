//! World files, as people type and save them.

use sentinel_core::{__private::document::Document, *};
use sentinel_mock::{MAX_WORLD_BYTES, MockBackend};

const JSON: &str = include_str!("worlds/v1.json");
const TOML: &str = include_str!("worlds/v1.toml");
const AUTHOR: &str = "aaaaaaaa-0000-4000-8000-000000000001";
const READER: &str = "aaaaaaaa-0000-4000-8000-000000000002";
const NOBODY: &str = "aaaaaaaa-0000-4000-8000-000000000009";

/// Checks that every field of the sample world took effect.
async fn assert_whole(contents: impl AsRef<[u8]>) {
    let mock = MockBackend::from_world(contents).unwrap();
    assert_eq!(
        (mock.service_key(), mock.scope()),
        ("sk_test_wiki", Some("suite"))
    );
    let page = uuid::uuid!("dddddddd-0000-4000-8000-000000000001");
    let acl = mock.get_enriched_resource_acl("page", page).await.unwrap();
    assert_eq!(
        (acl.owner_name.as_deref(), acl.visibility),
        (Some("Tést"), Visibility::Public)
    );
    let edit = async |name| {
        mock.can(&mock.named_token(name).unwrap(), "page", page, Action::Edit)
            .await
    };
    assert!(edit("reader").await.unwrap());
    assert!(!edit("authz").await.unwrap());
    assert_eq!(
        edit("expired").await.unwrap_err().detail(),
        "Invalid or expired token"
    );
    assert_eq!(
        edit("revoked").await.unwrap_err().detail(),
        "Token has been revoked"
    );
    let groups = mock
        .list_groups(&mock.named_token("reader").unwrap(), acl.workspace_id)
        .await;
    assert_eq!(
        groups.unwrap()[0].description.as_deref(),
        Some("They write")
    );
    assert_eq!(acl.shares.len(), 2);
}

fn problem(contents: impl AsRef<[u8]>) -> String {
    MockBackend::from_world(contents)
        .unwrap_err()
        .detail()
        .into()
}

fn in_utf16(text: &str) -> [Vec<u8>; 2] {
    [u16::to_le_bytes, u16::to_be_bytes].map(|order| text.encode_utf16().flat_map(order).collect())
}

#[test]
fn utf16_that_has_no_mark_or_is_cut_off_is_refused_with_the_cure() {
    // In ASCII, so that only the zeros show the encoding.
    for text in ["{}", "version = 1"] {
        let [mut cut_off, _] = in_utf16(&format!("\u{feff}{text}"));
        cut_off.pop();

        for bytes in in_utf16(text).into_iter().chain([cut_off]) {
            assert!(problem(bytes).ends_with("save the file as UTF-8"));
        }
    }

    // What a decoder puts in for damage is no damage itself.
    MockBackend::from_world(format!("# \u{fffd}\n{TOML}")).unwrap();
}

#[tokio::test]
async fn format_1_opens_whole_however_it_was_saved() {
    for text in [JSON, TOML] {
        let marked = format!("\u{feff}{text}");
        assert_whole(text).await;
        assert_whole(&marked).await;
        assert_whole(text.replace('\n', "\r\n")).await;
        assert_whole(text.replace('\n', "\r")).await;
        assert_whole(format!("\u{feff}{marked}")).await;
        for bytes in in_utf16(&marked) {
            assert_whole(bytes).await;
        }
        let shouted = text
            .replacen(AUTHOR, &AUTHOR.to_uppercase(), 1)
            .replace("dddddddd", "DDDDdddd")
            .replace(r#""viewer""#, r#"" Viewer ""#)
            .replace(r#""edit""#, r#""EDIT""#);
        assert_whole(shouted).await;
    }
}

#[test]
fn a_misspelt_key_is_named_with_its_line() {
    for text in [JSON, TOML] {
        let line = text
            .lines()
            .position(|line| line.contains("expires_in"))
            .unwrap()
            + 1;
        let problem = problem(text.replace("expires_in", "expire_in"));
        assert!(problem.contains(&format!("line {line}, ")), "{problem}");
        assert!(
            problem.contains("tokens[2].expire_in: unknown field `expire_in`"),
            "{problem}"
        );
    }
}

#[test]
fn what_does_not_add_up_is_named_with_its_place() {
    let swap = |from: &str, to: &str| problem(TOML.replacen(from, to, 1));
    let owner = |id| format!("owner = \"{id}\"");
    for (problem, expected) in [
        (
            swap(READER, NOBODY),
            format!("workspaces[0].members[1].user: unknown user {READER}"),
        ),
        (
            swap(READER, AUTHOR),
            format!("users[1]: duplicate user id {AUTHOR}, first listed at users[0]"),
        ),
        (
            swap(&owner(AUTHOR), &owner(NOBODY)),
            "resources[0].owner: unknown user".into(),
        ),
        (
            swap("\"authz\"", "\"reader\""),
            "tokens[1]: duplicate token name \"reader\"".into(),
        ),
        (
            swap("\"viewer\"", "\"boss\""),
            "members[1].role: role \"boss\" must be one of".into(),
        ),
        (swap("-000000000001", "-1"), "users[0].id: user id".into()),
        (
            swap("\"page\"", "\"Page\""),
            "resources[0].type: resource type \"Page\" must".into(),
        ),
        (
            swap("bbbbbbbb", "bbbbbbb0"),
            "tokens[0].workspace: unknown workspace".into(),
        ),
        (
            swap("cccccccc", "ccccccc0"),
            "resources[0].shares[1]: group cccccccc".into(),
        ),
        (
            swap("service = \"wiki\"", "service = \"x\""),
            ".service: unknown service \"x\"".into(),
        ),
        (
            swap("allow_public = true", ""),
            "visibility: `public` needs `allow_public`".into(),
        ),
        (
            swap("version = 1", "version = 2"),
            "reads format 1, not 2".into(),
        ),
        (
            problem(format!("// ours\n{JSON}")),
            "line 1, column 1: cannot start with".into(),
        ),
        (
            problem("{\"users\": [],}"),
            "line 1, column 14: trailing comma".into(),
        ),
        (problem(""), "services: list at least one".into()),
        (problem(format!("{JSON} x")), "trailing characters".into()),
        (
            problem(b"# one\n# T\xe9st"),
            "line 2, column 4: is not valid UTF-8".into(),
        ),
    ] {
        assert!(problem.contains(&expected), "{problem}\nlacks: {expected}");
    }
}

#[test]
fn a_syntax_error_does_not_quote_a_key() {
    let problem = problem(TOML.replace("\"sk_test_wiki\"", "\"sk_test_wiki"));
    assert!(
        problem.contains("line ") && !problem.contains("sk_test"),
        "{problem}"
    );
}

#[test]
fn a_file_is_named_and_has_a_size_limit() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("team.toml");
    let problem = || MockBackend::from_world_file(&path).unwrap_err().to_string();
    assert!(problem().contains("team.toml: cannot be read"));
    std::fs::write(&path, vec![b' '; MAX_WORLD_BYTES + 1]).unwrap();
    assert!(problem().contains("team.toml: is larger than the limit of 16 MiB"));
}

#[test]
fn a_role_or_a_provider_token_that_does_not_add_up_is_named_with_its_place() {
    let swap = |from, to| problem(sentinel_mock::conformance::WORLD.replacen(from, to, 1));

    for (problem, expected) in [
        (
            swap("reports:view", "Reports"),
            "roles[0].actions[0]: action \"Reports\" must match",
        ),
        (
            swap("\"Readers\"", "\"Analysts\""),
            "roles[1]: duplicate role \"Analysts\"",
        ),
        (
            swap("\"service\": \"docs\"", "\"service\": \"x\""),
            "roles[0].service: unknown service",
        ),
        (
            swap("000000000003\"] }", "000000000005\"] }"),
            "roles[0].users[0]: user",
        ),
        (
            swap("[\"cccccccc", "[\"ccccccc0"),
            "roles[1].groups[0]: Group does not belong",
        ),
        (
            swap("editor-idp", "editor"),
            "provider_tokens[0]: duplicate token name",
        ),
        (
            swap("test_oidc", "Test OIDC"),
            "provider_tokens[0].provider: the provider's name",
        ),
    ] {
        assert!(problem.contains(expected), "{problem}\nlacks: {expected}");
    }
}

#[test]
fn an_organization_that_does_not_add_up_is_named_with_its_place() {
    let swap = |from, to| problem(sentinel_mock::conformance::WORLD.replacen(from, to, 1));

    for (problem, expected) in [
        (
            swap("eeeeeeee", "eeeeeee0"),
            "users[1].organization: unknown organization",
        ),
        (
            swap("\"alumni\"", "\"authors\""),
            "organizations[1]: duplicate organization slug",
        ),
        (
            swap("\"alumni\"", "\"public\""),
            "organizations[1].slug: \"public\" is the public",
        ),
        (
            swap("{", "{ \"server\": \"3\","),
            "server: the server's version \"3\" must be 1.1 or 2.2",
        ),
    ] {
        assert!(problem.contains(expected), "{problem}\nlacks: {expected}");
    }
}

#[test]
fn the_version_comes_from_the_file_or_from_code_and_shows_in_the_named_tokens() {
    let audience = |mock: &MockBackend| {
        mock.named_token("authz")
            .unwrap()
            .unverified_claim("aud")
            .unwrap()
    };

    let mock = MockBackend::from_world(TOML).unwrap();
    assert_eq!(audience(&mock), "sentinel:authz");
    mock.set_version(sentinel_mock::ServerVersion::V2_2);
    assert_eq!(audience(&mock), "duar:authz");

    let mock = MockBackend::from_world(format!("server = '2.2'\n{TOML}")).unwrap();
    assert_eq!(audience(&mock), "duar:authz");
}

#[test]
fn countless_small_tables_are_refused_before_they_are_built() {
    for item in ["{a=1},", "{a.a.a='1'},", "[],"] {
        let problem = problem(format!("users = [{}]", item.repeat(120_000)));
        assert!(problem.contains("thousands of tables or lists"), "{item}");
    }
}

/// The check would refuse this many if it asked for one byte more of each.
#[test]
fn the_densest_right_roles_pass_the_check_on_tables() {
    for role in ["{name=''},", "['','a',[],[],[]],"] {
        let roles = format!("roles = [{}]", role.repeat(120_000));
        Document::new(roles.as_bytes(), MAX_WORLD_BYTES).unwrap();
    }
}

#[test]
fn two_services_with_one_key_are_named_and_the_key_is_not() {
    let world = "services = [{ name = 'a', key = 'sk_hush' }, { name = 'b', key = 'sk_hush' }]";

    let expected = "world: services[1].key: the service a has the same key";
    assert_eq!(problem(world), expected);
}

#[test]
fn a_name_of_both_a_service_and_a_realm_means_the_one_listed_first() {
    let named_suite = "{ name = 'suite', key = 'k', realm.slug = 'other' }";
    let first = TOML.replace("services = [", &format!("services = [{named_suite}, "));
    let last = TOML.replace("} }]", &format!("}} }}, {named_suite}]"));

    for (world, scope) in [(first, "other"), (last, "suite")] {
        let mock = MockBackend::from_world(world).unwrap();

        let token = mock.named_token("authz").unwrap();
        assert_eq!(token.unverified_claim("svc").unwrap(), scope);
    }
}

#[tokio::test]
async fn revoking_a_named_token_reaches_it_as_each_version_issued_it() {
    let mock = MockBackend::from_world(TOML).unwrap();
    let old = mock.named_token("reader").unwrap();
    mock.set_version(sentinel_mock::ServerVersion::V2_2);
    let new = mock.named_token("reader").unwrap();

    mock.revoke(&old);

    for token in [old, new] {
        let refusal = mock.can(&token, "page", Uuid::nil(), Action::View).await;
        assert_eq!(refusal.unwrap_err().detail(), "Token has been revoked");
    }
}

#[test]
fn a_token_lists_the_present_groups_in_the_order_that_they_were_made() {
    let acme = MockBackend::new().workspace("acme");
    let user = acme.member("User", Role::Viewer);
    let groups = Vec::from_iter((0..20).map(|_| acme.group("Group", &[])));

    for &group in groups.iter().rev() {
        acme.add_to_group(group, &user);
    }
    acme.delete_group(groups[0]);
    acme.remove_from_group(groups[1], &user);

    assert_eq!(user.identity().groups, groups[2..]);
}

#[test]
fn a_token_has_the_actions_of_the_roles_that_are_held_when_it_is_issued() {
    let acme = MockBackend::new().workspace("acme");
    let user = acme.member("User", Role::Viewer);
    let group = acme.group("Group", &[&user]);
    let readers = acme.role("Readers", &["read"]);
    let writers = acme.role("Writers", &["read", "write"]);

    let assert_actions = |expected: &[&str]| {
        let actions = user.authz_token("docs").unverified_claim("actions");
        assert_eq!(actions.unwrap(), serde_json::json!(expected).to_string());
    };

    readers.assign(group);
    assert_actions(&["read"]);

    writers.assign(group);
    assert_actions(&["read", "write"]);

    writers.unassign(group);
    assert_actions(&["read"]);

    acme.delete_group(group);
    assert_actions(&[]);
}

#[tokio::test]
async fn a_handle_for_a_loaded_user_keeps_what_they_have() {
    let lab = "eeeeeeee-0000-4000-8000-000000000001";
    let world = format!(
        r#"
        services = [{{ name = "wiki", key = "sk_test_wiki" }}]
        organizations = [{{ id = "{lab}", slug = "lab", name = "Lab" }}]
        users = [
            {{ id = "{AUTHOR}", name = "Author", email = "a@lab.example", organization = "{lab}" }},
            {{ id = "{READER}", deactivated = true }},
        ]
        "#
    );
    let mock = MockBackend::from_world(world).unwrap();
    let main = mock.workspace("main");
    let member = |name, id: &str| {
        let id: UserId = id.parse().unwrap();
        main.member_with_id(name, Role::Editor, id).identity()
    };

    let author = member("Another Name", AUTHOR);
    assert_eq!(author.email.as_deref(), Some("a@lab.example"));
    assert_eq!(author.name.as_deref(), Some("Author"));
    assert_eq!(author.organization.unwrap().slug, "lab");

    let reader = member("Test Reader", READER);
    assert_eq!(reader.name.as_deref(), Some("Test Reader"));
    assert_eq!(reader.email.as_deref(), Some("test.reader@example.com"));

    let refusal = mock.list_groups(&reader.token, main.id()).await;
    assert_eq!(refusal.unwrap_err().detail(), "User account is deactivated");
}
