//! A socket opens only after a decision.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

use axum::{Router, extract::Request, http::StatusCode, routing::get};
use sentinel_auth::Caller;
use tokio::{net::TcpListener, sync::mpsc, task::spawn_blocking};

use super::setup;

#[tokio::test]
async fn a_connection_is_upgraded_only_after_a_decision() {
    let (_, user, app) = setup();
    let (report, mut upgrades) = mpsc::unbounded_channel();

    // As a WebSocket's handler does, it leaves a task that waits for the connection.
    let upgrade = async move |caller: Caller, request: Request| {
        if request.uri().path() == "/decided" {
            caller.skip_decision();
        }
        tokio::spawn(async move { report.send(hyper::upgrade::on(request).await.is_ok()) });

        let headers = [("connection", "upgrade"), ("upgrade", "websocket")];
        (StatusCode::SWITCHING_PROTOCOLS, headers)
    };
    let router = Router::new()
        .route("/{name}", get(upgrade))
        .layer(app.sentinel.layer())
        .with_state(app.sentinel);

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, router).into_future());

    for (path, connection, status, is_upgraded) in [
        ("/decided", "Upgrade", "101", true),
        ("/undecided", "Upgrade", "500", false),
        ("/undecided", "Upgrade, close", "500", false),
    ] {
        let authorization = user.headers().remove(0).1;
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: {authorization}\r\n\
             Connection: {connection}\r\nUpgrade: websocket\r\n\r\n"
        );
        let status_line = spawn_blocking(move || {
            let mut socket = TcpStream::connect(address).unwrap();
            socket.write_all(request.as_bytes()).unwrap();
            BufReader::new(socket).lines().next().unwrap().unwrap()
        });

        assert!(status_line.await.unwrap().contains(status), "{connection}");
        assert_eq!(upgrades.recv().await, Some(is_upgraded), "{connection}");
    }
}
