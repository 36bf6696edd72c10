//! `service_key_file`.

use std::{fs, path::Path};

use futures_util::future::join_all;
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, MockServer};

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
        skip(SECOND).await;
        assert_eq!(read(&sentinel).await, 502);
    }

    fs::write(&file, mock.service_key()).unwrap();
    skip(SECOND).await;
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

    let in_utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for marks in ["\u{feff}", "\u{feff}\u{feff}"] {
        fs::write(&file, in_utf16(&format!("{marks}{key}\r\n"))).unwrap();
        connect("", path).await.unwrap();
    }
    fs::write(&file, in_utf16(key)).unwrap();
    let unmarked = connect("", path).await.unwrap_err();
    assert!(unmarked.detail().ends_with("save the file as UTF-8"));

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

#[tokio::test]
async fn a_new_key_is_found_while_the_server_answers_the_old_one_with_429() {
    let (mock, _, file) = setup().await;
    let server = MockServer::builder(&mock)
        .real_limits(true)
        .start()
        .await
        .unwrap();
    let sentinel = with_file(&server, &mock, "sk_old", file.path())
        .build()
        .unwrap();
    for _ in 0..300 {
        assert_eq!(read(&sentinel).await, 502);
    }
    assert_eq!(read(&sentinel).await, 503);

    fs::write(&file, mock.service_key()).unwrap();
    skip(SECOND).await;

    assert_eq!(join_all((0..20).map(|_| read(&sentinel))).await, [404; 20]);
}

#[tokio::test]
async fn calls_that_wait_leave_with_the_new_key() {
    let (mock, server, file) = setup().await;
    fs::write(&file, mock.service_key()).unwrap();
    let sentinel = with_file(&server, &mock, "sk_old", file.path())
        .build()
        .unwrap();

    assert_eq!(
        join_all((0..500).map(|_| read(&sentinel))).await,
        [404; 500]
    );

    // Only the first window's worth left before the key was found.
    assert_eq!(server.request_count(), 504);
}

/// The model is that a key works from when the server has accepted it, whatever the file then holds.
#[tokio::test]
async fn a_key_is_adopted_when_the_server_accepts_it_and_only_then() {
    let (mock, server, file) = setup().await;
    let acme = mock.workspace("acme");
    let user = acme.member("User", Role::Viewer);
    let (live, revoked) = (user.token(), user.token());
    mock.revoke(&revoked);

    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut has_key = random.bool();
        let first = if has_key {
            mock.service_key()
        } else {
            "sk_old"
        };
        let builder = with_file(&server, &mock, first, file.path());
        let sentinel = builder
            .retry(RetryConfig::default().retries(0))
            .build()
            .unwrap();
        let groups = async |token| sentinel.permissions().list_groups(token, acme.id()).await;

        for _ in 0..8 {
            let in_file = random.choice([mock.service_key(), "sk_stale", ""]).unwrap();
            fs::write(&file, in_file).unwrap();
            skip(SECOND).await;

            // With an access token, the directory's routes answer whatever the key.
            match random.u8(..3) {
                0 => assert_eq!(status_of(groups(&revoked).await), 401),
                1 => {
                    mock.on_next_call(Fault::Fail(Error::rate_limited(None, "Too many requests")));
                    _ = groups(&live).await;
                    mock.clear_faults();
                }
                _ => {
                    let sent_before = server.request_count();
                    let status = read(&sentinel).await;
                    let sent = server.request_count() - sent_before;

                    let expected = match (has_key, in_file) {
                        (true, _) => (404, 1),
                        (false, "") => (502, 1),
                        (false, "sk_stale") => (502, 2),
                        (false, _) => (404, 2),
                    };
                    assert_eq!((status, sent), expected, "seed {seed}");
                    has_key = status == 404;
                }
            }
        }
    }
}

#[tokio::test]
async fn a_route_that_takes_other_keys_too_does_not_displace_a_working_one() {
    let (mock, server, file) = setup().await;
    let acme = mock.workspace("acme");
    let token = acme.member("User", Role::Viewer).token();
    fs::write(&file, mock.for_service("other").unwrap().service_key()).unwrap();
    let builder = with_file(&server, &mock, mock.service_key(), file.path());
    let sentinel = builder.build().unwrap();
    let backend = sentinel.permissions();

    mock.on_next_call(Fault::Fail(Error::rate_limited(None, "Too many requests")));
    backend.list_organizations(false).await.unwrap();
    mock.on_next_call(Fault::Fail(Error::token_refused("Invalid token")));
    backend.list_groups(&token, acme.id()).await.unwrap();

    assert_eq!(read(&sentinel).await, 404);
}

#[tokio::test]
async fn another_services_key_is_replaced_once_the_file_is_corrected() {
    let (mock, server, file) = setup().await;
    fs::write(&file, mock.for_service("other").unwrap().service_key()).unwrap();
    let sentinel = with_file(&server, &mock, "", file.path()).build().unwrap();
    assert_eq!(read(&sentinel).await, 502);

    fs::write(&file, mock.service_key()).unwrap();
    skip(SECOND).await;
    assert_eq!(read(&sentinel).await, 404);
}
