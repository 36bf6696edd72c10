//! Extractors for axum. The router's state is a [`Sentinel`], or gives one through `FromRef`.

use std::sync::Arc;

use axum_core::extract::{FromRef, FromRequestParts, OptionalFromRequestParts};
use http::request::Parts;
use sentinel_core::{Error, Result, Token};

use super::{
    rules::Needs,
    verdict::{Asker, extract_service, extract_user, judge},
};
use crate::{authentication::ServiceCaller, caller::Caller, sentinel::Sentinel};

/// Lets the router's state be an `Arc` of yours. The orphan rule keeps you from writing this.
impl<T> FromRef<Arc<T>> for Sentinel
where
    Self: FromRef<T>,
{
    fn from_ref(state: &Arc<T>) -> Self {
        <Self as FromRef<T>>::from_ref(state)
    }
}

/// Extracts the bare token to send on to Sentinel: the access token, or the authz token.
///
/// It is verified as a [`Caller`] is, since some of the server's routes would accept any token. It
/// needs the feature `axum`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BearerToken(pub Token);

impl<S: Send + Sync> FromRequestParts<S> for BearerToken
where
    Sentinel: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let caller = extract_user(&Sentinel::from_ref(state), parts).await?;
        Ok(Self(caller.token().clone()))
    }
}

/// Takes the caller that [`Sentinel::layer`] verified, and without one verifies the headers.
impl<S: Send + Sync> FromRequestParts<S> for Caller
where
    Sentinel: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        extract_user(&Sentinel::from_ref(state), parts).await
    }
}

/// `Option<Caller>` is `None` with no credentials, or with a cookie that is refused. Bad headers are
/// still refused.
impl<S: Send + Sync> OptionalFromRequestParts<S> for Caller
where
    Sentinel: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Option<Self>> {
        let sentinel = Sentinel::from_ref(state);
        let verdict = judge(Asker::Extractor(&sentinel, Needs::UserIfAny), parts).await?;
        Ok(verdict.user().cloned())
    }
}

/// Takes the service that [`Sentinel::service_layer`] verified, and without one verifies the machine
/// token in `Authorization`.
impl<S: Send + Sync> FromRequestParts<S> for ServiceCaller
where
    Sentinel: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        extract_service(&Sentinel::from_ref(state), parts).await
    }
}
