//! Which of a request's headers and cookies are its credentials.

use http::{HeaderValue, header::AUTHORIZATION, request::Parts};
use sentinel_core::{Credentials, Error, Result};

use super::{
    authz_mode::{AUTHZ_TOKEN, AuthzSource},
    cookies::{Cookies, refuse_cookie},
    headers::{has_header, is_filled, only},
};
use crate::authentication::{Authentication, Refusal};

/// Credentials that are not yet verified.
pub(super) struct Picked<'a> {
    pub(super) credentials: Credentials,
    pub(super) authz_source: AuthzSource<'a>,
    /// Whether either token came from a cookie.
    pub(super) has_cookie: bool,
}

/// Takes each credential from the first place that has it. `None` if there is no bearer token.
///
/// | Credential | First | Then | Last |
/// | --- | --- | --- | --- |
/// | The bearer token | `Authorization: Bearer` | | `cookie` |
/// | The authz token | `X-Authz-Token` | `X-Workspace-Id`, with `auto_resolve` | `authz_cookie` |
///
/// What comes later is not read, so it can neither overrule nor spoil what comes first. An authz
/// cookie for another workspace than `X-Workspace-Id` names is refused once it has been verified.
pub(super) fn pick<'a>(
    request: &'a Parts,
    cookies: &Cookies,
    authentication: &Authentication,
) -> Result<Option<Picked<'a>>> {
    let log = &authentication.refusals;
    let unreadable = |error: Error| {
        let refusal = Refusal::routine("The bearer token cannot be read");
        log.note(refusal, "one bearer token", Some(error.detail()));
        error
    };

    let from_cookie;
    let is_in_header = has_bearer_header(request, cookies);
    let authorization = if is_in_header {
        only(request, &AUTHORIZATION).map_err(unreadable)?
    } else {
        let cookie = cookies.token(cookies.bearer.as_deref(), request);
        let Some(token) = cookie.map_err(|refusal| refuse_cookie(refusal, request, log))? else {
            return Ok(None);
        };
        from_cookie = [b"Bearer ", token].concat();
        Some(&from_cookie[..])
    };

    let authz_source = AuthzSource::choose(request, cookies, authentication)?;

    let with_authz = |authz| Credentials::from_headers(authorization, authz).map_err(unreadable);
    let credentials = match (authz_source.cookie, only(request, &AUTHZ_TOKEN)) {
        (Some(cookie), _) => with_authz(Some(cookie))?,
        (None, Ok(header)) => with_authz(header)?,
        (None, Err(error)) => with_authz(None)?.with_bad_authz(&error),
    };

    Ok(Some(Picked {
        credentials: credentials.with_workspace_header(authz_source.workspace),
        has_cookie: !is_in_header || authz_source.cookie.is_some(),
        authz_source,
    }))
}

/// Whether the request's author sent a token on purpose. A browser sends a cookie by itself.
pub(super) fn has_token_in_headers(request: &Parts, cookies: &Cookies) -> bool {
    has_bearer_header(request, cookies) || has_header(request, &AUTHZ_TOKEN)
}

/// Where a cookie can stand in, a gateway's `Authorization: Basic` or an empty header is no token.
fn has_bearer_header(request: &Parts, cookies: &Cookies) -> bool {
    // One that is malformed is still meant as a token, and must not give way to the cookie.
    let is_bearer = |value: &HeaderValue| {
        let parts = value
            .as_bytes()
            .trim_ascii()
            .split_at_checked("Bearer".len());
        parts.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"Bearer") && is_filled(token)
        })
    };

    let mut values = request.headers.get_all(AUTHORIZATION).iter();
    values.any(|value| cookies.bearer.is_none() || is_bearer(value))
}
