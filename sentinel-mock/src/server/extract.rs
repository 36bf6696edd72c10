//! Reading a request. A handler lists these in the order that the real server checks them: the
//! service key, the user, the path and query, and the body.

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::{self, FromRequest, FromRequestParts, Request},
    http::{HeaderValue, header, request::Parts},
};
use sentinel_core::{Credentials, Error, Identity};
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;

use super::{
    App,
    reply::{Refusal, Reply},
};
use crate::engine::Service;

impl FromRequestParts<Arc<App>> for Service {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        let key = parts.headers.get("x-service-key").ok_or_else(|| {
            Error::service_key_refused("Missing service API key or unregistered origin")
        })?;
        let service = app
            .mock
            .engine()
            .services
            .iter()
            .find(|known| known.key == *key)
            .cloned();
        Ok(service
            .ok_or_else(|| Error::service_key_refused("Invalid or missing service API key"))?)
    }
}

/// A service that calls for a user.
pub(super) struct User(pub(super) Service, pub(super) Identity);

impl FromRequestParts<Arc<App>> for User {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        let service = Service::from_request_parts(parts, app).await?;
        let authorization = parts
            .headers
            .get(header::AUTHORIZATION)
            .map(HeaderValue::as_bytes);
        let token = Credentials::from_headers(authorization, None)?.bearer;
        let user = app
            .mock
            .engine()
            .tokens
            .authenticate(service.scope(), &token)?
            .clone();
        Ok(Self(service, user))
    }
}

pub(super) struct Path<T>(pub(super) T);

impl<T: DeserializeOwned + Send> FromRequestParts<Arc<App>> for Path<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        match extract::Path::from_request_parts(parts, app).await {
            Ok(path) => Ok(Self(path.0)),
            Err(error) => Err(Refusal::invalid(vec!["path".into()], error.body_text())),
        }
    }
}

pub(super) struct Query<T>(pub(super) T);

impl<T: DeserializeOwned> FromRequestParts<Arc<App>> for Query<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &Arc<App>) -> Reply<Self> {
        match extract::Query::try_from_uri(&parts.uri) {
            Ok(query) => Ok(Self(query.0)),
            Err(error) => Err(Refusal::invalid(vec!["query".into()], error.body_text())),
        }
    }
}

pub(super) struct Body<T>(pub(super) T);

impl<T: DeserializeOwned> FromRequest<Arc<App>> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, app: &Arc<App>) -> Reply<Self> {
        let bytes = (Bytes::from_request(request, app).await)
            .map_err(|error| Error::from_status(error.status().as_u16(), error.body_text()))?;
        let mut reader = serde_json::Deserializer::from_slice(&bytes);
        let body = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
            let fields = error.path().iter().map(|segment| match segment {
                Segment::Seq { index } => (*index).into(),
                field => field.to_string().into(),
            });
            let location = ["body".into()].into_iter().chain(fields).collect();
            Refusal::invalid(location, error.inner().to_string())
        })?;
        reader
            .end()
            .map_err(|error| Error::from_status(422, error.to_string()))?;
        Ok(Self(body))
    }
}
