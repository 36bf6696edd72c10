//! Tokens in cookies.

use std::time::Duration;

use sentinel_auth::*;

use super::setup;
use crate::support::*;

fn cookie(line: impl Into<String>) -> Headers {
    vec![("cookie", line.into())]
}

#[tokio::test]
async fn a_cookie_changes_nothing_from_another_origin() {
    let (_, user, mut app) = setup();
    app.outer = app
        .outer
        .cookie("token")
        .trusted_origin("https://APP.example.com:443/");
    for nobody in [
        "",
        "null",
        "*",
        "https://*.example.com",
        "https://evil.example.com/app",
    ] {
        app.outer = app.outer.trusted_origin(nobody);
    }

    let site = |site| ("sec-fetch-site", site);
    let host = ("host", "api.example.com");
    let own = ("origin", "https://api.example.com");
    let evil = ("origin", "https://evil.example.com");
    let trusted = ("origin", "https://app.example.com");
    let plain = ("origin", "http://api.example.com");
    let with_port = ("host", "api.example.com:443");
    let proto = |scheme| ("x-forwarded-proto", scheme);
    let forwarded = ("forwarded", "for=192.0.2.7;proto=https");
    let websocket = ("upgrade", "WebSocket");

    for (line, headers, status) in [
        ("GET /user", vec![site("cross-site"), evil], 200),
        ("POST /user", vec![], 200),
        (
            "POST /user",
            vec![site("same-origin"), own, ("host", "behind.proxy")],
            200,
        ),
        ("POST /user", vec![site("none")], 200),
        ("POST /user", vec![site("same-site"), evil], 401),
        ("POST /user", vec![site("cross-site")], 401),
        ("POST /user", vec![site("cross-site"), own, host], 401),
        (
            "POST /user",
            vec![site("same-origin"), site("cross-site")],
            401,
        ),
        ("POST /user", vec![site("cross-site"), trusted], 200),
        ("POST /user", vec![trusted, evil, host], 401),
        (
            "POST /user",
            vec![("origin", "http://app.example.com"), host],
            401,
        ),
        ("PURGE /user", vec![evil, host], 401),
        ("DELETE /user", vec![own, host], 200),
        ("DELETE /user", vec![own], 401),
        (
            "DELETE /user",
            vec![("origin", "https://api.example.com:8443"), host],
            401,
        ),
        ("DELETE /user", vec![("origin", "null"), host], 401),
        ("GET /user", vec![websocket, own, host], 200),
        ("GET /user", vec![websocket, evil, host], 401),
        ("POST /api/x", vec![own, host], 200),
        ("POST /api/x", vec![evil, host], 401),
        // Behind a proxy.
        ("POST /user", vec![own, with_port], 200),
        ("POST /user", vec![own, host, proto("http")], 200),
        ("POST /user", vec![plain, host], 200),
        ("POST /user", vec![plain, with_port], 401),
        ("POST /user", vec![plain, host, proto("https")], 401),
        ("POST /user", vec![plain, host, proto("HTTPS, http")], 401),
        ("POST /user", vec![plain, host, forwarded], 401),
        ("GET /user", vec![websocket, plain, host, proto("wss")], 401),
        // Over HTTP/2.
        ("POST https://api.example.com/user", vec![plain], 401),
        ("POST https://api.example.com/user", vec![own], 200),
        ("CONNECT https://api.example.com/user", vec![evil], 401),
    ] {
        let mut all = cookie(format!("token={}", user.token().expose()));
        all.extend(headers.iter().map(|&(name, value)| (name, value.into())));

        assert_eq!(
            app.send(line, &all, "").await.status,
            status,
            "{line} {headers:?}"
        );
    }
}

#[tokio::test]
async fn only_the_named_cookie_counts_and_a_header_wins() {
    let (mock, user, mut app) = setup();
    let other = mock.workspace("other").member("Other", Role::Viewer);
    let [ours, theirs] = [&user, &other].map(|user| user.token().expose().to_owned());
    let plain = cookie(format!("token={ours}"));
    assert_eq!(app.send("GET /user", &plain, "").await.status, 401);

    app.outer = app.outer.cookie("token");
    for (headers, name) in [
        (cookie(format!("a=é; token=\"{ours}\"; b")), Some("Editor")),
        ([cookie("a=b"), plain.clone()].concat(), Some("Editor")),
        (cookie(format!("token=; token={ours}")), Some("Editor")),
        ([plain.clone(), other.headers()].concat(), Some("Other")),
        (
            [plain.clone(), vec![("authorization", "Bearer x".into())]].concat(),
            None,
        ),
        (
            [
                plain.clone(),
                vec![("authorization", format!("Bearer\t{theirs}"))],
            ]
            .concat(),
            None,
        ),
        (cookie(format!("token={theirs}; token={ours}")), None),
        (
            cookie(format!("Token={ours}; xtoken={ours}; a=token={ours}")),
            None,
        ),
    ] {
        let reply = app.send("GET /user", &headers, "").await;
        assert_eq!(
            (reply.status == 200).then_some(&*reply.body),
            name,
            "{headers:?}"
        );
    }

    app.for_services = app.for_services.cookie("token");
    let machine = mock.mint_machine_token().await.unwrap().token;
    let machine = cookie(format!("token={}", machine.expose()));
    assert_eq!(
        app.send("GET /internal/service", &machine, "").await.status,
        401
    );

    // Another client's layer did not ask for cookies.
    app.inner = Sentinel::in_process(mock).build().unwrap().layer();
    assert_eq!(app.send("GET /api/x", &plain, "").await.status, 401);
}

#[tokio::test]
async fn both_tokens_of_authz_mode_can_be_cookies() {
    let (_, user, mut app) = setup();
    let (provider, authz) = (user.provider_token(), user.authz_token("suite"));
    let both = cookie(format!(
        "idp={}; authz={}",
        provider.expose(),
        authz.expose()
    ));

    app.outer = app.outer.cookie("idp");
    assert_eq!(app.send("GET /user", &both, "").await.status, 401);

    app.outer = app.outer.authz_cookie("authz");
    assert_eq!(app.send("GET /user", &both, "").await.status, 200);

    let foreign = [
        both,
        bearer(&provider),
        vec![("sec-fetch-site", "cross-site".into())],
    ];
    assert_eq!(
        app.send("POST /user", &foreign.concat(), "").await.status,
        401
    );
}

#[tokio::test(start_paused = true)]
async fn on_a_public_path_an_expired_cookie_is_no_caller() {
    let (_, user, mut app) = setup();
    app.outer = app.outer.cookie("token");
    let token = user.token_expiring_in(Duration::from_secs(60));
    let headers = cookie(format!("token={}", token.expose()));

    assert_eq!(app.send("GET /login", &headers, "").await.body, "true");
    tokio::time::advance(Duration::from_secs(600)).await;
    assert_eq!(app.send("GET /login", &headers, "").await.body, "false");
    assert_eq!(app.send("GET /user", &headers, "").await.status, 401);
}

#[tokio::test]
async fn a_guard_of_another_client_leaves_the_handler_its_own_caller() {
    let (mock, user, mut app) = setup();
    let for_operators = Sentinel::in_process(mock).build().unwrap();
    let headers = cookie(format!("token={}", user.token().expose()));

    app.outer = app.sentinel.layer().cookie("token");
    app.inner = for_operators.layer().cookie("token");
    assert_eq!(app.send("GET /api/user", &headers, "").await.body, "Editor");
}

#[tokio::test]
async fn what_a_cookie_unlocked_is_private_unless_the_handler_says_otherwise() {
    let (_, user, mut app) = setup();
    app.outer = app.outer.cookie("token").authz_cookie("authz");

    let token = cookie(format!("token={}", user.token().expose()));
    let with_header = [token.clone(), user.headers()].concat();
    let authz = cookie(format!("authz={}", user.authz_token("suite").expose()));
    let authz = [authz, bearer(&user.provider_token())].concat();

    for (path, headers, expected) in [
        ("/user", &token, Some(r#""private""#)),
        ("/user", &authz, Some(r#""private""#)),
        // An inner layer reads the cookie, and then an extractor on a public path.
        ("/api/user", &token, Some(r#""private""#)),
        ("/login", &token, Some(r#""private""#)),
        ("/cached", &token, Some(r#""max-age=60""#)),
        ("/health", &token, None),
        ("/user", &with_header, None),
    ] {
        let reply = app.send(&format!("GET {path}"), headers, "").await;
        assert_eq!(reply.status, 200, "{path}");

        let lines = reply.headers.iter();
        let values = lines.filter_map(|line| line.strip_prefix("cache-control: "));
        assert_eq!(Vec::from_iter(values), expected.as_slice(), "{path}");
    }
}
