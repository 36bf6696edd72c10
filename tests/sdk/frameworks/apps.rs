//! The same application in axum and in actix-web.

use std::net::SocketAddr;

use actix_web::{App, Responder, test, web};
use axum::{Extension, Router, body::Body, http::Request, response::IntoResponse, routing::any};
use sentinel_auth::*;
use tower::ServiceExt;

use crate::support::{Headers, text};

pub(super) const PEER: &str = "192.0.2.7:4000";

pub(super) struct Application {
    pub(super) sentinel: Sentinel,
    pub(super) outer: SentinelLayer,
    /// The layer of all below `/api`.
    pub(super) inner: SentinelLayer,
    /// The only layer of all below `/internal`.
    pub(super) for_services: SentinelLayer,
    pub(super) sign_in: SignInService,
}

#[derive(Debug, PartialEq)]
pub(super) struct Reply {
    pub(super) status: u16,
    pub(super) body: String,
    /// In order of their names, and without the length.
    pub(super) headers: Vec<String>,
    /// The code of the error in the extensions.
    pub(super) error: Option<&'static str>,
}

async fn user(caller: Caller) -> String {
    caller.skip_decision();
    caller.name().unwrap().into()
}

async fn service(_: ServiceCaller) -> &'static str {
    "a service"
}

async fn login(caller: Option<Caller>) -> String {
    caller.is_some().to_string()
}

const OWN_CACHING: (&str, &str) = ("cache-control", "max-age=60");

async fn cached_in_axum(caller: Caller) -> impl IntoResponse {
    ([OWN_CACHING], user(caller).await)
}

async fn cached_in_actix(caller: Caller) -> impl Responder {
    user(caller).await.customize().insert_header(OWN_CACHING)
}

async fn failure() -> Result<String> {
    Err(Error::from_status(500, "a secret of the server's"))
}

async fn in_axum(caller: Option<Extension<Caller>>) -> &'static str {
    caller.inspect(|caller| caller.skip_decision());
    "reached"
}

async fn in_actix(caller: Option<web::ReqData<Caller>>) -> &'static str {
    caller.inspect(|caller| caller.skip_decision());
    "reached"
}

impl Application {
    /// The reply to a method and a path, on which both frameworks must agree.
    pub(super) async fn send(&self, line: &str, headers: &Headers, body: &str) -> Reply {
        let (method, uri) = line.split_once(' ').unwrap();

        let reply = self.axum(method, uri, headers, body).await;
        assert_eq!(
            self.actix(method, uri, headers, body).await,
            reply,
            "{line} {headers:?}"
        );
        reply
    }

    async fn axum(&self, method: &str, uri: &str, headers: &Headers, body: &str) -> Reply {
        let api = Router::new()
            .route("/user", any(user))
            .fallback(in_axum)
            .layer(self.inner.clone())
            .with_state(self.sentinel.clone());
        let internal = Router::new()
            .route("/service", any(service))
            .fallback(in_axum)
            .layer(self.for_services.clone());
        let app = Router::new()
            .route("/user", any(user))
            .route("/login", any(login))
            .route("/cached", any(cached_in_axum))
            .route("/failure", any(failure))
            .route_service("/token", self.sign_in.clone())
            .nest_service("/api", api)
            .fallback(in_axum)
            .layer(self.outer.clone())
            .nest("/internal", internal)
            .with_state(self.sentinel.clone());

        let mut request = Request::builder().method(method).uri(uri);
        request = request.extension(PEER.parse::<SocketAddr>().unwrap());
        for (name, value) in headers {
            request = request.header(*name, value.as_bytes());
        }
        let request = request.body(Body::from(body.to_owned())).unwrap();
        let response = app.oneshot(request).await.unwrap();

        let headers = response.headers().iter();
        Reply {
            status: response.status().as_u16(),
            headers: lines(headers.map(|(name, value)| format!("{name}: {value:?}"))),
            error: response.extensions().get().map(Error::code),
            body: text(response).await,
        }
    }

    async fn actix(&self, method: &str, uri: &str, headers: &Headers, body: &str) -> Reply {
        let api = web::scope("/api")
            .route("/user", web::to(user))
            .app_data(self.sentinel.clone())
            .default_service(web::to(in_actix));
        let internal = web::scope("/internal")
            .route("/service", web::to(service))
            .default_service(web::to(in_actix))
            .wrap(self.for_services.clone());
        let the_rest = web::scope("")
            .route("/user", web::to(user))
            .route("/login", web::to(login))
            .route("/cached", web::to(cached_in_actix))
            .route("/failure", web::to(failure))
            .route("/token", web::to(self.sign_in.clone()))
            .service(api.wrap(self.inner.clone()))
            .default_service(web::to(in_actix))
            .wrap(self.outer.clone());
        let app = App::new().service(internal).service(the_rest);

        let mut request = test::TestRequest::with_uri(uri)
            .method(method.parse().unwrap())
            .peer_addr(PEER.parse().unwrap())
            .set_payload(body.to_owned());
        for (name, value) in headers {
            request = request.append_header((*name, value.as_bytes()));
        }
        let app = test::init_service(app).await;
        let response = test::call_service(&app, request.to_request()).await;

        let headers = response.headers().iter();
        let error = response.response().extensions().get().map(Error::code);
        Reply {
            status: response.status().as_u16(),
            headers: lines(headers.map(|(name, value)| format!("{name}: {value:?}"))),
            error,
            body: String::from_utf8(test::read_body(response).await.into()).unwrap(),
        }
    }
}

fn lines(headers: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines = Vec::from_iter(headers.filter(|line| !line.starts_with("content-length")));
    lines.sort();
    lines
}
