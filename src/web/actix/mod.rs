//! The layer, the extractors and the sign-in route as actix-web sees them. No rule lives here.

mod convert;

use std::{
    future::{Ready, ready},
    rc::Rc,
    task::{Context, Poll},
};

use actix_web::{
    FromRequest, Handler, HttpRequest, HttpResponse,
    body::EitherBody,
    dev::{self, Service, ServiceRequest, ServiceResponse, Transform},
    http::header::{CACHE_CONTROL, HeaderValue},
    web::{Data, Payload},
};
use axum_core::response::{IntoResponse, Response};
use futures_util::{TryStreamExt, future::LocalBoxFuture};
use http::{Request, request::Parts};
use http_body::Frame;
use http_body_util::StreamBody;
use sentinel_core::{Error, Result};

use super::{
    SentinelLayer, SentinelService, SignInService,
    decision::{ResponseSummary, Undecided},
    public::SeenPath,
    refusal::RefusalForm,
    verdict::{Asker, extract_service, extract_user, judge, outer_rules},
};
use crate::{authentication::ServiceCaller, caller::Caller, sentinel::Sentinel};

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
        let rules = layer.rules;

        Box::pin(async move {
            let head = match convert::head(request.request()) {
                Ok(head) => head,
                Err(error) => return Ok(refuse(request, error.into_response()).await),
            };
            let asker = Asker::Layer(&rules, seen_path(&request));

            let verdict = match judge(asker, &head).await {
                Ok(verdict) => verdict,
                Err(error) => {
                    let refusal = RefusalForm::of(&rules, &head).respond(error);
                    return Ok(refuse(request, refusal).await);
                }
            };
            let undecided = Undecided::of(&verdict, &rules, &head);
            let cookie_use = verdict.cookie_use.clone();
            convert::keep(verdict, head, request.request());

            let mut response = inner.call(request).await?;

            let route = || response.request().match_pattern();
            if let Some(undecided) = undecided
                && let Some(refusal) = undecided.refusal(summary_of(response.response()), route)
            {
                let refusal = convert::response(refusal).await;
                return Ok(response.into_response(refusal).map_into_right_body());
            }

            if let Some(value) = cookie_use.and_then(|used| used.cache_control())
                && !response.headers().contains_key(CACHE_CONTROL)
            {
                let value = HeaderValue::from_static(value);
                response.headers_mut().insert(CACHE_CONTROL, value);
            }
            Ok(response.map_into_left_body())
        })
    }
}

fn seen_path(request: &ServiceRequest) -> SeenPath<'_> {
    let routing = request.match_info();

    // Each scope and resource around the layer has taken its part off what is left to route.
    let is_nested = routing.unprocessed() != routing.as_str();
    let is_rewritten = routing.get_ref().uri().path() != request.path();

    if is_rewritten || is_nested {
        return SeenPath::Changed;
    }
    SeenPath::AsSent(request.path())
}

fn summary_of<B>(response: &HttpResponse<B>) -> ResponseSummary<'_> {
    ResponseSummary {
        status: response.status().as_u16(),
        grpc_status: response.headers().get("grpc-status").map(AsRef::as_ref),
        has_error: response.extensions().contains::<Error>(),
    }
}

async fn refuse<B>(request: ServiceRequest, response: Response) -> ServiceResponse<EitherBody<B>> {
    let response = convert::response(response).await;
    request.into_response(response).map_into_right_body()
}

/// Takes the caller that [`Sentinel::layer`] verified, and without one verifies the headers.
///
/// actix turns every failure of an `Option<Caller>` into `None`, so **that must guard nothing**.
impl FromRequest for Caller {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut dev::Payload) -> Self::Future {
        let found = client_and_head(request);

        Box::pin(async move {
            let (sentinel, head) = found?;
            extract_user(&sentinel, &head).await
        })
    }
}

/// Takes the service that [`Sentinel::service_layer`] verified, and without one verifies the machine
/// token in `Authorization`.
impl FromRequest for ServiceCaller {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut dev::Payload) -> Self::Future {
        let found = client_and_head(request);

        Box::pin(async move {
            let (sentinel, head) = found?;
            extract_service(&sentinel, &head).await
        })
    }
}

/// With no client in `app_data`, it is that of the innermost layer.
fn client_and_head(request: &HttpRequest) -> Result<(Sentinel, Parts)> {
    let head = convert::head(request)?;
    let in_data = || Some(request.app_data::<Data<Sentinel>>()?.get_ref());
    let of_layer = || outer_rules(&head).next().map(|rules| &rules.sentinel);

    match request.app_data().or_else(in_data).or_else(of_layer) {
        Some(sentinel) => Ok((sentinel.clone(), head)),
        None => Err(Error::config(
            "wrap the app in `sentinel.layer()`, or put the `Sentinel` in `app_data`",
        )),
    }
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
