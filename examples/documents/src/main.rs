//! Starts the document service: `cargo run -p documents`.

mod demo;

use std::{env, error::Error, path::PathBuf, process::ExitCode};

use clap::Parser;
use documents::{
    database::Database,
    routes::{self, EXPORT},
};
use sentinel_auth::{ActionDefinition, Config, Sentinel};
use tokio::{net::TcpListener, signal};

/// A small document service that Sentinel protects.
///
/// It runs on a mock Sentinel, and prints curl lines to try. If SENTINEL_URL or DUAR_URL is set, it
/// takes all its settings from the variables with that prefix instead.
#[derive(Parser)]
struct Options {
    /// The address to listen on
    #[arg(default_value = "127.0.0.1:3000")]
    address: String,
    /// Keep the rows in this SQLite file [default: in memory]
    #[arg(long, value_name = "FILE")]
    database: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();

    if let Err(error) = run(Options::parse()).await {
        eprintln!("documents: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let database = Database::open(options.database.as_deref()).await;
    let database = database.map_err(|error| format!("cannot open --database: {error}"))?;

    let address = &options.address;
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let url = format!("http://{}/documents", listener.local_addr()?);

    let (config, _mock_server) = if is_set("SENTINEL_URL") || is_set("DUAR_URL") {
        println!("# With a user's access token in TOKEN, try:");
        println!(r#"curl -H "Authorization: Bearer $TOKEN" {url}"#);
        (Config::from_env()?, None)
    } else {
        let (config, server) = demo::start(&database, &url).await?;
        (config, Some(server))
    };
    let sentinel = connect(config).await?;

    // Let requests drain first, and close after: a closed client refuses every call.
    println!("# Serving {url}");
    let router = routes::router(sentinel.clone(), database);
    axum::serve(listener, router)
        .with_graceful_shutdown(stop())
        .await?;

    sentinel.close().await;
    println!("# Stopped");
    Ok(())
}

async fn connect(config: Config) -> sentinel_auth::Result<Sentinel> {
    let sentinel = config.into_builder().connect().await?;

    // An admin can then give the action to a role.
    let export = ActionDefinition::new(EXPORT).description("Export a document as plain text");
    sentinel.permissions().register_actions(&[export]).await?;
    Ok(sentinel)
}

fn is_set(variable: &str) -> bool {
    env::var_os(variable).is_some_and(|value| !value.is_empty())
}

/// Waits for Ctrl-C, or for the SIGTERM of an orchestrator.
async fn stop() {
    #[cfg(unix)]
    if let Ok(mut terminate) = signal::unix::signal(signal::unix::SignalKind::terminate()) {
        tokio::select! {
            _ = signal::ctrl_c() => {}
            _ = terminate.recv() => {}
        }
        return;
    }

    let _ = signal::ctrl_c().await;
}
