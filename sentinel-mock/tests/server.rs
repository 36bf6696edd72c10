//! The program, and what the recordings do not show of the server.
#![cfg(feature = "server")]

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
};

use reqwest::{Client, Response, redirect::Policy};
use sentinel_mock::{MockBackend, MockServer};
use serde_json::Value;

struct Program(Child);

impl Program {
    fn serve(options: &[&str]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sentinel-mock"));
        command
            .args(["serve", "--listen", "127.0.0.1:0"])
            .args(options);
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    fn lines(&mut self) -> impl Iterator<Item = String> {
        BufReader::new(self.0.stdout.as_mut().unwrap())
            .lines()
            .map(Result::unwrap)
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn client() -> Client {
    Client::builder()
        .no_proxy()
        .redirect(Policy::none())
        .build()
        .unwrap()
}

async fn get(url: &str, path: &str) -> Response {
    let request = client()
        .get(format!("{url}{path}"))
        .header("x-service-key", "sk_test_docs");
    request.send().await.unwrap()
}

#[tokio::test]
async fn the_program_announces_itself_in_json_and_limits_requests() {
    let mut program = Program::serve(&["--json", "--rate-limit", "2"]);
    let ready: Value = serde_json::from_str(&program.lines().next().unwrap()).unwrap();
    assert!(ready["tokens"]["viewer"].as_str().unwrap().len() > 800);
    let url = ready["url"].as_str().unwrap();
    for _ in 0..2 {
        assert_eq!(get(url, "/realm/whoami").await.status(), 200);
    }
    let refused = get(url, "/realm/whoami").await;
    assert_eq!(refused.status(), 429);
    let wait: u64 = refused.headers()["retry-after"]
        .to_str()
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(wait, 60);
    assert_eq!(
        refused.text().await.unwrap(),
        r#"{"detail":"Too many requests"}"#
    );
    assert_eq!(get(url, "/health").await.status(), 200);
}

#[test]
#[cfg(unix)]
fn the_printed_curl_line_works() {
    let mut program = Program::serve(&[]);
    let curl = program
        .lines()
        .find(|line| line.starts_with("  curl "))
        .unwrap();
    let output = Command::new("sh")
        .args(["-c", &curl])
        .env("no_proxy", "*")
        .output()
        .unwrap();
    assert!(
        String::from_utf8(output.stdout)
            .unwrap()
            .contains(r#""allowed":true"#)
    );
}

/// With no handler it would have no exit code, and as a container's first process it would run on.
#[test]
#[cfg(unix)]
fn the_program_handles_the_signals_that_ask_it_to_end() {
    for signal in ["INT", "TERM"] {
        let mut program = Program::serve(&["--json"]);
        program.lines().next().unwrap();

        let kill = format!("kill -s {signal} {}", program.0.id());
        let sent = Command::new("sh").args(["-c", &kill]).status().unwrap();
        assert!(sent.success());

        assert_eq!(program.0.wait().unwrap().code(), Some(0));
    }
}

#[test]
fn a_bad_world_ends_the_program_with_a_message() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sentinel-mock"));
    let output = command.args(["serve", "missing.toml"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8(output.stderr)
            .unwrap()
            .contains("missing.toml: cannot be read")
    );
}

#[tokio::test]
async fn odd_requests_get_the_real_servers_statuses() {
    let server = MockServer::start(&MockBackend::new()).await.unwrap();
    let redirect = get(server.url(), "/health/?a=b").await;
    assert_eq!(redirect.status(), 307);
    assert_eq!(redirect.headers()["location"], "/health?a=b");
    assert_eq!(get(server.url(), "/nowhere").await.status(), 404);
    assert_eq!(get(server.url(), "/permissions/check").await.status(), 405);
    assert_eq!(
        get(server.url(), "/permissions/resource/docs/document/7")
            .await
            .status(),
        422
    );
    let register = client()
        .post(format!("{}/permissions/register", server.url()))
        .body("{");
    let reply = register
        .header("x-service-key", "sk_test_docs")
        .send()
        .await
        .unwrap();
    assert_eq!(reply.status(), 422);
    assert_eq!(server.request_count(), 5);
}

#[tokio::test]
async fn with_real_costs_a_request_takes_at_least_its_time() {
    let mut program = Program::serve(&["--json", "--real-costs"]);
    let ready: Value = serde_json::from_str(&program.lines().next().unwrap()).unwrap();
    let item = serde_json::json!({
        "service_name": "docs", "resource_type": "document", "action": "view",
        "resource_id": "dddddddd-0000-4000-8000-000000000001",
    });
    let request = client()
        .post(format!(
            "{}/permissions/check",
            ready["url"].as_str().unwrap()
        ))
        .header("x-service-key", "sk_test_docs")
        .bearer_auth(ready["tokens"]["viewer"].as_str().unwrap())
        .body(serde_json::json!({ "checks": vec![item; 100] }).to_string());

    let start = std::time::Instant::now();
    assert_eq!(request.send().await.unwrap().status(), 200);

    // A lower bound holds however slow the machine is.
    assert!(start.elapsed().as_millis() >= 383);
}

#[tokio::test]
async fn a_browser_reads_the_directory_with_its_authz_token_alone() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let acme = mock.workspace("acme");
    let user = acme.member("User", sentinel_core::Role::Viewer);
    let url = format!("{}/workspaces/{}/groups", server.url(), acme.id());

    for (token, status) in [(user.authz_token("any"), 200), (user.token(), 401)] {
        let request = client().get(&url).header("x-authz-token", token.expose());
        assert_eq!(request.send().await.unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_body_that_does_not_parse_is_not_counted() {
    let server = MockServer::builder(&MockBackend::new()).real_limits(true);
    let server = server.start().await.unwrap();
    let client = client();
    let post = async |body: &'static str| {
        let request = client.post(format!("{}/authz/resolve", server.url()));
        let request = request.header("x-service-key", "sk_test_docs").body(body);
        request.send().await.unwrap().status()
    };
    let junk_token = r#"{"provider": "test_oidc", "idp_token": "junk"}"#;

    for _ in 0..60 {
        assert_eq!(post("{").await, 422);
        assert_eq!(post(junk_token).await, 400);
    }
    assert_eq!(post(junk_token).await, 429);
    assert_eq!(post("{}").await, 422);
}

#[tokio::test]
async fn the_program_logs_each_request_apart_from_the_ready_line() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sentinel-mock"));
    command.args(["serve", "--listen", "127.0.0.1:0", "--json"]);
    let started = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut program = Program(started.unwrap());
    let ready: Value = program.lines().next().unwrap().parse().unwrap();

    get(ready["url"].as_str().unwrap(), "/nowhere?q=private").await;

    let mut log = BufReader::new(program.0.stderr.as_mut().unwrap()).lines();
    assert_eq!(log.next().unwrap().unwrap(), "#1 GET /nowhere 404");
}

#[test]
fn no_new_service_has_a_realms_name_and_a_world_with_one_still_opens() {
    let mock = MockBackend::new();
    mock.for_service_in_realm("wiki", "suite").unwrap();

    assert!(mock.for_service("suite").is_err());
    assert!(mock.for_service_in_realm("search", "docs").is_err());
    assert!(mock.for_service_in_realm("own", "own").is_err());

    let world = r#"services = [{ name = "a", key = "k", realm = { slug = "a" } }]"#;
    MockBackend::from_world(world)
        .unwrap()
        .for_service("a")
        .unwrap();
}

#[tokio::test]
async fn a_request_for_a_machine_token_counts_once_and_only_if_its_body_parses() {
    let mock = MockBackend::new();
    let wiki = mock.for_service_in_realm("wiki", "suite").unwrap();
    let server = MockServer::builder(&mock).real_limits(true);
    let server = server.start().await.unwrap();

    let client = client();
    let post = async |body: &'static str| {
        let request = client.post(format!("{}/realm/m2m-token", server.url()));
        let request = request.header("x-service-key", wiki.service_key());
        request.body(body).send().await.unwrap().status()
    };

    for _ in 0..60 {
        assert_eq!(post("{").await, 422);
        assert_eq!(post("{}").await, 200);
    }
    assert_eq!(post("{}").await, 429);
    assert_eq!(post("{").await, 422);
}
