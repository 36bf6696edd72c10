//! Reading a request. A handler lists these in the order that the real server checks them: the
//! service key, the user, the path and query, and the body.

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::{self, FromRequest, FromRequestParts, Request, State},
    http::request::Parts,
};
use sentinel_core::{Error, Identity};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_path_to_error::Segment;

use super::{
    app::App,
    credentials::{service_of, user_of},
    reply::{Refusal, Reply},
};
use crate::engine::Service;

pub(super) type AppState = State<Arc<App>>;

impl FromRequestParts<Arc<App>> for Service {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        Ok(service_of(&app.mock.engine(), parts)?.clone())
    }
}

/// A service that calls for a user.
pub(super) struct User(pub(super) Service, pub(super) Identity);

impl FromRequestParts<Arc<App>> for User {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        let service = Service::from_request_parts(parts, app).await?;
        Ok(Self(service, user_of(&app.mock.engine(), parts)?))
    }
}

/// A user of the `/workspaces` routes. They need no valid service key.
pub(super) struct Member(pub(super) Identity);

impl FromRequestParts<Arc<App>> for Member {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        Ok(Self(user_of(&app.mock.engine(), parts)?))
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
        let (parts, body) = request.into_parts();
        let bytes = Bytes::from_request(Request::from_parts(parts.clone(), body), app).await;
        let bytes = bytes
            .map_err(|error| Error::from_status(error.status().as_u16(), error.body_text()))?;

        let mut reader = serde_json::Deserializer::from_slice(&bytes);
        let body = serde_path_to_error::deserialize(&mut reader).map_err(invalid_field)?;

        reader
            .end()
            .map_err(|error| Error::from_status(422, error.to_string()))?;

        if let Some(limits) = &app.real_limits {
            limits.admit(&app.mock.engine(), &parts)?;
        }
        Ok(Self(body))
    }
}

fn invalid_field(error: serde_path_to_error::Error<serde_json::Error>) -> Refusal {
    let mut location = vec![Value::from("body")];
    for segment in error.path() {
        location.push(match segment {
            Segment::Seq { index } => Value::from(*index),
            field => Value::from(field.to_string()),
        });
    }

    Refusal::invalid(location, error.inner().to_string())
}
