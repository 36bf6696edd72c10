//! The layer as tower sees it.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll},
};

use axum::extract::{NestedPath, OriginalUri};
use axum_core::{BoxError, body::Body};
use bytes::Bytes;
use http::{HeaderValue, Request, Response, header::CACHE_CONTROL, request::Parts};
use sentinel_core::Error;
use tower::{Layer, Service};

use super::{
    decision::{ResponseSummary, Undecided},
    layer::SentinelLayer,
    public::SeenPath,
    refusal::RefusalForm,
    verdict::{Asker, judge},
};

/// A service behind a [`SentinelLayer`].
#[derive(Clone, Debug)]
pub struct SentinelService<S> {
    pub(super) inner: S,
    pub(super) layer: SentinelLayer,
}

impl<S> Layer<S> for SentinelLayer {
    type Service = SentinelService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        SentinelService {
            inner,
            layer: self.clone(),
        }
    }
}

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for SentinelService<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>> + Clone + Send + 'static,
    S::Future: Send,
    RequestBody: Send + 'static,
    ResponseBody: http_body::Body<Data = Bytes> + Send + 'static,
    ResponseBody::Error: Into<BoxError>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        // The service that was made ready must be the one that is called. A clone stays behind.
        let clone = self.inner.clone();
        let mut inner = mem::replace(&mut self.inner, clone);

        let rules = self.layer.rules.clone();
        let (mut parts, body) = request.into_parts();

        Box::pin(async move {
            let asker = Asker::Layer(&rules, seen_path(&parts));

            let verdict = match judge(asker, &parts).await {
                Ok(verdict) => verdict,
                Err(error) => return Ok(RefusalForm::of(&rules, &parts).respond(error)),
            };
            let undecided = Undecided::of(&verdict, &rules, &parts);
            let cookie_use = verdict.cookie_use.clone();
            verdict.add_to(&mut parts.extensions);

            let mut response = inner.call(Request::from_parts(parts, body)).await?;

            if let Some(undecided) = undecided
                && let Some(refusal) = undecided.refusal(summary_of(&response), || None)
            {
                return Ok(refusal);
            }

            if let Some(value) = cookie_use.and_then(|used| used.cache_control()) {
                let header = response.headers_mut().entry(CACHE_CONTROL);
                header.or_insert(HeaderValue::from_static(value));
            }
            Ok(response.map(Body::new))
        })
    }
}

/// Asks axum's router. Outside one, as in hyper, the request's own path is all there is.
fn seen_path(request: &Parts) -> SeenPath<'_> {
    let path = request.uri.path();
    let original = request.extensions.get::<OriginalUri>();
    let is_rewritten = original.is_some_and(|original| original.path() != path);

    // axum leaves a prefix such as `/v{n}` on the path, so the path alone does not show a nest.
    let is_nested = request.extensions.get::<NestedPath>().is_some();

    if is_rewritten || is_nested {
        return SeenPath::Changed;
    }
    SeenPath::AsSent(path)
}

fn summary_of<B>(response: &Response<B>) -> ResponseSummary<'_> {
    ResponseSummary {
        status: response.status().as_u16(),
        grpc_status: response.headers().get("grpc-status").map(AsRef::as_ref),
        has_error: response.extensions().get::<Error>().is_some(),
    }
}
