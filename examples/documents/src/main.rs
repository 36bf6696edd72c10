//! Starts the document service: `cargo run -p documents`.

mod demo;

use std::{env, error::Error, path::PathBuf, process::ExitCode};

use clap::{Parser, Subcommand};
use demo::Demo;
use documents::{
    backfill,
    database::Database,
    routes::{self, EXPORT},
};
use indicatif::ProgressBar;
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
    #[arg(long, value_name = "FILE", global = true)]
    database: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Register the rows that are in the database and not yet in Sentinel, and exit
    Backfill,
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();

    if let Err(error) = run(Options::parse()).await {
        eprintln!("documents: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let database = Database::open(options.database.as_deref()).await;
    let database = database.map_err(|error| format!("cannot open --database: {error}"))?;

    let (config, demo) = if is_set("SENTINEL_URL") || is_set("DUAR_URL") {
        (Config::from_env()?, None)
    } else {
        let demo = Demo::start().await?;
        (demo.config(), Some(demo))
    };
    let sentinel = connect(config).await?;

    let outcome = match options.command {
        Some(Command::Backfill) => register_all(&sentinel, &database).await,
        None => serve(&sentinel, database, &options.address, demo.as_ref()).await,
    };

    // Requests have drained by now. That order matters, since a closed client refuses every call.
    sentinel.close().await;
    outcome
}

async fn register_all(sentinel: &Sentinel, database: &Database) -> Result<(), Box<dyn Error>> {
    let progress = ProgressBar::no_length();
    let failures = backfill::run(sentinel, database, &progress).await?;

    println!("{} rows are registered", progress.position() - failures);
    if failures > 0 {
        return Err(format!("{failures} rows failed").into());
    }
    Ok(())
}

async fn serve(
    sentinel: &Sentinel,
    database: Database,
    address: &str,
    demo: Option<&Demo>,
) -> Result<(), Box<dyn Error>> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let url = format!("http://{}/documents", listener.local_addr()?);

    if let Some(demo) = demo {
        // The mock saves nothing, so it must be told of the rows of an earlier run.
        backfill::run(sentinel, &database, &ProgressBar::hidden()).await?;
        demo.print_tour(&url);
    } else {
        println!("# With a user's access token in TOKEN, try:");
        println!(r#"curl -H "Authorization: Bearer $TOKEN" {url}"#);
    }

    println!("# Serving {url}");
    let router = routes::router(sentinel.clone(), database);
    axum::serve(listener, router)
        .with_graceful_shutdown(stop())
        .await?;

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
