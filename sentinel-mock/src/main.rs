//! The program `sentinel-mock`.

use std::{
    error::Error,
    io::{self, Write},
    net::SocketAddr,
    path::PathBuf,
    process::ExitCode,
};

use clap::{Args, Parser};
use sentinel_core::{PermissionBackend, Uuid};
use sentinel_mock::{MockBackend, MockServer};
use serde_json::{Map, json};

const DEFAULT_WORLD: &str = include_str!("server/default-world.toml");
const DEFAULT_DOCUMENT: Uuid = uuid::uuid!("dddddddd-0000-4000-8000-000000000001");

/// A Sentinel permission server in memory, for development and tests.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Serve a world over HTTP until interrupted. Nothing is saved.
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
    /// Print one line, {"url": …, "tokens": {NAME: JWT}}, when ready
    #[arg(long)]
    json: bool,
    /// Requests a minute for each client address; the rest get 429 [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate_limit: Option<u32>,
    /// Accept the visibility `public`, which the real server refuses
    #[arg(long)]
    allow_public: bool,
}

fn main() -> ExitCode {
    let Command::Serve(options) = Command::parse();
    let runtime = tokio::runtime::Runtime::new().map_err(Into::into);
    if let Err(error) = runtime.and_then(|runtime| runtime.block_on(serve(options))) {
        eprintln!("sentinel-mock: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn serve(options: Serve) -> Result<(), Box<dyn Error>> {
    let mock = match &options.world {
        Some(path) => MockBackend::from_world_file(path)?,
        None => MockBackend::from_world(DEFAULT_WORLD)?,
    };
    if options.allow_public {
        mock.allow_public();
    }
    let server = MockServer::builder(&mock)
        .listen(options.listen)
        .rate_limit(options.rate_limit.unwrap_or_default())
        .start()
        .await
        .map_err(|error| format!("cannot serve on {}: {error}", options.listen))?;
    let greeting = if options.json {
        let tokens = mock
            .named_tokens()
            .into_iter()
            .map(|(name, t)| (name, json!(t.expose())));
        let tokens = json!(Map::from_iter(tokens));
        format!(r#"{{"url": {}, "tokens": {tokens}}}"#, json!(server.url()))
    } else {
        banner(server.url(), &mock)?
    };
    writeln!(io::stdout(), "{greeting}")?;
    std::future::pending().await
}

fn banner(url: &str, mock: &MockBackend) -> sentinel_core::Result<String> {
    let mut text = format!("A mock Sentinel is listening on {url}\n\nService keys:\n");
    for name in mock.service_names() {
        text += &format!("  {name}  {}\n", mock.for_service(&name)?.service_key());
    }
    let tokens = mock.named_tokens();
    text += "\nTokens (restart for new ones):\n";
    for (name, token) in &tokens {
        text += &format!("  {name}  {}\n", token.expose());
    }
    let key = format!(
        "-H 'X-Service-Key: {}'",
        mock.service_key().replace('\'', r"'\''")
    );
    let check = json!({ "checks": [{
        "service_name": mock.scope(), "resource_type": "document",
        "resource_id": DEFAULT_DOCUMENT, "action": "view",
    }]});
    let request = match tokens.first() {
        Some((_, token)) => format!(
            "{url}/permissions/check {key} -H 'Content-Type: application/json' -d '{check}' \
             -H 'Authorization: Bearer {}'",
            token.expose()
        ),
        None => format!("{url}/realm/whoami {key}"),
    };
    Ok(format!("{text}\nTry:\n  curl {request}"))
}
