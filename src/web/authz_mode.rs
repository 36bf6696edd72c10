//! The policy of authz mode: when the authz cookie counts, and which workspace it must be for.

use http::{HeaderName, request::Parts};
use sentinel_core::{Credentials, Error, Identity, Result, Uuid};

use super::{
    cookies::{Cookies, refuse_cookie},
    headers::{has_header, only},
};
use crate::authentication::{Authentication, Refusal};

pub(super) static AUTHZ_TOKEN: HeaderName = HeaderName::from_static("x-authz-token");
static WORKSPACE_ID: HeaderName = HeaderName::from_static("x-workspace-id");

/// What a request offers in place of `X-Authz-Token`.
pub(super) struct AuthzSource<'a> {
    /// The authz cookie, unless a header comes before it.
    pub(super) cookie: Option<&'a [u8]>,
    /// `X-Workspace-Id`, even if it is empty.
    pub(super) workspace: Option<&'a [u8]>,
    /// `X-Workspace-Id`, if the authz token is a cookie and so must agree with it.
    required_workspace: Option<&'a [u8]>,
}

impl<'a> AuthzSource<'a> {
    pub(super) fn choose(
        request: &'a Parts,
        cookies: &Cookies,
        authentication: &Authentication,
    ) -> Result<Self> {
        // HTTP reads two values as one list, which is no UUID.
        let workspace = only(request, &WORKSPACE_ID).unwrap_or(Some(b","));
        let named_workspace = workspace.filter(|_| has_header(request, &WORKSPACE_ID));

        let headers_suffice = || {
            has_header(request, &AUTHZ_TOKEN)
                || (named_workspace.is_some() && authentication.auto_resolver.is_some())
        };
        let name = cookies.authz.as_deref().filter(|_| !headers_suffice());

        let cookie = match cookies.token(name, request) {
            Ok(cookie) => cookie,
            // Only an authenticator of the user's own could want it, and that refuses if it is missing.
            Err(_) if !authentication.is_authz_mode => None,
            Err(refusal) => return Err(refuse_cookie(refusal, request, &authentication.refusals)),
        };

        Ok(Self {
            cookie,
            workspace,
            required_workspace: named_workspace.filter(|_| cookie.is_some()),
        })
    }

    /// All tabs of a browser share a cookie, so it may be for the workspace of another tab.
    pub(super) fn require_named_workspace(
        &self,
        credentials: &Credentials,
        user: &Identity,
        authentication: &Authentication,
    ) -> Result<()> {
        // An authenticator of the user's own may use the authz token, and not set `is_authz`.
        let is_proxy_mode = user.token == credentials.bearer && !user.is_authz;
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
