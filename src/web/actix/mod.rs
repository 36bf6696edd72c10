//! The layer, the extractors and the sign-in route as actix-web sees them. No rule lives here.

mod convert;

use std::{
    future::{Ready, ready},
    rc::Rc,
    task::{Context, Poll},
};

use actix_web::{
    FromRequest, Handler, HttpMessage, HttpRequest, HttpResponse,
    body::EitherBody,
    dev::{self, Service, ServiceRequest, ServiceResponse, Transform},
    web::{Data, Payload},
};
use axum_core::response::IntoResponse;
use futures_util::{TryStreamExt, future::LocalBoxFuture};
use http::Request;
use http_body::Frame;
use http_body_util::StreamBody;
use sentinel_core::{Error, Result};

use super::{SentinelLayer, SentinelService, SignInService, refusal, request};
use crate::{authentication::ServiceCaller, caller::Caller, sentinel::Sentinel};

/// The client of the innermost layer, so that the extractors need no `app_data`.
struct ClientOfLayer(Sentinel);

impl<S, B> Transform<S, ServiceRequest> for SentinelLayer
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>> + 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = S::Error;
    type Transform = SentinelService<Rc<S>>;
    type InitError = ();
    type Future = Ready<Result<Self::Transform, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(tower::Layer::layer(self, Rc::new(inner))))
    }
}

impl<S, B> Service<ServiceRequest> for SentinelService<Rc<S>>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>> + 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = S::Error;
    type Future = LocalBoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let Self { inner, layer } = self.clone();

        Box::pin(async move {
            if let Some(refusal) = refusal_of(&layer, request.request()).await {
                let refusal = convert::response(refusal).await;
                return Ok(request.into_response(refusal).map_into_right_body());
            }
            Ok(inner.call(request).await?.map_into_left_body())
        })
    }
}

async fn refusal_of(
    layer: &SentinelLayer,
    request: &HttpRequest,
) -> Option<axum_core::response::Response> {
    let mut head = match convert::head(request) {
        Ok(head) => head,
        Err(error) => return Some(error.into_response()),
    };

    let needs = layer.needs(convert::path_in_scope(request));
    if let Err(error) = layer.admit(needs, &mut head).await {
        return Some(refusal::respond(error, &head));
    }

    convert::keep_extensions(head, request);
    request
        .extensions_mut()
        .insert(ClientOfLayer(layer.sentinel.clone()));
    None
}

/// Takes the caller that [`Sentinel::layer`] verified, and without one verifies the headers.
///
/// actix turns every failure of an `Option<Caller>` into `None`, so **that must guard nothing**.
impl FromRequest for Caller {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut dev::Payload) -> Self::Future {
        let (sentinel, head) = (client_of(request), convert::head(request));
        Box::pin(async move { request::user(&sentinel?, &head?).await })
    }
}

/// Takes the service that [`Sentinel::layer`] verified, and without one verifies the machine token
/// in `Authorization`.
impl FromRequest for ServiceCaller {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut dev::Payload) -> Self::Future {
        let (sentinel, head) = (client_of(request), convert::head(request));
        Box::pin(async move { request::service(&sentinel?, &head?).await })
    }
}

fn client_of(request: &HttpRequest) -> Result<Sentinel> {
    let extensions = request.extensions();
    let in_data = || Some(request.app_data::<Data<Sentinel>>()?.get_ref());
    let of_layer = || Some(&extensions.get::<ClientOfLayer>()?.0);

    let sentinel = request.app_data().or_else(in_data).or_else(of_layer);
    sentinel.cloned().ok_or_else(|| {
        Error::config("wrap the app in `sentinel.layer()`, or put the `Sentinel` in `app_data`")
    })
}

/// Mount it with `web::to(sign_in)`. `client_address` finds the peer's `SocketAddr` in the
/// request's extensions.
impl Handler<(HttpRequest, Payload)> for SignInService {
    type Output = Result<HttpResponse>;
    type Future = LocalBoxFuture<'static, Self::Output>;

    fn call(&self, (request, body): (HttpRequest, Payload)) -> Self::Future {
        let service = self.clone();

        Box::pin(async move {
            let body = StreamBody::new(body.map_ok(Frame::data));
            let request = Request::from_parts(convert::head(&request)?, body);

            Ok(convert::response(service.respond(request).await).await)
        })
    }
}
