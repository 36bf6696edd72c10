//! World files, as people type and save them.

use sentinel_core::*;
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

#[tokio::test]
async fn format_1_opens_whole_however_it_was_saved() {
    for text in [JSON, TOML] {
        let marked = format!("\u{feff}{text}");
        assert_whole(text).await;
        assert_whole(&marked).await;
        assert_whole(text.replace('\n', "\r\n")).await;
        assert_whole(text.replace('\n', "\r")).await;
        for text in [text, &marked] {
            assert_whole(Vec::from_iter(
                text.encode_utf16().flat_map(u16::to_le_bytes),
            ))
            .await;
            assert_whole(Vec::from_iter(
                text.encode_utf16().flat_map(u16::to_be_bytes),
            ))
            .await;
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
