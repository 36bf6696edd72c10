//! Traces under the real `tracing-opentelemetry`, and the application's own headers. This is one test
//! in a process of its own, as `tracing` decides globally who listens.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::LocalBoxFuture;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, TracerProvider};
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
use sentinel_auth::{
    reqwest::header::{HeaderMap, HeaderName},
    *,
};
use sentinel_mock::{
    Fault, Gate, MockBackend, MockServer,
    conformance::{self, Fixture},
};
use sentinel_testkit::{Served, can_view, client, skip};
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{filter::Targets, prelude::*};
use wiremock::{Mock, ResponseTemplate, matchers::any};

/// The lines of docs/running.md.
fn trace_headers(headers: &mut HeaderMap) {
    let span = tracing::Span::current()
        .context()
        .span()
        .span_context()
        .clone();
    let (trace, id, flags) = (span.trace_id(), span.span_id(), span.trace_flags());

    if span.is_valid() {
        headers.insert(
            "traceparent",
            format!("00-{trace}-{id}-{flags:02x}").parse().unwrap(),
        );
        headers.insert("x-request-id", trace.to_string().parse().unwrap());
    }
}

fn field(span: &SpanData, name: &str) -> Option<String> {
    let found = span
        .attributes
        .iter()
        .find(|field| field.key.as_str() == name);
    found.map(|field| field.value.to_string())
}

/// A server that answers every request with this status, and a client under the prefix `/base`.
async fn answering(status: u16) -> (wiremock::MockServer, SentinelBuilder) {
    let server = wiremock::MockServer::start().await;
    let reply = ResponseTemplate::new(status).set_body_string("[]");
    Mock::given(any()).respond_with(reply).mount(&server).await;

    let retry = RetryConfig::default().retries(1).backoff(Duration::ZERO);
    let builder = Sentinel::builder(format!("{}/base", server.uri()), "docs", "sk_1");
    (server, builder.retry(retry))
}

async fn search(sentinel: &Sentinel) -> Result<Vec<WorkspaceMember>> {
    let token = Token::new("opaque").unwrap();
    let backend = sentinel.permissions();

    let workspace = Uuid::nil().into();
    backend
        .search_workspace_members(&token, workspace, Some("surname"), None)
        .await
}

#[tokio::test]
async fn a_trace_goes_on_to_the_server() {
    let spans = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder().with_simple_exporter(spans.clone());
    let provider = provider.build();
    let ours = Targets::new()
        .with_targets(["sentinel_http", "traces"].map(|name| (name, tracing::Level::INFO)));
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    tracing_subscriber::registry()
        .with(layer.with_filter(ours))
        .init();

    each_attempt_is_a_client_span_whose_id_is_sent(&spans).await;
    every_route_has_its_template(&spans).await;
    a_probe_is_no_error(&spans).await;
    a_call_that_times_out_ends_its_spans_before_the_reply(&spans).await;
    work_that_outlives_its_caller_holds_none_of_its_spans(&spans).await;
    the_application_sets_none_of_our_headers().await;
    a_panic_costs_one_call_and_key_sets_get_no_headers().await;
    a_panic_does_not_fail_a_batch().await;
}

async fn each_attempt_is_a_client_span_whose_id_is_sent(spans: &InMemorySpanExporter) {
    for (status, attempts) in [(200, 1), (503, 2)] {
        spans.reset();
        let (server, builder) = answering(status).await;
        let sentinel = builder.request_headers(trace_headers).build().unwrap();

        let outcome = search(&sentinel).instrument(tracing::info_span!("handler"));
        assert_eq!(outcome.await.is_ok(), status == 200);

        let spans = spans.get_finished_spans().unwrap();
        let [sent @ .., call, handler] = &spans[..] else {
            panic!("{spans:#?}");
        };
        assert!(!format!("{spans:?}").contains("surname"));
        assert_eq!((&*call.name, sent.len()), ("sentinel", attempts));
        assert_eq!(call.parent_span_id, handler.span_context.span_id());
        assert_eq!(call.status == Status::Unset, status == 200);

        let requests = server.received_requests().await.unwrap();
        for (number, (span, request)) in sent.iter().zip(requests).enumerate() {
            assert_eq!(span.name, "GET /workspaces/{id}/members");
            assert_eq!(span.span_kind, SpanKind::Client);
            assert_eq!(span.parent_span_id, call.span_context.span_id());
            assert_eq!(matches!(span.status, Status::Error { .. }), status != 200);

            for (name, value) in [
                ("http.request.method", Some("GET".into())),
                (
                    "http.request.resend_count",
                    (number > 0).then(|| number.to_string()),
                ),
                ("http.response.status_code", Some(status.to_string())),
                ("error.type", (status != 200).then(|| status.to_string())),
                ("server.address", Some("127.0.0.1".into())),
                ("server.port", Some(server.address().port().to_string())),
                (
                    "url.full",
                    Some(server.uri() + "/base/workspaces/{id}/members"),
                ),
            ] {
                assert_eq!(field(span, name), value, "{name}");
            }

            let (trace, id) = (handler.span_context.trace_id(), span.span_context.span_id());
            assert_eq!(
                request.headers["traceparent"],
                format!("00-{trace}-{id}-01")
            );
            assert_eq!(request.headers["x-request-id"], trace.to_string());
        }
    }
}

/// A template of the wrong depth would leave a part of the path before it.
async fn every_route_has_its_template(spans: &InMemorySpanExporter) {
    spans.reset();
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let builder = client(&server, &mock);
    let sentinel = builder.connect().await.unwrap();

    conformance::run_strict(sentinel.permissions(), &Fixture::on(&mock)).await;

    let mut names = BTreeSet::new();
    for span in spans.get_finished_spans().unwrap() {
        if let Some(template) = field(&span, "url.template") {
            assert_eq!(
                field(&span, "url.full").unwrap(),
                [server.url(), &template].concat()
            );
            names.insert(span.name);
        }
    }
    assert_eq!(names.len(), 19, "{names:#?}");
}

async fn a_probe_is_no_error(spans: &InMemorySpanExporter) {
    let s = Served::start(Role::Viewer).await;
    let sentinel = s.proxy_mode().build().unwrap();

    spans.reset();
    sentinel.ready().await.unwrap();

    let spans = spans.get_finished_spans().unwrap();
    assert!(spans.len() >= 2 && spans.iter().all(|span| span.status == Status::Unset));
}

/// The `error.type` of the handler's one attempt, once the attempt, the call and the handler have
/// all been exported. It lets tasks run, and waits for no reply.
async fn error_of_exported_trace(spans: &InMemorySpanExporter, case: &str) -> String {
    for _ in 0..10 {
        tokio::task::yield_now().await;
    }

    let spans = spans.get_finished_spans().unwrap();
    let [attempt, call, handler] = &spans[..] else {
        let names = Vec::from_iter(spans.iter().map(|span| &span.name));
        panic!("{case}: only {names:?} have ended");
    };
    assert_eq!(attempt.parent_span_id, call.span_context.span_id());
    assert_eq!(call.parent_span_id, handler.span_context.span_id());
    field(attempt, "error.type").unwrap()
}

/// One call of the user's, or of the service's.
type Work = for<'a> fn(&'a Served<Sentinel>) -> LocalBoxFuture<'a, Result<()>>;

const CHECK: Work = |s| {
    let can = can_view(s.client.permissions(), &s.token, 1);
    Box::pin(async { can.await.map(drop) })
};
const LIST: Work = |s| {
    let backend = s.client.permissions();
    let list = backend.accessible(&s.token, "row", Action::View, s.acme.id(), None);
    Box::pin(async { list.await.map(drop) })
};
const WRITE: Work = |s| {
    let backend = s.client.permissions();
    backend.deregister_resource("row", Uuid::from_u128(1))
};
const PROBE: Work = |s| Box::pin(s.client.ready());

/// A client that does not retry, of a server that holds the next request until the gate opens.
async fn held(cache_ttl: Duration) -> (Served<Sentinel>, Gate) {
    let s = Served::start(Role::Viewer).await;
    s.open_rows(1..2);

    let gate = Gate::new();
    s.mock.on_next_call(Fault::Hold(gate.clone()));

    let builder = s.proxy_mode().retry(RetryConfig::default().retries(0));
    let sentinel = builder.cache_ttl(cache_ttl).build().unwrap();
    (s.with_client(sentinel), gate)
}

async fn a_call_that_times_out_ends_its_spans_before_the_reply(spans: &InMemorySpanExporter) {
    for (case, work) in [("check", CHECK), ("list", LIST), ("write", WRITE)] {
        let (s, gate) = held(Duration::ZERO).await;
        spans.reset();

        let call = work(&s).instrument(tracing::info_span!("handler"));
        let time_out = async {
            gate.reached_by(1).await;
            skip(RetryConfig::default().timeout).await;
        };
        let (result, ()) = tokio::join!(call, time_out);

        assert_eq!(result.unwrap_err().code(), "timeout");
        assert_eq!(error_of_exported_trace(spans, case).await, "timeout");
    }
}

async fn work_that_outlives_its_caller_holds_none_of_its_spans(spans: &InMemorySpanExporter) {
    let ttl = Duration::from_secs(60);

    for (case, work, cache_ttl, is_shared) in [
        ("a request", LIST, Duration::ZERO, false),
        ("a write", WRITE, Duration::ZERO, false),
        ("a write through the cache", WRITE, ttl, false),
        ("a refresh in the background", PROBE, Duration::ZERO, false),
        ("a batch", CHECK, Duration::ZERO, true),
        ("the cache's flight of a list", LIST, ttl, true),
        ("the cache's flight of a batch", CHECK, ttl, true),
    ] {
        let (s, gate) = held(cache_ttl).await;
        spans.reset();

        // The other caller joins, and then leaves the first to send the request.
        let mut first = Box::pin(work(&s).instrument(tracing::info_span!("handler")));
        let mut other = is_shared.then(|| work(&s));
        assert!(futures_util::poll!(&mut first).is_pending());
        if let Some(other) = &mut other {
            assert!(futures_util::poll!(other).is_pending());
        }

        tokio::select! {
            _ = first => panic!("{case} was not held"),
            () = gate.reached_by(1) => {}
        }
        assert_eq!(error_of_exported_trace(spans, case).await, "cancelled");

        if let Some(other) = other {
            gate.open();
            other.await.unwrap();
            assert_eq!(s.mock.calls().len(), 1, "{case}");
        }
    }
}

async fn the_application_sets_none_of_our_headers() {
    let (server, builder) = answering(200).await;
    search(&builder.build().unwrap()).await.unwrap();
    let plain = server.received_requests().await.unwrap().remove(0).headers;

    let others = [
        "origin",
        "x-authz-token",
        "x_authz_token",
        "cookie",
        "content-type",
        "content-length",
        "x-forwarded-for",
    ];
    let names = plain
        .keys()
        .cloned()
        .chain(others.map(HeaderName::from_static));
    let names = Vec::from_iter(names.chain([HeaderName::from_static("x-tenant")]));

    let builder = Sentinel::builder(format!("{}/base", server.uri()), "docs", "sk_1");
    let builder = builder.request_headers(move |headers| {
        assert!(headers.is_empty());
        headers.extend(names.iter().map(|name| (name.clone(), 7.into())));
    });
    search(&builder.build().unwrap()).await.unwrap();

    let mut headers = server.received_requests().await.unwrap().remove(1).headers;
    assert_eq!(headers.remove("x-tenant").unwrap(), "7");
    assert_eq!(headers, plain);
}

async fn a_panic_costs_one_call_and_key_sets_get_no_headers() {
    let s = Served::start(Role::Editor).await;
    let id = s.user.resource("row", Visibility::Private);

    let is_first = AtomicBool::new(true);
    let builder = s
        .proxy_mode()
        .request_headers(move |_| assert!(!is_first.swap(false, SeqCst)));
    let sentinel = builder.build().unwrap();
    sentinel.caller(&s.user.token()).await.unwrap();

    let deregister = || sentinel.permissions().deregister_resource("row", id);
    let error = deregister().await.unwrap_err();
    assert_eq!(
        (error.code(), error.may_have_been_applied()),
        ("config", false)
    );
    deregister().await.unwrap();
}

async fn a_panic_does_not_fail_a_batch() {
    let s = Served::start(Role::Editor).await;

    let is_first = AtomicBool::new(true);
    let builder = s
        .proxy_mode()
        .request_headers(move |_| assert!(!is_first.swap(false, SeqCst)));
    let sentinel = builder.build().unwrap();

    let can = |id| can_view(sentinel.permissions(), &s.token, id);
    futures_util::future::try_join_all((0..3).map(can))
        .await
        .unwrap();
}
