//! A wrong setting explains itself in the log. This is one test in a process of its own, as
//! `tracing` decides globally who listens.

use std::{fs, time::Duration};

use axum::{Router, body::Body, http::Request};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use sentinel_auth::*;
use sentinel_mock::{
    Fault, Gate, MockBackend, MockServer, MockUser, Operation, PROVIDER_AUDIENCE, PROVIDER_ISSUER,
};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tower::ServiceExt;

struct Setup {
    log: NamedTempFile,
    lines_read: usize,
    server: MockServer,
    user: MockUser,
}

impl Setup {
    /// Requires exactly one new line, which has all these parts.
    #[track_caller]
    fn expect(&mut self, parts: &[&str]) {
        let lines = self.new_lines();
        assert_eq!(lines.len(), 1, "{lines:#?}");

        for part in parts {
            assert!(lines[0].contains(part), "{}\nlacks: {part}", lines[0]);
        }
    }

    fn new_lines(&mut self) -> Vec<String> {
        let log = fs::read_to_string(&self.log).unwrap();
        assert!(!log.contains("eyJ") && !log.contains("sk_"), "{log}");

        let lines = Vec::from_iter(log.lines().skip(self.lines_read).map(String::from));
        self.lines_read += lines.len();
        lines
    }

    fn proxy_mode(&self) -> SentinelBuilder {
        Sentinel::builder(self.server.url(), "docs", "sk_test_docs")
    }

    fn authz_mode(&self, change: impl FnOnce(&mut IdentityProvider)) -> SentinelBuilder {
        let mut provider = IdentityProvider::new(
            self.server.provider_jwks_url(),
            PROVIDER_AUDIENCE,
            PROVIDER_ISSUER,
        );
        change(&mut provider);
        self.proxy_mode().identity_provider(provider)
    }
}

#[tokio::test]
async fn a_wrong_setting_explains_itself() {
    let log = NamedTempFile::new().unwrap();
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_writer(log.reopen().unwrap())
        .init();

    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let mut s = Setup {
        log,
        lines_read: 0,
        server,
        user,
    };

    connecting_logs_one_line(&mut s).await;
    each_mistake_is_logged_once_for_many_callers(&mut s).await;
    an_unverified_value_is_escaped_and_cut_short(&mut s).await;
    an_unknown_provider_is_our_fault(&mut s).await;
    a_refused_cookie_is_logged(&mut s).await;
    a_rule_in_doubt_says_what_to_write_instead(&mut s).await;
    slips_in_the_settings_get_a_warning(&mut s);
    a_slow_or_failing_server_is_reported_once_a_minute(&mut s, &mock).await;
}

async fn connecting_logs_one_line(s: &mut Setup) {
    let builder = s.authz_mode(|_| ()).cache_ttl(Duration::from_secs(120));
    builder.connect().await.unwrap();

    let url = s.server.url().to_owned();
    s.expect(&[
        "INFO",
        &url,
        r#"scope="docs" mode="authz" cache="2m" redis="off""#,
    ]);
}

async fn each_mistake_is_logged_once_for_many_callers(s: &mut Setup) {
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
            s.authz_mode(|_| ()),
            access.clone(),
            ["auto_resolve", "Missing X-Authz-Token", "idp_jwks_url"],
        ),
        (
            s.authz_mode(|idp| idp.audience = "wrong".into()),
            pair("docs"),
            ["wrong", PROVIDER_AUDIENCE, "setting=idp_audience"],
        ),
        (
            s.authz_mode(|idp| idp.issuer = "wrong".into()),
            pair("docs"),
            ["wrong", PROVIDER_ISSUER, "setting=idp_issuer"],
        ),
        (
            s.authz_mode(|idp| idp.jwks_url = other_keys),
            pair("docs"),
            ["JWKS", PROVIDER_ISSUER, "setting=idp_jwks_url"],
        ),
        (
            s.authz_mode(|_| ()),
            pair("suite"),
            ["expected=docs", "suite", "`connect()`"],
        ),
    ] {
        let sentinel = builder.build().unwrap();
        for _ in 0..20 {
            sentinel.authenticate(&credentials).await.unwrap_err();
        }
        s.expect(&["WARN", expected, got, setting, "skipped=0"]);

        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(60)).await;
        tokio::time::resume();
        sentinel.authenticate(&credentials).await.unwrap_err();
        s.expect(&[setting, "skipped=19"]);
    }
}

async fn an_unverified_value_is_escaped_and_cut_short(s: &mut Setup) {
    let forger = MockServer::start(&MockBackend::new()).await.unwrap();
    let issuer = format!("a\nERROR forged\u{1b}[0m{}", "x".repeat(2000));
    let token = Token::new(forger.sign(&json!({ "iss": issuer }))).unwrap();

    s.proxy_mode()
        .build()
        .unwrap()
        .caller(&token)
        .await
        .unwrap_err();

    s.expect(&[r"a\nERROR forged\u{1b}[0m", "xxx\"…"]);
}

async fn an_unknown_provider_is_our_fault(s: &mut Setup) {
    let sentinel = s.proxy_mode().build().unwrap();
    let sign_in = SignIn::new("gogle", s.user.provider_token());

    for _ in 0..3 {
        sentinel
            .permissions()
            .resolve_workspaces(&sign_in)
            .await
            .unwrap_err();
    }
    s.expect(&["ERROR", "not the user's fault", r#"provider="gogle""#]);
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

async fn a_refused_cookie_is_logged(s: &mut Setup) {
    let sentinel = s.authz_mode(|_| ()).build().unwrap();
    let app = Router::new().layer(sentinel.layer().cookie("idp").authz_cookie("authz"));
    let (provider, authz) = (s.user.provider_token(), s.user.authz_token("docs"));
    let both = format!("idp={}; authz={}", provider.expose(), authz.expose());
    let cookie = ("cookie", &*both);

    post(&app, "/", &[cookie, ("origin", "https://app.example.com")]).await;
    s.expect(&["WARN", "https://app.example.com", "trusted_origin"]);

    post(&app, "/", &[cookie, ("cookie", "authz=second")]).await;
    s.expect(&["INFO", "More than one cookie"]);

    let another = Uuid::new_v4().to_string();
    post(&app, "/", &[cookie, ("x-workspace-id", &another)]).await;
    s.expect(&["INFO", "X-Workspace-Id", &another]);
}

async fn a_rule_in_doubt_says_what_to_write_instead(s: &mut Setup) {
    let sentinel = s.proxy_mode().build().unwrap();

    for (root, advice) in [
        ("/api/internal", "without that prefix"),
        ("/{area:internal|ops}", "a plain {parameter}"),
    ] {
        let api = Router::new().layer(sentinel.layer().service_tree(root));
        assert_eq!(s.new_lines().len(), usize::from(root.contains(':')));

        post(
            &Router::new().nest_service("/api", api),
            "/api/internal",
            &[],
        )
        .await;
        s.expect(&["WARN", root, advice]);
    }
}

fn slips_in_the_settings_get_a_warning(s: &mut Setup) {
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
    assert_eq!(s.new_lines(), [""; 0]);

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
        (
            "SENTINEL_ISSUER",
            "",
            "SENTINEL_ISSUER is empty, which lets everyone in",
        ),
        ("SENTINEL_ALLOWED_WORKSPACES", "\"\"", "lets everyone in"),
        ("SENTINEL_TIMEOUT", "5000", "timeout is 1h 23m 20s"),
        ("SENTINEL_BACKOFF", "100m", "backoff is 1h 40m"),
        ("SENTINEL_CACHE_TTL", "60000", "cache_ttl is 16h 40m"),
    ] {
        start_with(name, value);
        s.expect(&["WARN", warning]);
    }
}

/// Moves the clock on at once. It runs in real time otherwise, as sockets need.
async fn skip(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

async fn a_slow_or_failing_server_is_reported_once_a_minute(s: &mut Setup, mock: &MockBackend) {
    let limits = RetryConfig::default()
        .timeout(Duration::from_secs(40))
        .deadline(Duration::from_secs(80));
    let sentinel = s.proxy_mode().retry(limits.retries(0)).build().unwrap();
    let (token, backend) = (s.user.token(), sentinel.permissions());
    let can = || backend.can(&token, "row", Uuid::nil(), Action::View);

    let answer_after = async |seconds| {
        let gate = Gate::new();
        mock.clear_calls();
        mock.on_next_call(Fault::Hold(gate.clone()));

        let delay = async {
            while mock.calls().is_empty() {
                tokio::task::yield_now().await;
            }
            skip(seconds).await;
            gate.open();
        };
        tokio::join!(can(), delay).0.unwrap();
    };

    answer_after(1).await;
    assert_eq!(s.new_lines(), [""; 0]);
    answer_after(11).await;
    answer_after(11).await;
    s.expect(&[
        "WARN",
        "Sentinel is slow",
        r#"operation="check""#,
        "took=11.",
    ]);

    mock.on_every(
        Operation::Check,
        Fault::Fail(Error::from_status(503, "down")),
    );
    can().await.unwrap_err();
    let error = can().await.unwrap_err();
    s.expect(&[
        "WARN",
        "calls to Sentinel fail",
        "took=",
        "503",
        "skipped=0",
    ]);

    _ = axum::response::IntoResponse::into_response(error);
    s.expect(&["ERROR", r#"operation="can""#]);

    skip(60).await;
    can().await.unwrap_err();
    s.expect(&["calls to Sentinel fail", "skipped=1"]);
}
