//! What a caller presents in a request.

use crate::{Error, Result, Token, Uuid, WorkspaceId, error::missing_token};

/// What a caller presented, not yet verified. Use it with a framework that is not built on tower.
///
/// ```
/// # use sentinel_core as sentinel_auth;
/// let authorization = b"Bearer eyJhbGciOi.eyJzdWIi.c2ln";
///
/// let credentials = sentinel_auth::Credentials::from_headers(Some(authorization), None)?;
/// assert!(credentials.authz.is_none());
/// # Ok::<(), sentinel_core::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials {
    /// From `Authorization`: an access token, or in authz mode the identity provider's token.
    pub bearer: Token,
    /// From `X-Authz-Token`, which only authz mode reads.
    pub authz: Option<Token>,
    /// Why `X-Authz-Token` could not be read. Only the authenticator knows whether that matters.
    authz_problem: Option<String>,
    workspace: WorkspaceHeader,
}

/// What `X-Workspace-Id` said. It matters only with the setting `auto_resolve`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum WorkspaceHeader {
    Missing,
    Malformed,
    Names(WorkspaceId),
}

impl Credentials {
    /// Credentials from their tokens.
    pub fn new(bearer: Token, authz: Option<Token>) -> Self {
        Self {
            bearer,
            authz,
            authz_problem: None,
            workspace: WorkspaceHeader::Missing,
        }
    }

    /// Reads the values of the headers `Authorization` and `X-Authz-Token`.
    ///
    /// An empty `X-Authz-Token` counts as missing. A malformed one is refused later, and only in
    /// authz mode.
    ///
    /// # Errors
    ///
    /// [`Error::TokenRefused`] if there is no bearer token, or it cannot be a [`Token`].
    pub fn from_headers(authorization: Option<&[u8]>, authz_token: Option<&[u8]>) -> Result<Self> {
        let Some(bearer) = authorization.and_then(without_scheme) else {
            return Err(missing_token());
        };

        // Only the verifier knows whether the bearer token is Sentinel's or a provider's.
        let bearer = header_token(bearer, Token::from_provider)?;

        let Some(authz) = authz_token.filter(|value| !value.trim_ascii().is_empty()) else {
            return Ok(Self::new(bearer, None));
        };
        Ok(match header_token(authz, Token::new) {
            Ok(authz) => Self::new(bearer, Some(authz)),
            Err(error) => Self::new(bearer, None).with_bad_authz(&error),
        })
    }

    /// Adds the value of the header `X-Workspace-Id`, which only the setting `auto_resolve` reads.
    #[must_use]
    pub fn with_workspace_header(mut self, value: Option<&[u8]>) -> Self {
        let value = value.unwrap_or_default().trim_ascii();

        self.workspace = match Uuid::try_parse_ascii(value) {
            Ok(id) => WorkspaceHeader::Names(id.into()),
            Err(_) if value.is_empty() => WorkspaceHeader::Missing,
            Err(_) => WorkspaceHeader::Malformed,
        };
        self
    }

    /// The workspace to get an authz token for. `None` if `X-Authz-Token` came, since that wins.
    #[doc(hidden)]
    pub fn workspace_to_resolve(&self) -> Result<Option<WorkspaceId>> {
        if self.authz.is_some() || self.authz_problem.is_some() {
            return Ok(None);
        }

        match self.workspace {
            WorkspaceHeader::Names(workspace) => Ok(Some(workspace)),
            WorkspaceHeader::Malformed => {
                Err(Error::invalid_input("X-Workspace-Id must be one UUID"))
            }
            WorkspaceHeader::Missing => Err(Error::token_refused(
                "Missing X-Authz-Token or X-Workspace-Id",
            )),
        }
    }

    /// Notes that `X-Authz-Token` came, and could not be read.
    #[doc(hidden)]
    #[must_use]
    pub fn with_bad_authz(mut self, error: &Error) -> Self {
        self.authz = None;
        self.authz_problem = Some(error.detail().into());
        self
    }

    /// The authz token, as authz mode reads it: a missing or malformed one is refused.
    #[doc(hidden)]
    pub fn require_authz(&self) -> Result<&Token> {
        let problem = self.authz_problem.as_deref();
        let refusal = || Error::token_refused(problem.unwrap_or("Missing X-Authz-Token"));

        self.authz.as_ref().ok_or_else(refusal)
    }
}

/// What follows `Bearer `, in any letter case.
fn without_scheme(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = authorization.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then_some(token)
}

fn header_token(value: &[u8], wrap: fn(String) -> Result<Token>) -> Result<Token> {
    let Ok(text) = str::from_utf8(value.trim_ascii()) else {
        return Err(Error::token_refused("the token must be printable ASCII"));
    };

    wrap(text.to_owned()).map_err(|error| Error::token_refused(error.detail()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_is_read_in_any_case() {
        for header in ["Bearer abc", "bearer abc", "BEARER   abc "] {
            let credentials = Credentials::from_headers(Some(header.as_bytes()), None).unwrap();
            assert_eq!(credentials.bearer.expose(), "abc");
        }
    }

    #[test]
    fn anything_but_a_bearer_token_is_refused() {
        for header in [
            &b""[..],
            b"abc",
            b"Basic dXNlcg==",
            b"Bearer",
            b"Bearer ",
            b"Bearer \xff",
        ] {
            let error = Credentials::from_headers(Some(header), None).unwrap_err();
            assert!(matches!(error, Error::TokenRefused { .. }), "{error}");
        }
    }
}
