//! A small document service that Sentinel protects.
//!
//! `cargo run --example documents --features axum [ADDRESS]` starts it on 127.0.0.1:3000, with a
//! mock Sentinel, and prints curl lines to try. If `SENTINEL_URL` is set, it takes all its settings
//! from the `SENTINEL_…` variables instead.

mod app;

use std::{env, error::Error, process::ExitCode, time::Duration};

use sentinel_auth::{Config, Role};
use sentinel_mock::{MockBackend, MockServer};
use tokio::{net::TcpListener, signal};

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    if let Err(error) = run().await {
        eprintln!("documents: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn run() -> Result<(), Box<dyn Error>> {
    let address = env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = (TcpListener::bind(&address).await)
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let url = format!("http://{}/documents", listener.local_addr()?);
    println!("# Serving {url}");

    let (config, _mock_server) = match env::var_os("SENTINEL_URL") {
        Some(_) => (Config::from_env()?, None),
        None => start_mock(&url)
            .await
            .map(|(config, server)| (config, Some(server)))?,
    };
    let sentinel = config.into_builder().connect().await?;

    // Let requests drain first, and close after: a closed client refuses every call.
    axum::serve(listener, app::router(sentinel.clone()))
        .with_graceful_shutdown(stop())
        .await?;
    sentinel.close().await;
    println!("# Stopped");
    Ok(())
}

/// Waits for Ctrl-C, or for the SIGTERM of an orchestrator.
async fn stop() {
    #[cfg(unix)]
    if let Ok(mut terminate) = signal::unix::signal(signal::unix::SignalKind::terminate()) {
        return tokio::select! {
            _ = signal::ctrl_c() => {}
            _ = terminate.recv() => {}
        };
    }
    let _ = signal::ctrl_c().await;
}

async fn start_mock(url: &str) -> std::io::Result<(Config, MockServer)> {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await?;
    let workspace = mock.workspace("acme");
    let author = workspace.member("Test Author", Role::Editor);
    let reader = workspace.member("Test Reader", Role::Viewer);
    let admin = workspace.member("Test Admin", Role::Admin);

    println!("# Paste these into another shell:");
    for (name, user) in [("AUTHOR", &author), ("READER", &reader), ("ADMIN", &admin)] {
        let token = user.token_expiring_in(Duration::from_secs(24 * 60 * 60));
        println!("{name}='Authorization: Bearer {}'", token.expose());
    }
    let reader = reader.id();
    println!(
        r#"api() {{ curl -s -w ' [%{{http_code}}]\n' -H 'Content-Type: application/json' -H "$@"; }}
ID=$(api "$AUTHOR" {url} -d '{{"text": "Hello"}}' | cut -d '"' -f 4)
api "$READER" {url}/$ID
api "$AUTHOR" {url}/$ID/shares -d '{{"user": "{reader}", "permission": "edit"}}'
api "$READER" {url}/$ID -X PUT -d '{{"text": "Edited"}}'
api "$READER" {url}
api "$AUTHOR" {url}/$ID/shares/{reader} -X DELETE
api "$READER" {url}/$ID/visibility -X PUT -d '{{"visibility": "workspace"}}'
api "$ADMIN" {url}
api "$AUTHOR" {url}/$ID -X DELETE"#
    );

    let mut config = Config::new(server.url(), mock.service_name(), mock.service_key());
    config.cache_ttl = Duration::from_secs(120);
    Ok((config, server))
}
