//! The program `sentinel-mock`.

use std::{
    error::Error,
    io::{self, Write},
    net::SocketAddr,
    path::PathBuf,
    process::ExitCode,
    sync::mpsc::{self, SyncSender},
    thread,
};

use clap::{Args, Parser};
use sentinel_core::{PermissionBackend, Uuid};
use sentinel_mock::{
    __private::log_requests, MockBackend, MockServer, PROVIDER_AUDIENCE, PROVIDER_ISSUER,
    ServerVersion,
};
use serde_json::{Map, json};

const DEFAULT_WORLD: &str = include_str!("server/default-world.toml");
const DEFAULT_DOCUMENT: Uuid = uuid::uuid!("dddddddd-0000-4000-8000-000000000001");

/// A Sentinel (Duar) permission server in memory, for development and tests.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve a world over HTTP until SIGINT or SIGTERM. Nothing is saved. Each request is logged on
    /// standard error.
    Serve(Serve),
}

#[derive(Args)]
struct Serve {
    /// A JSON or TOML file of services, users, workspaces, tokens and resources, of at most 16 MiB
    /// [default: a small built-in world]
    world: Option<PathBuf>,
    /// The IP address and port to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9003")]
    listen: SocketAddr,
    /// The version of the server to play: 1.1 or 2.2 [default: the world's `server`, or else 1.1]
    #[arg(long, value_name = "VERSION")]
    server: Option<ServerVersion>,
    /// Print one line, {"url": …, "tokens": {NAME: JWT}}, when ready
    #[arg(long)]
    json: bool,
    /// Requests a minute for each client address; the rest get 429 [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate_limit: Option<u32>,
    /// Enforce the real server's rate limits, for each route and user
    #[arg(long)]
    real_limits: bool,
    /// Accept the visibility `public`, which the real server refuses
    #[arg(long)]
    allow_public: bool,
    /// Take as long as one worker of the real server does, for load tests
    #[arg(long)]
    real_costs: bool,
}

fn main() -> ExitCode {
    let Command::Serve(options) = Command::parse();

    if let Err(error) = run(options) {
        eprintln!("sentinel-mock: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run(options: Serve) -> Result<(), Box<dyn Error>> {
    tokio::runtime::Runtime::new()?.block_on(serve(options))
}

async fn serve(options: Serve) -> Result<(), Box<dyn Error>> {
    #[cfg(unix)]
    exit_on_signals()?;

    let mock = match &options.world {
        Some(path) => MockBackend::from_world_file(path)?,
        None => MockBackend::from_world(DEFAULT_WORLD)?,
    };
    if let Some(version) = options.server {
        mock.set_version(version);
    }
    if options.allow_public {
        mock.allow_public();
    }

    let server = log_requests(MockServer::builder(&mock), standard_error())
        .listen(options.listen)
        .rate_limit(options.rate_limit.unwrap_or_default())
        .real_limits(options.real_limits)
        .real_costs(options.real_costs)
        .start()
        .await
        .map_err(|error| format!("cannot serve on {}: {error}", options.listen))?;

    let greeting = if options.json {
        ready_line(&server, &mock)
    } else {
        banner(&server, &mock)?
    };
    writeln!(io::stdout(), "{greeting}")?;

    std::future::pending().await
}

/// A container's first process gets only the signals that it handles. Tasks wait for them, so that
/// they also end a start that is stuck, as on a pipe.
#[cfg(unix)]
fn exit_on_signals() -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};

    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let mut signal = signal(kind)?;
        tokio::spawn(async move {
            signal.recv().await;
            std::process::exit(0)
        });
    }
    Ok(())
}

/// A thread writes the lines, so that a pipe which nobody reads cannot stall the server.
fn standard_error() -> SyncSender<String> {
    let (sender, lines) = mpsc::sync_channel(10_000);

    thread::spawn(move || {
        lines
            .iter()
            .try_for_each(|line| writeln!(io::stderr(), "{line}"))
    });
    sender
}

fn ready_line(server: &MockServer, mock: &MockBackend) -> String {
    let mut tokens = Map::new();
    for (name, token) in mock.named_tokens() {
        tokens.insert(name, json!(token.expose()));
    }

    let url = json!(server.url());
    format!(r#"{{"url": {url}, "tokens": {}}}"#, json!(tokens))
}

fn banner(server: &MockServer, mock: &MockBackend) -> sentinel_core::Result<String> {
    let url = server.url();
    let mut text = format!("A mock Sentinel is listening on {url}\n\nService keys:\n");
    for name in mock.service_names() {
        text += &format!("  {name}  {}\n", mock.for_service(&name)?.service_key());
    }

    text += "\nTokens (restart for new ones):\n";
    for (name, token) in mock.named_tokens() {
        text += &format!("  {name}  {}\n", token.expose());
    }

    text += "\nThe identity provider, for authz mode:\n";
    text += &format!("  SENTINEL_IDP_JWKS_URL={}\n", server.provider_jwks_url());
    text += &format!("  SENTINEL_IDP_AUDIENCE={PROVIDER_AUDIENCE}\n");
    text += &format!("  SENTINEL_IDP_ISSUER={PROVIDER_ISSUER}\n");

    Ok(format!(
        "{text}\nTry:\n  curl {}",
        curl_arguments(url, mock)
    ))
}

fn curl_arguments(url: &str, mock: &MockBackend) -> String {
    let quoted_key = mock.service_key().replace('\'', r"'\''");
    let key = format!("-H 'X-Service-Key: {quoted_key}'");

    // A provider's token names no workspace, and cannot be checked with.
    let mut tokens = mock.named_tokens().into_iter().map(|(_, token)| token);
    let Some(token) = tokens.find(|token| token.unverified_workspace().is_some()) else {
        return format!("{url}/realm/whoami {key}");
    };

    let check = json!({ "checks": [{
        "service_name": mock.scope(),
        "resource_type": "document",
        "resource_id": DEFAULT_DOCUMENT,
        "action": "view",
    }]});
    format!(
        "{url}/permissions/check {key} -H 'Content-Type: application/json' -d '{check}' \
         -H 'Authorization: Bearer {}'",
        token.expose()
    )
}
