//! A wrong setting explains itself in the log. This is one test in a process of its own, as
//! `tracing` decides globally who listens.

use std::time::Duration;

use axum::{Router, body::Body, http::Request};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use sentinel_auth::*;
use sentinel_mock::{
    Fault, Gate, MockBackend, MockServer, Operation, PROVIDER_AUDIENCE, PROVIDER_ISSUER,
};
use sentinel_testkit::{Log, SECOND, Served, provider_of, skip};
use serde_json::{Value, json};
use tower::ServiceExt;

/// Authz mode, with a change to what it knows of the provider.
fn with_provider(s: &Served, change: impl FnOnce(&mut IdentityProvider)) -> SentinelBuilder {
    let mut provider = provider_of(&s.server);
    change(&mut provider);
    s.proxy_mode().identity_provider(provider)
}

#[tokio::test]
async fn a_wrong_setting_explains_itself() {
    let log = Log::default();
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_writer(log.writer())
        .init();

    let s = Served::start(Role::Viewer).await;

    connecting_logs_one_line(&s, &log).await;
    each_mistake_is_logged_once_for_many_callers(&s, &log).await;
    an_unverified_value_is_escaped_and_cut_short(&s, &log).await;
    an_unknown_provider_is_our_fault(&s, &log).await;
    a_refused_cookie_is_logged(&s, &log).await;
    a_misplaced_public_path_says_where_to_go(&s, &log).await;
    slips_in_the_settings_get_a_warning(&log);
    a_slow_or_failing_server_is_reported_once_a_minute(&s, &log).await;
}

async fn connecting_logs_one_line(s: &Served, log: &Log) {
    let builder = s.authz_mode().cache_ttl(Duration::from_secs(120));
    builder.connect().await.unwrap();

    let url = s.server.url().to_owned();
    log.expect(&[
        "INFO",
        &url,
        r#"scope="docs" mode="authz" cache="2m" redis="off""#,
    ]);
}

async fn each_mistake_is_logged_once_for_many_callers(s: &Served, log: &Log) {
    // The clock moves a minute for each case, which is more than an authz token lasts.
    let lasting = |token: Token| {
        let claims = token.expose().split('.').nth(1).unwrap();
        let mut claims: Value = serde_json::from_slice(&BASE64.decode(claims).unwrap()).unwrap();
        claims["exp"] = u32::MAX.into();
        Token::new(s.server.sign(&claims)).unwrap()
    };
    let authz = |scope| lasting(s.user.authz_token(scope));

    let access = Credentials::new(s.user.token(), None);
    let pair = |scope| Credentials::new(s.user.provider_token(), Some(authz(scope)));
    let other = MockServer::start(&MockBackend::new()).await.unwrap();
    let other_keys = other.provider_jwks_url();
    let url = s.server.url().to_owned();

    for (builder, credentials, [expected, got, setting]) in [
        (
            s.proxy_mode().issuer("https://wrong"),
            access.clone(),
            ["https://wrong", &url, "setting=issuer"],
        ),
        (
            s.proxy_mode().directory_url(other.url()),
            access.clone(),
            ["JWKS", &url, "directory_url"],
        ),
        (
            s.proxy_mode(),
            pair("docs"),
            ["JWKS", PROVIDER_ISSUER, "idp_jwks_url"],
        ),
        (
            s.proxy_mode(),
            Credentials::new(authz("docs"), None),
            ["duar:access", "sentinel:authz", "idp_jwks_url"],
        ),
        (
            s.authz_mode(),
            access.clone(),
            ["auto_resolve", "Missing X-Authz-Token", "idp_jwks_url"],
        ),
        (
            with_provider(s, |idp| idp.audience = "wrong".into()),
            pair("docs"),
            ["wrong", PROVIDER_AUDIENCE, "setting=idp_audience"],
        ),
        (
            with_provider(s, |idp| idp.issuer = "wrong".into()),
            pair("docs"),
            ["wrong", PROVIDER_ISSUER, "setting=idp_issuer"],
        ),
        (
            with_provider(s, |idp| idp.jwks_url = other_keys),
            pair("docs"),
            ["JWKS", PROVIDER_ISSUER, "setting=idp_jwks_url"],
        ),
        (
            s.authz_mode(),
            pair("suite"),
            ["expected=docs", "suite", "`connect()`"],
        ),
    ] {
        let sentinel = builder.build().unwrap();
        for _ in 0..20 {
            sentinel.authenticate(&credentials).await.unwrap_err();
        }
        log.expect(&["WARN", expected, got, setting, "skipped=0"]);

        skip(60 * SECOND).await;
        sentinel.authenticate(&credentials).await.unwrap_err();
        log.expect(&[setting, "skipped=19"]);
    }
}

async fn an_unverified_value_is_escaped_and_cut_short(s: &Served, log: &Log) {
    let forger = MockServer::start(&MockBackend::new()).await.unwrap();
    let issuer = format!("a\nERROR forged\u{1b}[0m{}", "x".repeat(2000));
    let token = Token::new(forger.sign(&json!({ "iss": issuer }))).unwrap();

    s.proxy_mode()
        .build()
        .unwrap()
        .caller(&token)
        .await
        .unwrap_err();

    log.expect(&[r"a\nERROR forged\u{1b}[0m", "xxx\"…"]);
}

async fn an_unknown_provider_is_our_fault(s: &Served, log: &Log) {
    let sentinel = s.proxy_mode().build().unwrap();
    let sign_in = SignIn::new("gogle", s.user.provider_token());

    for _ in 0..3 {
        sentinel
            .permissions()
            .resolve_workspaces(&sign_in)
            .await
            .unwrap_err();
    }
    log.expect(&["ERROR", "not the user's fault", r#"provider="gogle""#]);
}

/// Posts the same request three times.
async fn post(app: &Router, path: &str, headers: &[(&str, &str)]) {
    for _ in 0..3 {
        let mut request = Request::post(path);
        for &(name, value) in headers {
            request = request.header(name, value);
        }

        let request = request.body(Body::empty()).unwrap();
        app.clone().oneshot(request).await.unwrap();
    }
}

async fn a_refused_cookie_is_logged(s: &Served, log: &Log) {
    let sentinel = s.authz_mode().build().unwrap();
    let app = Router::new().layer(sentinel.layer().cookie("idp").authz_cookie("authz"));
    let (provider, authz) = (s.user.provider_token(), s.user.authz_token("docs"));
    let both = format!("idp={}; authz={}", provider.expose(), authz.expose());
    let cookie = ("cookie", &*both);

    post(&app, "/", &[cookie, ("origin", "https://app.example.com")]).await;
    log.expect(&["WARN", "https://app.example.com", "trusted_origin"]);

    post(&app, "/", &[cookie, ("cookie", "authz=second")]).await;
    log.expect(&["INFO", "More than one cookie"]);

    let another = Uuid::new_v4().to_string();
    post(&app, "/", &[cookie, ("x-workspace-id", &another)]).await;
    log.expect(&["INFO", "X-Workspace-Id", &another]);
}

async fn a_misplaced_public_path_says_where_to_go(s: &Served, log: &Log) {
    let sentinel = s.proxy_mode().build().unwrap();
    let api = Router::new().layer(sentinel.layer().public("/health"));

    post(&api, "/private", &[]).await;
    log.expect(&["INFO", "no bearer token"]);

    post(&Router::new().nest_service("/api", api), "/api/health", &[]).await;
    log.expect(&["WARN", "/health", "move the layer out", "merge the public"]);
}

fn slips_in_the_settings_get_a_warning(log: &Log) {
    let start_with = |name, value| {
        let vars = [
            ("SENTINEL_URL", "https://example.com"),
            ("SENTINEL_SERVICE_NAME", "docs"),
            ("SENTINEL_SERVICE_KEY", "sk_test_docs"),
            ("SENTINEL_SERVICE_HOST", "10.0.0.1"),
            ("SENTINEL_PORT_9003_TCP", "tcp://10.0.0.1:9003"),
            (name, value),
        ];
        Config::from_vars(vars)
            .unwrap()
            .into_builder()
            .build()
            .unwrap();
    };

    start_with("SENTINEL_CACHE_TTL", "120");
    start_with("SENTINEL_ISSUER", "");
    assert_eq!(log.take_lines(), [""; 0]);

    for (name, value, warning) in [
        (
            "SENTINEL_CACHE_TLL",
            "120",
            "did you mean SENTINEL_CACHE_TTL?",
        ),
        (
            "SENTINEL_API_SECRET",
            "sk_other",
            r#""SENTINEL_API_SECRET" is not a setting"#,
        ),
        ("DUAR_CACHE_TTL", "120", r#""DUAR_CACHE_TTL" is ignored"#),
        ("SENTINEL_RESOURCE_TYPES", "\"\"", "lets every type pass"),
        ("SENTINEL_TIMEOUT", "5000", "timeout is 1h 23m 20s"),
        ("SENTINEL_BACKOFF", "100m", "backoff is 1h 40m"),
        ("SENTINEL_CACHE_TTL", "60000", "cache_ttl is 16h 40m"),
    ] {
        start_with(name, value);
        log.expect(&["WARN", warning]);
    }
}

async fn a_slow_or_failing_server_is_reported_once_a_minute(s: &Served, log: &Log) {
    let limits = RetryConfig::default()
        .timeout(Duration::from_secs(40))
        .deadline(Duration::from_secs(80));
    let sentinel = s.proxy_mode().retry(limits.retries(0)).build().unwrap();
    let (token, backend) = (s.user.token(), sentinel.permissions());
    let can = || backend.can(&token, "row", Uuid::nil(), Action::View);

    let answer_after = async |seconds: u32| {
        let gate = Gate::new();
        s.mock.clear_calls();
        s.mock.on_next_call(Fault::Hold(gate.clone()));

        let delay = async {
            while s.mock.calls().is_empty() {
                tokio::task::yield_now().await;
            }
            skip(seconds * SECOND).await;
            gate.open();
        };
        tokio::join!(can(), delay).0.unwrap();
    };

    answer_after(1).await;
    assert_eq!(log.take_lines(), [""; 0]);
    answer_after(11).await;
    answer_after(11).await;
    log.expect(&[
        "WARN",
        "Sentinel is slow",
        r#"operation="check""#,
        "took=11.",
    ]);

    s.mock.on_every(
        Operation::Check,
        Fault::Fail(Error::from_status(503, "down")),
    );
    can().await.unwrap_err();
    let error = can().await.unwrap_err();
    log.expect(&[
        "WARN",
        "calls to Sentinel fail",
        "took=",
        "(status 503): down",
        "skipped=0",
    ]);

    _ = axum::response::IntoResponse::into_response(error);
    log.expect(&["ERROR", r#"operation="can""#, ": down"]);

    skip(60 * SECOND).await;
    can().await.unwrap_err();
    log.expect(&["calls to Sentinel fail", "skipped=1"]);
}
