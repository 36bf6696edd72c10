//! The program, as a process against the mock server.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener},
    process::{Child, Command, Stdio},
};

use axum::{Router, serve};
use sentinel_auth::*;
use sentinel_mock::{
    Fault, MockBackend, MockServer, MockUser, Operation, PROVIDER_AUDIENCE, PROVIDER_ISSUER,
};
use serde_json::Value;

/// It would clear a terminal, start a new line and reverse the text.
const HOSTILE_NAME: &str = "A\x1b[2J\n\u{9b}\u{202e}b";

struct Deployment {
    mock: MockBackend,
    server: MockServer,
    author: MockUser,
    viewer: MockUser,
    /// The author's, which the viewer may view.
    id: String,
}

struct Output {
    status: i32,
    /// Standard output, and then standard error.
    text: String,
    json: Value,
}

impl Deployment {
    async fn start() -> Self {
        let mock = MockBackend::new()
            .for_service_in_realm("wiki", "suite")
            .unwrap();
        let acme = mock.workspace("acme");
        let author = acme.member(HOSTILE_NAME, Role::Editor);
        let viewer = acme.member("Viewer", Role::Viewer);
        let id = author.resource("document", Visibility::Private);

        let reviewers = Grantee::Group(acme.group("Reviewers", &[]));
        for grantee in [viewer.id().into(), reviewers] {
            let token = author.token();
            mock.share(&token, "document", id, grantee, Action::View)
                .await
                .unwrap();
        }

        Self {
            server: MockServer::start(&mock).await.unwrap(),
            mock,
            author,
            viewer,
            id: id.to_string(),
        }
    }

    /// Runs it with and without `--json`, and holds both runs to what is promised of every run.
    fn run(&self, arguments: &[&str], settings: &[(&str, &str)], input: &str) -> Output {
        let usual = [
            ("URL", self.server.url()),
            ("SERVICE_NAME", "wiki"),
            ("SERVICE_KEY", self.mock.service_key()),
            ("RETRIES", "0"),
        ];

        let [plain, json] = [None, Some("--json")].map(|format| {
            let variables = usual.iter().chain(settings);
            let mut process = Command::new(env!("CARGO_BIN_EXE_sentinel"))
                .args(arguments.iter().chain(&format))
                .env_clear()
                .envs(variables.map(|(name, value)| (format!("SENTINEL_{name}"), value)))
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap();

            _ = process.stdin.take().unwrap().write_all(input.as_bytes());
            process.wait_with_output().unwrap()
        });

        for output in [&plain, &json] {
            let all = String::from_utf8([&*output.stdout, &output.stderr].concat()).unwrap();
            let steers = |c: char| (c.is_control() && c != '\n') || c == '\u{202e}';

            assert!(
                !["eyJ", "sk_", "hunter2"]
                    .iter()
                    .any(|secret| all.contains(secret)),
                "{all}"
            );
            assert!(!all.contains(steers), "{all:?}");
        }
        assert_eq!(plain.status, json.status);

        Output {
            status: plain.status.code().unwrap(),
            text: String::from_utf8([plain.stdout, plain.stderr].concat()).unwrap(),
            json: serde_json::from_slice(&json.stdout).unwrap(),
        }
    }

    fn authz_mode(&self) -> [(&'static str, String); 3] {
        [
            ("IDP_JWKS_URL", self.server.provider_jwks_url()),
            ("IDP_AUDIENCE", PROVIDER_AUDIENCE.into()),
            ("IDP_ISSUER", PROVIDER_ISSUER.into()),
        ]
    }
}

fn borrowed<'a>(settings: &'a [(&'a str, String)]) -> Vec<(&'a str, &'a str)> {
    settings
        .iter()
        .map(|(name, value)| (*name, &**value))
        .collect()
}

fn free_address() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap()
}

/// Another program, which ends when this is dropped.
struct Daemon(Child);

impl Daemon {
    /// Returns once it has printed a line with `ready`.
    fn start(command: &mut Command, ready: &str) -> Self {
        let mut daemon = Self(command.stdout(Stdio::piped()).spawn().unwrap());

        let mut lines = BufReader::new(daemon.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains(ready)));
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_fails_just_the_step_that_is_wrong_and_goes_on() {
    let deployment = Deployment::start().await;
    let free = free_address();
    let (closed, redis) = (format!("http://{free}"), format!("redis://:hunter2@{free}"));
    let elsewhere = format!("{}/elsewhere", deployment.server.url());

    let authz_mode = deployment.authz_mode();
    let authz_mode = borrowed(&authz_mode);
    let no_provider = [&authz_mode[..], &[("IDP_JWKS_URL", &closed)]].concat();

    // The first letter of each step's status.
    for (settings, statuses, named) in [
        (vec![], "ooooos", "the realm suite"),
        (authz_mode, "ooooos", "the provider's"),
        (vec![("CACHE_TLL", "1")], "ooooos", "SENTINEL_CACHE_TLL"),
        (vec![("TIMEOUT", "soon")], "fsssss", "SENTINEL_TIMEOUT"),
        (vec![("CA_FILE", "hunter2.pem")], "fsssss", "ca_file"),
        (
            vec![("CACHE_TTL", "2mSENTINEL_SERVICE_KEY=sk_live_1")],
            "fsssss",
            "SENTINEL_CACHE_TTL",
        ),
        (
            vec![("CACHE_TTL", "60"), ("CACHE_CAPACITY", "0")],
            "fsssss",
            "cache_capacity",
        ),
        (vec![("SERVICE_NAME", "sk_swapped")], "ooofos", "hidden"),
        (vec![("URL", &closed)], "ofssfs", "refused"),
        (
            vec![("URL", &elsewhere)],
            "oofsfs",
            "not Sentinel's: unexpected status 404: Not Found",
        ),
        (vec![("SERVICE_KEY", "sk_wrong")], "oofsos", "service_key"),
        (
            vec![("SERVICE_NAME", "docs")],
            "ooofos",
            r#"which is for "wiki""#,
        ),
        (
            vec![("DIRECTORY_URL", &elsewhere)],
            "oooofs",
            "directory_url",
        ),
        (no_provider, "oooofs", "idp_jwks_url"),
        (vec![("REDIS_URL", &redis)], "ooooof", "refused"),
        (vec![("REDIS_URL", "hunter2")], "ooooof", "must look like"),
    ] {
        let Output { status, text, json } = deployment.run(&["doctor"], &settings, "");

        assert_eq!(
            String::from_iter(text.lines().map(|line| &line[..1])),
            statuses,
            "{text}"
        );
        assert!(text.contains(named), "{text}");
        assert_eq!(status, i32::from(statuses.contains('f')));
        assert_eq!(json["ok"], status == 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_sees_a_server_that_is_up_and_cannot_read_its_records() {
    let deployment = Deployment::start().await;
    let broken = Fault::Fail(Error::from_status(500, "no database"));
    deployment
        .mock
        .on_every(Operation::GetResourceAcl, broken.clone());
    deployment
        .mock
        .on_every(Operation::GetEnrichedResourceAcl, broken);

    let output = deployment.run(&["doctor"], &[], "");

    assert_eq!(
        (output.status, &output.json["steps"][1]["status"]),
        (1, &"failed".into())
    );
    assert!(output.text.contains("no database"), "{}", output.text);

    let acl = deployment.run(&["acl", "document", &deployment.id], &[], "");
    assert!(acl.text.contains("no database"), "{}", acl.text);
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_sees_a_clock_that_is_wrong() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let in_the_past = Router::new().fallback([("date", "Mon, 01 Jan 2001 00:00:00 GMT")]);
    tokio::spawn(serve(listener, in_the_past).into_future());

    let output = Deployment::start()
        .await
        .run(&["doctor"], &[("URL", &url)], "");

    assert_eq!(output.json["steps"][1]["status"], "failed");
    assert!(output.text.contains("NTP"), "{}", output.text);
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_fails_a_jwks_with_no_usable_key() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let no_keys = Router::new().fallback(r#"{"keys":[]}"#);
    tokio::spawn(serve(listener, no_keys).into_future());

    let deployment = Deployment::start().await;
    let authz_mode = deployment.authz_mode();

    for (setting, cure) in [
        ("DIRECTORY_URL", "or else directory_url"),
        ("IDP_JWKS_URL", "Check idp_jwks_url"),
    ] {
        let settings = [borrowed(&authz_mode), vec![(setting, &url)]].concat();
        let Output { status, text, json } = deployment.run(&["doctor"], &settings, "");

        assert_eq!((status, &json["steps"][4]["status"]), (1, &"failed".into()));
        assert!(
            text.contains("no usable key") && text.contains(cure),
            "{text}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_sees_a_server_that_reads_its_records_slowly() {
    let deployment = Deployment::start().await;
    let slow = Fault::Delay(std::time::Duration::from_millis(1300));
    deployment.mock.on_every(Operation::GetResourceAcl, slow);

    let output = deployment.run(&["doctor"], &[], "");

    assert_eq!(output.json["steps"][1]["status"], "failed");
    assert!(output.text.contains("more workers"), "{}", output.text);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn doctor_hears_its_probe_over_redis_or_says_why_not() {
    let deployment = Deployment::start().await;
    let address = free_address();

    // The default user may use only the realm's channel.
    let options = format!(
        "--bind 127.0.0.1 --port {} --user default on >hunter2 +@all &sentinel:invalidate:suite",
        address.port()
    );
    let mut command = Command::new("redis-server");
    let _redis = Daemon::start(command.args(options.split(' ')), "Ready to accept");

    for (password, status, part) in [("hunter2", 0, "hears"), ("hunter22", 1, "WRONGPASS")] {
        let url = format!("redis://:{password}@{address}");
        let output = deployment.run(&["doctor"], &[("REDIS_URL", &url)], "");

        assert_eq!(output.status, status, "{}", output.text);
        assert!(output.text.contains(part), "{}", output.text);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs openssl"]
async fn doctor_trusts_a_ca_file_that_has_a_byte_order_mark() {
    let deployment = Deployment::start().await;
    let address = free_address();
    let folder = format!("{}/tls-{}", env!("CARGO_TARGET_TMPDIR"), address.port());
    fs::create_dir_all(&folder).unwrap();

    let openssl = |arguments: &str| {
        let mut command = Command::new("openssl");
        command.current_dir(&folder).args(arguments.split(' '));
        command
    };
    let mut certify = openssl(
        "req -x509 -newkey rsa:2048 -nodes -keyout server.key -out server.pem -subj /CN=test \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    assert!(certify.output().unwrap().status.success());

    let mut serve = openssl(&format!("s_server -www -key server.key -accept {address}"));
    let _server = Daemon::start(serve.stderr(Stdio::null()), "ACCEPT");

    let pem = fs::read_to_string(format!("{folder}/server.pem")).unwrap();
    let marked = format!("{folder}/ca.pem");
    fs::write(&marked, format!("\u{feff}{pem}")).unwrap();

    let url = format!("https://{address}");
    for (ca_file, status) in [(&*marked, "ok"), ("", "failed")] {
        let output = deployment.run(&["doctor"], &[("URL", &url), ("CA_FILE", ca_file)], "");
        assert_eq!(output.json["steps"][1]["status"], status, "{}", output.text);
    }
    fs::remove_dir_all(&folder).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn acl_shows_names_and_says_what_is_not_registered() {
    let deployment = Deployment::start().await;

    let found = deployment.run(&["acl", "document", &deployment.id], &[], "");
    assert_eq!((found.status, found.text.lines().count()), (0, 5));
    for part in [
        r"A\u001b[2J\u000a",
        "private",
        "view for user Viewer",
        "view for group Reviewers",
    ] {
        assert!(found.text.contains(part), "{}", found.text);
    }
    assert_eq!(found.json["acl"]["owner_name"], HOSTILE_NAME);

    let missing = deployment.run(&["acl", "folder", &deployment.id], &[], "");
    assert_eq!(
        (missing.status, &missing.json["registered"]),
        (1, &false.into())
    );
    assert!(missing.text.contains("denied to everyone"));
}

#[tokio::test(flavor = "multi_thread")]
async fn why_explains_in_both_modes_and_only_reads() {
    let deployment = Deployment::start().await;
    let Deployment {
        mock,
        author,
        viewer,
        id,
        ..
    } = &deployment;
    let authz_mode = deployment.authz_mode();
    let (proxy, authz) = (&[][..], &borrowed(&authz_mode)[..]);

    let revoked = viewer.token();
    mock.revoke(&revoked);
    let genuine = viewer.authz_token("suite");
    let forged = Token::new(format!("{}AAAA", genuine.expose())).unwrap();
    mock.clear_calls();

    for (mode, token, action, status, part) in [
        (proxy, viewer.token(), "view", 0, "Viewer"),
        (proxy, viewer.token(), "edit", 1, "only for viewing"),
        (proxy, author.token(), "edit", 0, "owns"),
        (proxy, revoked, "view", 1, "revoked"),
        (proxy, genuine.clone(), "view", 1, "is refused"),
        (authz, genuine, "view", 0, "viewer in acme"),
        (authz, forged, "view", 1, "is refused"),
        (
            authz,
            viewer.authz_token("billing"),
            "view",
            1,
            "is refused",
        ),
        (authz, viewer.token(), "view", 1, "no authz token"),
    ] {
        for prefix in ["", "\u{feff}Bearer ", "authorization: \"bearer "] {
            let input = format!("{prefix}{}\r\n", token.expose());
            let output = deployment.run(&["why", "document", id, "--action", action], mode, &input);

            assert_eq!(output.status, status, "{}", output.text);
            assert!(output.text.contains(part), "{}", output.text);
            assert_eq!(output.json["allowed"], status == 0);
        }
    }

    let reads = [Operation::Check, Operation::GetResourceAcl];
    assert!(
        mock.calls()
            .iter()
            .all(|call| reads.contains(&call.operation))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_it_cannot_tell_is_neither_a_yes_nor_a_no() {
    let deployment = Deployment::start().await;
    let (id, token) = (&*deployment.id, deployment.viewer.token());
    let token = token.expose();
    let outage = Fault::Fail(Error::from_status(503, "down"));
    deployment.mock.on_every(Operation::Check, outage);

    for (arguments, setting, input) in [
        (&["why", "document", id][..], None, token),
        (&["why", "document", id], None, ""),
        (&["why", "document", id, token], None, ""),
        (&["why", "document", token], None, ""),
        (&["why", token, id], None, token),
        (&["why", "document", id, "--action", token], None, ""),
        (&[token], None, ""),
        (&[], None, ""),
        (&["acl", "document", id, "--config", token], None, ""),
        (
            &["acl", "document", id],
            Some(("SERVICE_KEY", "sk_wrong")),
            "",
        ),
        (&["acl", "document", id], Some(("URL", "")), ""),
        (
            &["acl", "document", id],
            Some(("RESOURCE_TYPES", "documents")),
            "",
        ),
    ] {
        let output = deployment.run(arguments, setting.as_slice(), input);

        assert_eq!(output.status, 2, "{}", output.text);
        assert!(output.json["error"].is_string());
    }
}

#[test]
#[cfg(target_os = "linux")]
fn output_that_cannot_be_written_is_a_failure_unless_its_reader_has_gone() {
    // With no settings, `doctor` has a step that fails.
    for (arguments, usual_status) in [
        (&["doctor"][..], 1),
        (&["doctor", "--json"], 1),
        (&["--help"], 0),
        (&["--version"], 0),
    ] {
        let run = |stdout: Stdio| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_sentinel"));
            let output = command.args(arguments).env_clear().stdout(stdout).output();
            let output = output.unwrap();

            let message = String::from_utf8(output.stderr).unwrap();
            (output.status.code().unwrap(), message)
        };

        let full_disk = fs::File::create("/dev/full").unwrap();
        let (status, message) = run(full_disk.into());
        assert_eq!(status, 2);
        assert!(message.contains("cannot write the output"), "{message}");

        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(run(writer.into()), (usual_status, String::new()));
    }
}
