//! `service_key_file`.

use std::{fs, path::Path};

use futures_util::future::join_all;
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer};

use crate::support::*;

async fn setup() -> (MockBackend, MockServer, tempfile::NamedTempFile) {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    (mock, server, tempfile::NamedTempFile::new().unwrap())
}

fn with_file(server: &MockServer, mock: &MockBackend, key: &str, file: &Path) -> SentinelBuilder {
    Sentinel::builder(server.url(), mock.service_name(), key).service_key_file(file)
}

/// 404 if the server takes the key, and 502 if it does not.
async fn read(sentinel: &Sentinel) -> u16 {
    status_of(
        sentinel
            .permissions()
            .get_resource_acl("row", Uuid::nil())
            .await,
    )
}

#[tokio::test]
async fn every_call_that_was_refused_is_repeated_with_the_new_key() {
    let (mock, server, file) = setup().await;
    fs::write(&file, "sk_old\n").unwrap();
    let sentinel = with_file(&server, &mock, "", file.path()).build().unwrap();

    fs::write(&file, format!("\u{feff}{}\r\n", mock.service_key())).unwrap();
    assert_eq!(join_all((0..20).map(|_| read(&sentinel))).await, [404; 20]);

    fs::remove_file(&file).unwrap();
    assert_eq!(read(&sentinel).await, 404);
}

#[tokio::test]
async fn a_useless_file_changes_nothing_and_is_read_again_a_second_later() {
    let (mock, server, file) = setup().await;
    let sentinel = with_file(&server, &mock, "sk_old", file.path())
        .build()
        .unwrap();

    for contents in [None, Some(""), Some("two\nlines"), Some("sk_old")] {
        match contents {
            Some(text) => fs::write(&file, text).unwrap(),
            None => fs::remove_file(&file).unwrap(),
        }
        skip(1).await;
        assert_eq!(read(&sentinel).await, 502);
    }

    fs::write(&file, mock.service_key()).unwrap();
    skip(1).await;
    assert_eq!(read(&sentinel).await, 404);
}

#[tokio::test]
async fn the_setting_stands_in_for_the_key_which_still_comes_first() {
    let (mock, server, file) = setup().await;
    let connect = async |key: &str, path: &str| {
        let config = Config::from_vars([
            ("SENTINEL_URL", server.url()),
            ("SENTINEL_SERVICE_NAME", mock.service_name()),
            ("SENTINEL_SERVICE_KEY", key),
            ("SENTINEL_SERVICE_KEY_FILE", path),
        ]);
        config?.into_builder().connect().await.map(drop)
    };
    let (key, path) = (mock.service_key(), file.path().to_str().unwrap());

    assert_eq!(
        connect("", path).await.unwrap_err().detail(),
        "service_key_file is empty"
    );
    let misplaced = connect("", key).await.unwrap_err().to_string();
    assert!(
        misplaced.contains("cannot be read") && !misplaced.contains(key),
        "{misplaced}"
    );

    fs::write(&file, "sk_stale").unwrap();
    connect(key, path).await.unwrap();

    fs::write(&file, key).unwrap();
    connect("", path).await.unwrap();
    connect("sk_stale", path).await.unwrap();
}

#[tokio::test]
async fn the_routes_that_blame_the_token_for_a_wrong_key_get_the_new_key_too() {
    let (mock, server, file) = setup().await;
    let acme = mock.workspace("acme");
    let token = acme
        .member("User", Role::Viewer)
        .authz_token(mock.service_name());
    let status = async || {
        let sentinel = with_file(&server, &mock, "sk_old", file.path())
            .build()
            .unwrap();
        status_of(sentinel.permissions().list_groups(&token, acme.id()).await)
    };

    assert_eq!(status().await, 401);
    fs::write(&file, mock.service_key()).unwrap();
    assert_eq!(status().await, 200);
}
