//! A tower layer that lets only verified users through.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use axum_core::{BoxError, body::Body, response::IntoResponse};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response, header::CONTENT_TYPE};
use sentinel_core::Error;
use tower::{Layer, Service};

use super::{headers, public_paths::PublicPaths};
use crate::sentinel::Sentinel;

/// Closes a service to all but verified users. It works for axum, tonic and hyper alike.
///
/// It verifies each request once, and puts the [`Caller`](crate::Caller) in the request's
/// extensions. It answers a refusal itself: with JSON, or with a gRPC status for a gRPC request.
///
/// **No HTTP method is exempt.** A browser sends no credentials with a CORS preflight, so put the
/// CORS layer outside this one.
#[derive(Clone, Debug)]
#[must_use]
pub struct SentinelLayer {
    sentinel: Sentinel,
    public: Arc<PublicPaths>,
}

/// A service behind a [`SentinelLayer`].
#[derive(Clone, Debug)]
pub struct SentinelService<S> {
    inner: S,
    layer: SentinelLayer,
}

impl Sentinel {
    /// A layer behind which every path needs a verified user, unless it is made public.
    pub fn layer(&self) -> SentinelLayer {
        SentinelLayer {
            sentinel: self.clone(),
            public: Arc::default(),
        }
    }
}

impl SentinelLayer {
    /// Opens this path alone, letter for letter, with any query. `/health` does not open
    /// `/health/`.
    ///
    /// It is the path as the layer sees it, so without the prefix that axum's `nest` takes off.
    pub fn public(mut self, path: &str) -> Self {
        Arc::make_mut(&mut self.public).add(path);
        self
    }

    /// Opens this path and all below it, by whole segments. `/docs` does not open `/docsify`.
    ///
    /// A path that could be read as leaving the tree, such as `/docs/../admin`, stays closed.
    pub fn public_tree(mut self, root: &str) -> Self {
        Arc::make_mut(&mut self.public).add_tree(root);
        self
    }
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

    fn call(&mut self, mut request: Request<RequestBody>) -> Self::Future {
        // The service that was made ready must be the one that is called. A clone stays behind.
        let clone = self.inner.clone();
        let mut inner = mem::replace(&mut self.inner, clone);

        let is_public = self.layer.public.contains(request.uri().path());
        let sentinel = self.layer.sentinel.clone();

        Box::pin(async move {
            if !is_public {
                let credentials = headers::credentials(request.headers());
                let caller = async { sentinel.authenticate(&credentials?).await };

                match caller.await {
                    Ok(caller) => request.extensions_mut().insert(caller),
                    Err(error) => return Ok(refusal(error, request.headers())),
                };
            }

            let response = inner.call(request).await?;
            Ok(response.map(Body::new))
        })
    }
}

fn refusal(error: Error, request: &HeaderMap) -> Response<Body> {
    let mut response = error.into_response();

    let content_type = request.get(CONTENT_TYPE);
    let is_grpc = |value: &&HeaderValue| value.as_bytes().starts_with(b"application/grpc");
    let Some(content_type) = content_type.filter(is_grpc) else {
        return response;
    };

    // The HTTP status stays a refusal, for any proxy that judges by it.
    let (code, message) = match response.status().as_u16() {
        401 => ("16", "The credentials were refused"),
        403 => ("7", "The credentials are not for this service"),
        _ => ("14", "Authorization is unavailable"),
    };
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, content_type.clone());
    headers.insert("grpc-status", HeaderValue::from_static(code));
    headers.insert("grpc-message", HeaderValue::from_static(message));

    response.map(|_| Body::empty())
}
