//! Extractors for axum. The router's state is a [`Sentinel`], or gives one through `FromRef`.

use axum_core::extract::{FromRef, FromRequestParts};
use http::{HeaderValue, request::Parts};
use sentinel_core::{Credentials, Error, Result, Token};

use crate::{Caller, Sentinel};

/// Extracts the bare token to send on to Sentinel: the access token, or the authz token.
///
/// It is verified as a [`Caller`] is, since some of the server's routes would accept any token.
#[derive(Clone, Debug)]
pub struct BearerToken(pub Token);

impl<S: Send + Sync> FromRequestParts<S> for BearerToken
where
    Sentinel: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        Ok(Self(
            Caller::from_request_parts(parts, state)
                .await?
                .token()
                .clone(),
        ))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Caller
where
    Sentinel: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let credentials = Credentials::from_headers(
            only(parts, "authorization")?,
            only(parts, "x-authz-token")?,
        )?;
        Sentinel::from_ref(state).authenticate(&credentials).await
    }
}

/// With two values, a proxy in front might have judged the request by the other.
fn only<'a>(parts: &'a Parts, header: &'static str) -> Result<Option<&'a [u8]>> {
    let mut values = parts
        .headers
        .get_all(header)
        .iter()
        .map(HeaderValue::as_bytes);
    match (values.next(), values.next()) {
        (value, None) => Ok(value),
        _ => Err(Error::token_refused(format!(
            "More than one {header} header"
        ))),
    }
}
