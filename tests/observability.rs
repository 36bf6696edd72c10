//! Spans, logs and metrics. This is one test in a process of its own, as the sinks are global.

use std::{fmt::Debug, sync::LazyLock, time::Duration};

use axum::{Router, body::Body, http::StatusCode, routing::get};
use futures_util::future::join_all;
use sentinel_auth::*;
use sentinel_mock::{
    Fault, MockBackend, MockServer,
    conformance::{self, Fixture},
};
use sentinel_testkit::{Log, provider_of};
use tower::ServiceExt;
use tracing_subscriber::fmt::format::FmtSpan;
use wiremock::{Mock, Request, ResponseTemplate, matchers::any};

const KEY: &str = "sk_live_Zq8XvN2mKp4RtY7w";
const PASSWORD: &str = "Jd93kfLs02mQ";
const TTL: Duration = Duration::from_secs(120);

static LOG: LazyLock<Log> = LazyLock::new(Log::default);

/// Logs every way that a user might print an outcome.
fn show(outcome: Result<impl Debug>) {
    tracing::info!("{outcome:?} {outcome:#?}");
    let first = outcome
        .as_ref()
        .err()
        .map(|error| error as &dyn std::error::Error);
    std::iter::successors(first, |error| (*error).source())
        .for_each(|error| tracing::info!("{error}"));
}

fn builder(url: &str) -> SentinelBuilder {
    let mut retry = RetryConfig::default();
    retry.backoff = Duration::ZERO;
    Sentinel::builder(url, "docs", KEY)
        .retry(retry)
        .cache_ttl(TTL)
}

async fn can(sentinel: &Sentinel, token: &Token, id: u128) -> Result<bool> {
    sentinel
        .permissions()
        .can(token, "document", Uuid::from_u128(id), Action::View)
        .await
}

#[tokio::test]
async fn operations_are_observable_and_credentials_are_not() {
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::TRACE)
        .with_ansi(false);
    subscriber
        .with_span_events(FmtSpan::CLOSE)
        .with_writer(LOG.writer())
        .init();
    let mock = MockBackend::from_world(format!("services = [{{ name = 'docs', key = '{KEY}' }}]"));
    let mock = mock.unwrap();
    let server = MockServer::start(&mock).await.unwrap();
    let fixture = Fixture::on(&mock);
    let token = &fixture.viewer.token;

    a_retried_batch_is_traced_and_counted(&mock, &server, token).await;
    plain_http_beyond_loopback_warns_once();
    an_unconfirmed_scope_is_named_as_the_likely_cause(&mock, &server).await;
    the_cause_is_logged_though_the_application_shapes_the_refusal().await;

    let sentinel = builder(server.url()).connect().await.unwrap();
    let credentials = Credentials::new(token.clone(), Some(token.clone()));
    show(sentinel.authenticate(&credentials).await);
    show(
        sentinel
            .authenticate(&Credentials::new(fixture.expired_token.clone(), None))
            .await,
    );
    conformance::run(sentinel.permissions(), &fixture).await;
    let http = HttpBackend::builder(server.url(), "docs", KEY);
    show(Ok((
        &sentinel,
        sentinel.permissions(),
        builder(server.url()),
        &http,
        http.clone().build(),
    )));
    show(Ok((&mock, &server, &fixture, &credentials, mock.calls())));
    bad_settings_and_echoing_servers(token).await;

    let log = LOG.text();
    assert!(log.contains("[redacted]") && log.contains("TRACE"));
    // Every JWT starts with "eyJ", and so do its claims.
    for secret in [
        "eyJ",
        &token.expose()[token.expose().len() - 20..],
        &KEY[8..],
        PASSWORD,
    ] {
        assert_eq!(log.lines().find(|line| line.contains(secret)), None);
    }
}

async fn the_cause_is_logged_though_the_application_shapes_the_refusal() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("Viewer", Role::Viewer);
    let sentinel = Sentinel::in_process(mock.clone()).build().unwrap();
    let layer = sentinel.layer().require_action("export");
    let layer = layer.on_refusal(|_| StatusCode::IM_A_TEAPOT);
    let app = Router::new().route("/", get("ok")).layer(layer);

    mock.on_next_call(Fault::Fail(Error::timeout("no reply from 10.0.0.7")));
    let request = axum::http::Request::get("/")
        .header("authorization", format!("Bearer {}", user.token().expose()))
        .body(Body::empty());
    assert_eq!(app.oneshot(request.unwrap()).await.unwrap().status(), 418);

    let log = LOG.text();
    let line = log.lines().rfind(|line| line.contains("cannot authorize"));
    assert!(line.unwrap().contains("no reply from 10.0.0.7"), "{line:?}");
}

async fn a_retried_batch_is_traced_and_counted(
    mock: &MockBackend,
    server: &MockServer,
    token: &Token,
) {
    let recorder = metrics_util::debugging::DebuggingRecorder::new();
    let _recording = metrics::set_default_local_recorder(&recorder);
    let sentinel = builder(server.url()).build().unwrap();
    mock.on_next_call(Fault::Fail(Error::from_status(503, "down")));
    join_all((0..3).map(|id| can(&sentinel, token, id))).await;
    can(&sentinel, token, 0).await.unwrap();

    let span = r#"sentinel{operation="can" status=200 attempts=2 batch_size=3 request_id="2"}"#;
    assert_eq!(LOG.text().matches(span).count(), 3, "{}", LOG.text());
    let metrics = recorder
        .snapshotter()
        .snapshot()
        .into_vec()
        .into_iter()
        .map(|(key, _, _, value)| {
            let labels = String::from_iter(
                key.key()
                    .labels()
                    .map(|label| format!(" {}", label.value())),
            );
            let count = match value {
                metrics_util::debugging::DebugValue::Counter(count) => count,
                metrics_util::debugging::DebugValue::Histogram(samples) => samples.len() as u64,
                metrics_util::debugging::DebugValue::Gauge(value) => {
                    return format!("{}{labels}: {value}", key.key().name());
                }
            };
            format!("{}{labels}: {count}", key.key().name())
        });
    let mut metrics = Vec::from_iter(metrics);
    metrics.sort();
    let expected = [
        "sentinel_cache_hits_total: 1",
        "sentinel_cache_misses_total: 3",
        "sentinel_queue_bound check: 80",
        "sentinel_queue_wait_seconds check: 2",
        "sentinel_queue_waiting check: 0",
        "sentinel_request_duration_seconds check: 2",
        "sentinel_requests_total check 200: 1",
        "sentinel_requests_total check 503: 1",
        "sentinel_retries_total check: 1",
    ];
    assert_eq!(metrics, expected);
}

async fn an_unconfirmed_scope_is_named_as_the_likely_cause(
    mock: &MockBackend,
    server: &MockServer,
) {
    let user = mock.workspace("acme").member("Test User", Role::Viewer);
    let credentials = Credentials::new(user.provider_token(), Some(user.authz_token("suite")));
    let builder = || builder(server.url()).identity_provider(provider_of(server));

    for (sentinel, warnings) in [(builder().connect().await, 0), (builder().build(), 1)] {
        let sentinel = sentinel.unwrap();
        for _ in 0..2 {
            sentinel.authenticate(&credentials).await.unwrap_err();
        }
        assert_eq!(
            LOG.text().matches("start it with `connect()`").count(),
            warnings
        );
    }
}

/// Building sends nothing, so these hosts are never contacted.
fn plain_http_beyond_loopback_warns_once() {
    builder("https://sentinel.invalid").build().unwrap();
    assert_eq!(LOG.text().matches("over plain HTTP").count(), 0);
    builder("http://sentinel.invalid")
        .directory_url("http://public.invalid")
        .build()
        .unwrap();
    assert_eq!(LOG.text().matches("over plain HTTP").count(), 1);
}

async fn bad_settings_and_echoing_servers(token: &Token) {
    for builder in [
        Sentinel::builder(format!("http://user:{PASSWORD}@localhost"), "docs", KEY),
        Sentinel::builder("http://localhost", KEY, "docs"),
        Sentinel::builder(KEY, "docs", "http://localhost"),
        Sentinel::builder("http://localhost", "docs", format!("{KEY}\n")),
        builder("http://localhost").redis_url(format!("redis://:{PASSWORD}@localhost:port")),
    ] {
        show(Ok(&builder));
        show(builder.build());
    }
    show(Ok(Config::new("http://localhost", "docs", KEY).service_key));
    #[cfg(feature = "redis")]
    show(Ok(RedisConfig::new(format!(
        "redis://:{PASSWORD}@localhost"
    ))));
    show(Token::new(format!("{}\n", token.expose())));
    for status in [200, 307, 401, 422, 429, 500, 503] {
        let echo = move |request: &Request| {
            let headers = request
                .headers
                .values()
                .map(|value| value.to_str().unwrap());
            let echo = Vec::from_iter(headers).join(" ");
            let body = serde_json::json!({ "detail": echo, "results": echo, "keys": echo });
            let reply = ResponseTemplate::new(status).set_body_json(body);
            reply
                .insert_header("x-request-id", &echo)
                .insert_header("location", &echo)
        };
        let server = wiremock::MockServer::start().await;
        Mock::given(any()).respond_with(echo).mount(&server).await;
        let sentinel = builder(&server.uri()).build().unwrap();
        show(can(&sentinel, token, 0).await);
        show(
            sentinel
                .permissions()
                .deregister_resource("document", Uuid::nil())
                .await,
        );
        show(
            sentinel
                .authenticate(&Credentials::new(token.clone(), None))
                .await,
        );
        show(builder(&server.uri()).connect().await);
    }
}
