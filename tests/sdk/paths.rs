//! No spelling of a path gets around the layer's rules.

use axum::{Router, extract::Request, routing::get};
use futures_util::FutureExt;
use proptest::{
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use sentinel_auth::*;
use sentinel_mock::MockBackend;
use tower::{Layer, util::MapRequestLayer};

use crate::support::*;

fn layer() -> SentinelLayer {
    let sentinel = Sentinel::in_process(MockBackend::new()).build().unwrap();
    sentinel.layer()
}

async fn is_open(app: &Router, path: &str) -> bool {
    match send(app, "GET", path, vec![]).await.status().as_u16() {
        200 => true,
        401 => false,
        other => panic!("{path} got {other}"),
    }
}

#[tokio::test]
async fn a_rule_is_no_pattern() {
    let app = forgetful().layer(layer().public_tree("/{any}").public("/{any}"));
    assert!(!is_open(&app, "/page").await);
}

#[tokio::test]
async fn a_rewrite_that_the_layer_can_see_closes_every_path() {
    let app = forgetful()
        .route("/health", get("ok"))
        .layer(layer().public("/health").public("/en/health"));
    let rewrite = MapRequestLayer::new(|mut request: Request| {
        *request.uri_mut() = "/health".parse().unwrap();
        request
    });

    let before_routing = Router::new().fallback_service(rewrite.layer(app.clone()));
    let after_routing = app.layer(rewrite);

    for app in [before_routing, after_routing] {
        assert!(is_open(&app, "/health").await);
        assert!(!is_open(&app, "/en/health").await);
    }
}

#[tokio::test]
async fn in_actix_a_rewrite_opens_a_path_only_if_the_router_goes_by_it() {
    use actix_web::{App, dev::Service, middleware::NormalizePath, test, web};

    let app = || {
        App::new()
            .route("/health", web::get().to(async || "ok"))
            .default_service(web::to(async || "secret"))
            .wrap(layer().public("/health"))
    };
    let get = |path| test::TestRequest::with_uri(path).to_request();

    let normalised = test::init_service(app().wrap(NormalizePath::trim())).await;
    let body = test::call_and_read_body(&normalised, get("//health/")).await;
    assert_eq!(body, "ok");

    let only_the_head = app().wrap_fn(|mut request, next| {
        request.head_mut().uri = "/health".parse().unwrap();
        next.call(request)
    });
    let only_the_head = test::init_service(only_the_head).await;
    let response = test::call_service(&only_the_head, get("/admin")).await;
    assert_eq!(response.status(), 401);
}

fn decoded(path: &str) -> String {
    let mut path = path.to_owned();
    for (escape, plain) in [
        ("%09", ""),
        ("%2f", "/"),
        ("%2e", "."),
        ("%5c", "\\"),
        ("%3b", ";"),
        ("%25", "%"),
    ] {
        path = path.replace(escape, plain);
    }
    path
}

fn normalised(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split(['/', '\\']) {
        match segment.split(';').next().unwrap() {
            "" | "." => {}
            ".." => drop(segments.pop()),
            bare => segments.push(bare),
        }
    }
    format!("/{}", segments.join("/"))
}

/// What up to four servers in a row can make of a path.
fn readings(path: &str) -> Vec<String> {
    let mut all = vec![path.to_owned()];
    for _ in 0..4 {
        let next = all
            .iter()
            .flat_map(|path| [decoded(path), normalised(path), path.to_lowercase()]);
        all.extend(Vec::from_iter(next));
        all.sort();
        all.dedup();
    }
    all
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_reading_of_a_public_path_leaves_its_tree(
        start in select(&["/files", "/files", "/files/a", "/a"]),
        parts in prop::collection::vec(
            (
                select(&["/", "/", "/", "/", "//", "%2f", "%252f", "%5c", "\\", ";", "%3b"]),
                select(&["files", "a", "A.b", "..", "%2e%2e", "%252e.", ".%09.", "."]),
            ),
            0..5,
        ),
    ) {
        let path = format!("{start}{}", String::from_iter(parts.iter().flat_map(|(a, b)| [*a, *b])));
        let app = forgetful().layer(layer().public_tree("/files"));
        let is_open = is_open(&app, &path).now_or_never().unwrap();

        let is_inside = |path: &str| format!("{path}/").starts_with("/files/");
        for reading in readings(&path) {
            prop_assert!(!is_open || is_inside(&reading), "{path} is {reading}");
        }

        let is_ordinary = parts.iter().all(|(slash, name)| *slash == "/" && name.starts_with(char::is_alphabetic));
        prop_assert!(is_open || !is_ordinary || !is_inside(&path), "{path} is closed");
    }
}
