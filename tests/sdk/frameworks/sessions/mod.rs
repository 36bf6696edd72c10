//! The manual's two ways to start a session. Each module is its sample, word for word.

mod authz_mode;
mod proxy_mode;

use axum::{Router, routing::get};
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer};

use crate::support::*;

#[test]
fn the_samples_are_those_of_the_manual() {
    let manual = include_str!("../../../../docs/browsers.md");

    for sample in [include_str!("proxy_mode.rs"), include_str!("authz_mode.rs")] {
        assert!(manual.contains(&sample.replace("pub(crate) ", "")));
    }
}

/// What a browser is shown, once it has sent these headers to `/session`.
async fn page_after_signing_in(app: Router, headers: Headers) -> String {
    let response = send(&app, "POST", "/session", headers).await;
    assert_eq!(response.status(), 200);
    let stored = response.headers().get_all("set-cookie").iter();
    let pairs = Vec::from_iter(stored.flat_map(|line| line.to_str().unwrap().split(';').next()));

    text(send(&app, "GET", "/page", vec![("cookie", pairs.join("; "))]).await).await
}

#[tokio::test]
async fn a_session_opens_the_pages_in_each_mode() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("Reader", Role::Viewer);
    let name = async |caller: Caller| {
        caller.skip_decision();
        caller.name().unwrap().to_owned()
    };
    let pages = Router::new().route("/page", get(name));

    let sentinel = client(&server, &mock).build().unwrap();
    let app = proxy_mode::app(pages.clone(), sentinel);
    assert_eq!(page_after_signing_in(app, user.headers()).await, "Reader");

    let builder = client(&server, &mock).identity_provider(provider_of(&server));
    let app = authz_mode::app(pages, builder.build().unwrap());
    assert_eq!(
        page_after_signing_in(app, user.authz_headers()).await,
        "Reader"
    );
}
