//! Start-up: the URL, the key and the scope.

use sentinel_core::*;
use sentinel_http::HttpBackend;
use sentinel_mock::{MockBackend, MockServer};

use crate::support::*;

const WORLD: &str = include_str!("../../../tests/recordings/world.json");

#[tokio::test]
async fn connect_checks_the_settings_and_adopts_a_realm() {
    let server = MockServer::start(&MockBackend::from_world(WORLD).unwrap())
        .await
        .unwrap();
    let connect = |url: &str, name, key| HttpBackend::builder(url, name, key).connect();
    let url = server.url();
    assert_eq!(
        connect(url, "docs", KEY).await.unwrap().scope(),
        Some("docs")
    );
    assert_eq!(
        connect(url, "wiki", "sk_test_wiki").await.unwrap().scope(),
        Some("suite")
    );
    assert_eq!(
        connect(url, "suite", "sk_test_wiki").await.unwrap().scope(),
        Some("suite")
    );
    let wrong_key = connect(url, "docs", "sk_wrong").await;
    assert!(matches!(wrong_key, Err(Error::ServiceKeyRefused { .. })));
    let wrong_name = connect(url, "billing", KEY).await.unwrap_err();
    assert_eq!(
        wrong_name.detail(),
        r#"service_name does not fit the key, which is for "docs""#
    );
    let wrong_prefix = connect(&format!("{url}/api"), "docs", KEY)
        .await
        .unwrap_err();
    assert!(
        wrong_prefix.detail().contains("url is not Sentinel's"),
        "{wrong_prefix}"
    );
}

#[tokio::test]
async fn without_whoami_the_settings_are_still_checked() {
    let page = || reply(200, "<html>");
    for whoami in [refusal(404, "Not Found"), page()] {
        let connect = async |probe| {
            builder(&Scripted::start([whoami.clone(), probe]).await.url)
                .connect()
                .await
        };
        let backend = connect(refusal(404, "Resource not found")).await;
        assert_eq!(backend.unwrap().scope(), Some("docs"));
        let wrong_key = connect(refusal(401, "Invalid or missing service API key")).await;
        assert!(matches!(wrong_key, Err(Error::ServiceKeyRefused { .. })));
        for probe in [
            refusal(403, "Service key is not authorized"),
            reply(404, "nginx"),
            page(),
        ] {
            assert!(matches!(connect(probe).await, Err(Error::Config { .. })));
        }
    }
}

#[tokio::test]
async fn an_outage_is_not_mistaken_for_an_old_server() {
    let server = Scripted::start([reply(500, ""), refusal(404, "Resource not found")]).await;
    assert_eq!(
        builder(&server.url)
            .connect()
            .await
            .unwrap_err()
            .status_code(),
        Some(500)
    );
}
