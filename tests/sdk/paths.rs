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

/// The statuses for no token, a user's and a service's.
async fn statuses(rules: impl Fn(SentinelLayer) -> SentinelLayer, path: &str) -> [u16; 3] {
    let mock = MockBackend::new()
        .for_service_in_realm("wiki", "suite")
        .unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let machine = mock.mint_machine_token().await.unwrap().token;
    let sentinel = Sentinel::in_process(mock).build().unwrap();
    let app: Router = forgetful().layer(rules(sentinel.layer()));

    let status = async |headers| send(&app, "GET", path, headers).await.status().as_u16();
    [
        status(vec![]).await,
        status(user.headers()).await,
        status(bearer(&machine)).await,
    ]
}

const PUBLIC: [u16; 3] = [200, 200, 200];
const USERS: [u16; 3] = [401, 200, 401];
const SERVICES: [u16; 3] = [401, 401, 200];
const NOBODY: [u16; 3] = [400, 400, 400];

fn files(layer: SentinelLayer) -> SentinelLayer {
    layer.public_tree("/files").service_tree("/files/private")
}

#[tokio::test]
async fn a_path_cannot_slip_into_a_service_tree() {
    for (path, expected) in [
        ("/files/my%20notes", PUBLIC),
        ("/files/notes/private", PUBLIC),
        ("/files/private/keys", SERVICES),
        ("/files/%70rivate/keys", NOBODY),
        ("/files/%2570rivate/keys", NOBODY),
        ("/files/PRIVATE/keys", NOBODY),
        ("/files/private;v=1/keys", NOBODY),
        ("/files/private%2fkeys", NOBODY),
        ("/other/../files/private", NOBODY),
        ("/other//page", USERS),
    ] {
        assert_eq!(statuses(files, path).await, expected, "{path}");
    }
}

#[tokio::test]
async fn a_service_tree_matches_as_its_route_does() {
    for (root, inside, outside) in [
        (
            "/tenants/{id}/internal",
            "/tenants/7/internal/x",
            "/tenants/7/page",
        ),
        (
            "/tenants/:id/internal",
            "/tenants/7/internal",
            "/tenants/internal",
        ),
        ("/t/{id:[^/]+}/internal", "/t/7/internal", "/t/7"),
        ("/v{version}/internal", "/v2/internal", "/w2/internal"),
        ("/jobs/{name}.json", "/jobs/a.json", "/jobs/a.html"),
        ("/internal/{*rest}", "/internal/a/b", "/internals/a"),
        ("/internal/*", "/internal/a", "/other"),
        (" internal/?x=1", "/internal", "/other"),
        ("https://example.com/internal", "/internal", "/other"),
        ("/größe", "/gr%C3%B6%C3%9Fe/a", "/gr"),
    ] {
        let rules = |layer: SentinelLayer| layer.service_tree(root);
        assert_eq!(statuses(rules, inside).await, SERVICES, "{root}");
        assert_eq!(statuses(rules, outside).await, USERS, "{root}");
    }

    let opens_no_more = |layer: SentinelLayer| layer.public_tree("/{any}").public("/{any}");
    assert_eq!(statuses(opens_no_more, "/page").await, USERS);
}

#[tokio::test]
async fn a_tree_that_only_a_router_could_match_admits_nobody() {
    for (root, path, expected) in [
        ("/internal/{rest:.*}", "/internal/", SERVICES),
        ("/internal/{rest:.*}", "/internal", USERS),
        ("/internal/{rest:.+}", "/internal/a/b", SERVICES),
        (
            "/repos/{name:[a-z/]+}/reindex",
            "/repos/a/b/reindex",
            NOBODY,
        ),
        ("/repos/{name:.*}/reindex", "/repos/a/page", USERS),
        ("/{area:internal|ops}", "/admin/7", NOBODY),
        ("/t/{from}-{to}/sync", "/t/7/sync", NOBODY),
        ("/internal*", "/internals", NOBODY),
        ("/internal/.*", "/internal/a", NOBODY),
        ("/proxy/{url:https?://.*}", "/admin/7", USERS),
        ("/proxy/{url:https?://.*}", "/proxy/https:/a", NOBODY),
        ("/jobs/{id", "/jobs/7", NOBODY),
        ("/jobs/{id}", "/%6aobs/;7", NOBODY),
    ] {
        let rules = |layer: SentinelLayer| layer.service_tree(root);
        assert_eq!(statuses(rules, path).await, expected, "{root} {path}");
    }
}

#[tokio::test]
async fn a_path_that_was_rewritten_is_open_only_if_the_router_went_by_the_new_one() {
    let sentinel = Sentinel::in_process(MockBackend::new()).build().unwrap();
    let app = forgetful()
        .route("/health", get("ok"))
        .layer(sentinel.layer().public("/health"));
    let rewrite = MapRequestLayer::new(|mut request: Request| {
        *request.uri_mut() = "/health".parse().unwrap();
        request
    });

    let before_routing = Router::new().fallback_service(rewrite.layer(app.clone()));
    let after_routing = app.layer(rewrite);

    for (app, status) in [(before_routing, 200), (after_routing, 401)] {
        assert_eq!(
            send(&app, "GET", "/en/health", vec![]).await.status(),
            status
        );
    }
}

#[tokio::test]
async fn a_rewrite_that_adds_a_tenant_takes_no_segment_off_the_path() {
    let sentinel = Sentinel::in_process(MockBackend::new()).build().unwrap();
    let tenant = Router::new()
        .route("/admin/{*rest}", get("secret"))
        .route("/docs/{page}", get("public"))
        .layer(sentinel.layer().public_tree("/docs"));
    let rewrite = MapRequestLayer::new(|mut request: Request| {
        *request.uri_mut() = format!("/acme{}", request.uri()).parse().unwrap();
        request
    });
    let app =
        Router::new().fallback_service(rewrite.layer(Router::new().nest("/{tenant}", tenant)));

    for (path, status) in [("/admin/docs/a", 401), ("/docs/a", 200)] {
        assert_eq!(send(&app, "GET", path, vec![]).await.status(), status);
    }
}

fn decoded(path: &str) -> String {
    let mut path = path.to_owned();
    for (escape, plain) in [
        ("%70", "p"),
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
    fn a_path_needs_the_most_that_any_reading_of_it_needs(
        start in select(&["/files", "/files", "/a", "/files/private"]),
        parts in prop::collection::vec(
            (
                select(&["/", "/", "/", "/", "//", "%2f", "%252f", "%5c", ";", "%3b"]),
                select(&["files", "private", "%70rivate", "%2570rivate", "Private", "a", "..", "%2e%2e", "."]),
            ),
            0..5,
        ),
    ) {
        let path = format!("{start}{}", String::from_iter(parts.iter().flat_map(|(a, b)| [*a, *b])));
        let [anyone, user, service] = statuses(files, &path).now_or_never().unwrap();

        for reading in readings(&path) {
            let is_in = |root: &str| format!("{reading}/").starts_with(&format!("{root}/"));

            prop_assert!(anyone != 200 || is_in("/files"), "{path} is {reading}");
            prop_assert!(user != 200 || !is_in("/files/private"), "{path} is {reading}");
            prop_assert!(service != 200 || anyone == 200 || is_in("/files/private"), "{path} is {reading}");
        }
    }
}
