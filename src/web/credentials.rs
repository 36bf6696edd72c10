//! Which of a request's headers and cookies are its credentials.

use http::{HeaderName, HeaderValue, header::AUTHORIZATION, request::Parts};
use sentinel_core::{Credentials, Error, Identity, Result, Uuid};

use super::cookies::{Cookies, refuse_cookie};
use crate::authentication::{Authentication, Refusal};

static AUTHZ_TOKEN: HeaderName = HeaderName::from_static("x-authz-token");
static WORKSPACE_ID: HeaderName = HeaderName::from_static("x-workspace-id");

/// Credentials that are not yet verified.
pub(super) struct Picked<'a> {
    pub(super) credentials: Credentials,
    /// `X-Workspace-Id`, if the authz token is a cookie and so must agree with it.
    required_workspace: Option<&'a [u8]>,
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

    // HTTP reads two values as one list, which is no UUID.
    let workspace = only(request, &WORKSPACE_ID).unwrap_or(Some(b","));
    let authz_cookie = authz_cookie(request, cookies, authentication)?;

    let with_authz = |authz| Credentials::from_headers(authorization, authz).map_err(unreadable);
    let credentials = match (authz_cookie, only(request, &AUTHZ_TOKEN)) {
        (Some(cookie), _) => with_authz(Some(cookie))?,
        (None, Ok(header)) => with_authz(header)?,
        (None, Err(error)) => with_authz(None)?.with_bad_authz(&error),
    };

    let must_agree = authz_cookie.is_some() && has_header(request, &WORKSPACE_ID);
    Ok(Some(Picked {
        credentials: credentials.with_workspace_header(workspace),
        required_workspace: workspace.filter(|_| must_agree),
        has_cookie: !is_in_header || authz_cookie.is_some(),
    }))
}

/// The authz cookie, unless a header comes before it.
fn authz_cookie<'a>(
    request: &'a Parts,
    cookies: &Cookies,
    authentication: &Authentication,
) -> Result<Option<&'a [u8]>> {
    let headers_suffice = || {
        has_header(request, &AUTHZ_TOKEN)
            || (has_header(request, &WORKSPACE_ID) && authentication.auto_resolver.is_some())
    };
    let name = cookies.authz.as_deref().filter(|_| !headers_suffice());

    match cookies.token(name, request) {
        Ok(cookie) => Ok(cookie),
        // Only an authenticator of the user's own could want it, and that refuses if it is missing.
        Err(_) if !authentication.is_authz_mode => Ok(None),
        Err(refusal) => Err(refuse_cookie(refusal, request, &authentication.refusals)),
    }
}

impl Picked<'_> {
    /// All tabs of a browser share a cookie, so it may be for the workspace of another tab.
    pub(super) fn require_named_workspace(
        &self,
        user: &Identity,
        authentication: &Authentication,
    ) -> Result<()> {
        // An authenticator of the user's own may use the authz token, and not set `is_authz`.
        let is_proxy_mode = user.token == self.credentials.bearer && !user.is_authz;
        let Some(named) = self.required_workspace.filter(|_| !is_proxy_mode) else {
            return Ok(());
        };

        let named = String::from_utf8_lossy(named.trim_ascii());
        if Uuid::try_parse(&named).map(Into::into) == Ok(user.workspace_id) {
            return Ok(());
        }

        let refusal = Refusal::routine("The cookie is not for the workspace of X-Workspace-Id");
        let log = &authentication.refusals;
        log.note(refusal, user.workspace_id, Some(&named));
        Err(Error::token_refused(refusal.reason))
    }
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

fn has_header(request: &Parts, name: &HeaderName) -> bool {
    let mut values = request.headers.get_all(name).iter();
    values.any(|value| is_filled(value.as_bytes()))
}

fn is_filled(value: &[u8]) -> bool {
    !value.trim_ascii().is_empty()
}

/// With two values, a proxy in front might have judged the request by the other.
fn only<'a>(request: &'a Parts, name: &HeaderName) -> Result<Option<&'a [u8]>> {
    let mut values = request.headers.get_all(name).iter();
    let first = values.next();

    if values.next().is_some() {
        return Err(Error::token_refused(format!("More than one {name} header")));
    }
    Ok(first.map(HeaderValue::as_bytes))
}
