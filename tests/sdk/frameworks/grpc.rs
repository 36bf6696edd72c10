//! The layers under tonic.

use sentinel_auth::*;
use tonic::{
    Code, Request, Status,
    service::{InterceptorLayer, LayerExt},
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tonic_health::{
    pb::{HealthCheckRequest, health_client::HealthClient},
    server::health_reporter,
};

use super::setup;
use crate::support::{Headers, bearer};

/// A free port, and its URL.
fn listen() -> (TcpIncoming, String) {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    (incoming, url)
}

async fn check_health(url: &str, headers: Headers) -> Code {
    let mut request = Request::new(HealthCheckRequest::default());
    for (name, value) in headers {
        request.metadata_mut().insert(name, value.parse().unwrap());
    }

    let channel = Endpoint::new(url.to_owned()).unwrap().connect().await;
    let outcome = HealthClient::new(channel.unwrap()).check(request).await;
    outcome.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn a_tonic_client_sees_grpc_statuses() {
    let (mock, _, _) = setup();
    let allowed = mock.workspace("allowed");
    let member = allowed.member("Member", Role::Viewer);
    let outsider = mock.workspace("other").member("Outsider", Role::Owner);
    let sentinel = Sentinel::in_process(mock).allowed_workspaces([allowed.id()]);
    let sentinel = sentinel.build().unwrap();

    let needs_caller = |request: Request<()>| {
        let caller = request.extensions().get::<Caller>();
        caller.ok_or(Status::internal("no caller"))?.skip_decision();
        Ok(request)
    };
    let (incoming, url) = listen();
    let server = Server::builder()
        .layer(sentinel.layer())
        .layer(InterceptorLayer::new(needs_caller))
        .add_service(health_reporter().1);
    tokio::spawn(server.serve_with_incoming(incoming));

    let garbage = vec![("authorization", "Bearer garbage".into())];
    for (headers, expected) in [
        (vec![], Code::Unauthenticated),
        (garbage, Code::Unauthenticated),
        (outsider.headers(), Code::PermissionDenied),
        (member.headers(), Code::Ok),
    ] {
        assert_eq!(check_health(&url, headers).await, expected);
    }
}

#[tokio::test]
async fn a_service_layer_goes_around_one_tonic_service() {
    let (mock, user, app) = setup();
    let machine = mock.mint_machine_token().await.unwrap().token;

    let (incoming, url) = listen();
    let service = app.for_services.named_layer(health_reporter().1);
    let server = Server::builder().add_service(service);
    tokio::spawn(server.serve_with_incoming(incoming));

    for (headers, expected) in [
        (vec![], Code::Unauthenticated),
        (user.headers(), Code::Unauthenticated),
        (bearer(&machine), Code::Ok),
    ] {
        assert_eq!(check_health(&url, headers).await, expected);
    }
}

#[tokio::test]
async fn the_health_check_makes_no_decision_and_so_must_be_public() {
    let (_, user, app) = setup();
    let closed = app.sentinel.layer();
    let open = closed.clone().public_tree("/grpc.health.v1.Health");

    for (layer, headers, expected) in [
        (closed, user.headers(), Code::Internal),
        (open, vec![], Code::Ok),
    ] {
        let (incoming, url) = listen();
        let mut server = Server::builder().layer(layer);
        let server = server.add_service(health_reporter().1);
        tokio::spawn(server.serve_with_incoming(incoming));

        assert_eq!(check_health(&url, headers).await, expected);
    }
}
