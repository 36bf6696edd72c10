//! What a service may tell its own caller about an [`Error`], in any framework.

use std::{error::Error as _, fmt, time::Duration};

use crate::Error;

/// What was waiting when a call was refused takes about this long to be served or refused too.
const OVERLOAD_WAIT: Duration = Duration::from_secs(5);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InvalidInput { .. } => write!(f, "invalid input"),
            Self::TokenRefused { .. } => write!(f, "the user's token was refused"),
            Self::ServiceKeyRefused { .. } => write!(f, "the service key was refused"),
            Self::Forbidden { .. } => write!(f, "forbidden"),
            Self::NotFound { .. } => write!(f, "not found"),
            Self::Conflict { .. } => write!(f, "conflict"),
            Self::Unsupported { .. } => write!(f, "unsupported"),
            Self::RateLimited { .. } => write!(f, "rate limited"),
            Self::Timeout { .. } => write!(f, "timed out"),
            Self::Transport { .. } => write!(f, "transport failure"),
            Self::Server { status, .. } => write!(f, "server fault (status {status})"),
            Self::UnexpectedStatus { status, .. } => write!(f, "unexpected status {status}"),
            Self::MalformedReply { .. } => write!(f, "malformed reply"),
            Self::Overloaded { .. } => write!(f, "Sentinel is overloaded"),
            Self::Config { detail, .. } => write!(f, "bad configuration: {detail}"),
            Self::Closed => return f.write_str(self.detail()),
        }?;

        match self {
            Self::Config { source, .. } => match source {
                Some(cause) if f.alternate() => write!(f, ": {cause:#}"),
                _ => Ok(()),
            },
            // Only a failure of the server or the network has a source.
            _ if self.source().is_some() => self.describe_failure(f),
            _ => write!(f, ": {}", self.detail()),
        }
    }
}

impl Error {
    /// The detail can name the server's address or repeat a proxy's page, so only `{:#}` shows it.
    fn describe_failure(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(operation) = self.operation() {
            write!(f, " in `{operation}`")?;
        }
        if f.alternate() {
            write!(f, ": {}", self.detail())?;
        }
        if let Some(wait) = self.retry_after() {
            write!(f, " (retry after {wait:?})")?;
        }
        Ok(())
    }
}

/// # For your own caller
impl Error {
    /// The status that **your** service should answer its caller with.
    ///
    /// It is below 500 only for the caller's own fault. A refused service key is 502, never the
    /// caller's 401.
    pub fn response_status(&self) -> u16 {
        match self {
            Self::InvalidInput { .. } => 400,
            Self::TokenRefused { .. } => 401,
            Self::Forbidden {
                is_about_service: true,
                ..
            } => 502,
            Self::Forbidden { .. } => 403,
            Self::NotFound { .. } => 404,
            Self::Conflict { .. } => 409,
            Self::Config { .. } | Self::Unsupported { .. } => 500,
            Self::ServiceKeyRefused { .. }
            | Self::Server { .. }
            | Self::UnexpectedStatus { .. }
            | Self::MalformedReply { .. } => 502,
            Self::RateLimited { .. }
            | Self::Timeout { .. }
            | Self::Transport { .. }
            | Self::Overloaded { .. }
            | Self::Closed => 503,
        }
    }

    /// What your caller may read: the [`detail`](Self::detail), or a fixed sentence where the
    /// [`response_status`](Self::response_status) is 500 or more.
    ///
    /// ```
    /// # use sentinel_core as sentinel_auth;
    /// let error = sentinel_auth::Error::timeout("no reply from 10.0.0.7");
    /// assert_eq!(error.public_detail(), "Authorization is unavailable");
    /// ```
    pub fn public_detail(&self) -> &str {
        match self.response_status() {
            ..500 => self.detail(),
            _ => "Authorization is unavailable",
        }
    }

    /// The headers that go with that status, in lower case: `www-authenticate` for a 401, and
    /// `retry-after` if the server asked for a wait or is overloaded. The challenge has
    /// `error="invalid_token"`, unless no bearer token was sent.
    pub fn response_headers(&self) -> Vec<(&'static str, String)> {
        let mut headers = Vec::new();

        if let Self::TokenRefused { is_missing, .. } = self {
            // RFC 6750, section 3.1: a request with no token at all gets no error code.
            let challenge = match is_missing {
                true => "Bearer",
                false => r#"Bearer error="invalid_token""#,
            };
            headers.push(("www-authenticate", challenge.into()));
        }
        let is_overloaded = matches!(self, Self::Overloaded { .. });
        if let Some(wait) = self
            .retry_after()
            .or(is_overloaded.then_some(OVERLOAD_WAIT))
        {
            // Rounded up, or a caller who obeys would come back too early.
            let seconds = wait.as_nanos().div_ceil(1_000_000_000).max(1);
            headers.push(("retry-after", seconds.to_string()));
        }
        headers
    }

    /// The gRPC code that your service should answer with, as gRPC numbers them.
    ///
    /// Clients retry `UNAVAILABLE`, so it stands only for what may pass by itself. A wrong setting
    /// is `INTERNAL`.
    pub fn grpc_code(&self) -> i32 {
        const INVALID_ARGUMENT: i32 = 3;
        const NOT_FOUND: i32 = 5;
        const ALREADY_EXISTS: i32 = 6;
        const PERMISSION_DENIED: i32 = 7;
        const INTERNAL: i32 = 13;
        const UNAVAILABLE: i32 = 14;
        const UNAUTHENTICATED: i32 = 16;

        match self {
            Self::InvalidInput { .. } => INVALID_ARGUMENT,
            Self::TokenRefused { .. } => UNAUTHENTICATED,
            Self::Forbidden {
                is_about_service: false,
                ..
            } => PERMISSION_DENIED,
            Self::NotFound { .. } => NOT_FOUND,
            Self::Conflict { .. } => ALREADY_EXISTS,
            Self::Forbidden { .. }
            | Self::ServiceKeyRefused { .. }
            | Self::Config { .. }
            | Self::Unsupported { .. }
            | Self::UnexpectedStatus { .. }
            | Self::MalformedReply { .. } => INTERNAL,
            Self::RateLimited { .. }
            | Self::Timeout { .. }
            | Self::Transport { .. }
            | Self::Server { .. }
            | Self::Overloaded { .. }
            | Self::Closed => UNAVAILABLE,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_has_its_code_and_shows_its_detail_only_below_500() {
        let why = "why";

        for (error, code, is_shown) in [
            (Error::invalid_input(why), 3, true),
            (Error::not_found(why), 5, true),
            (Error::conflict(why), 6, true),
            (Error::forbidden(why), 7, true),
            (Error::token_refused(why), 16, true),
            (Error::service_forbidden(why), 13, false),
            (Error::service_key_refused(why), 13, false),
            (Error::config(why), 13, false),
            (Error::unsupported(why), 13, false),
            (Error::unexpected_status(404, why), 13, false),
            (Error::malformed_reply(why), 13, false),
            (Error::rate_limited(None, why), 14, false),
            (Error::timeout(why), 14, false),
            (Error::transport(why, why), 14, false),
            (Error::from_status(500, why), 14, false),
            (Error::overloaded(why), 14, false),
            (Error::Closed, 14, false),
        ] {
            let shown = if is_shown {
                why
            } else {
                "Authorization is unavailable"
            };
            assert_eq!(
                (error.grpc_code(), error.public_detail()),
                (code, shown),
                "{error}"
            );
        }
    }

    #[test]
    fn a_failure_shows_its_kind_and_operation_and_keeps_its_cause_for_the_log() {
        let cause = "10.0.0.7";
        let wait = Some(Duration::from_secs(60));

        for (error, shown) in [
            (Error::timeout(cause), "timed out in `can`"),
            (Error::transport(cause, cause), "transport failure in `can`"),
            (
                Error::from_status(500, cause),
                "server fault (status 500) in `can`",
            ),
            (
                Error::from_status(302, cause),
                "unexpected status 302 in `can`",
            ),
            (Error::malformed_reply(cause), "malformed reply in `can`"),
            (Error::overloaded(cause), "Sentinel is overloaded in `can`"),
            (
                Error::rate_limited(wait, cause),
                "rate limited in `can` (retry after 60s)",
            ),
        ] {
            let error = crate::error::in_operation(error, "can");
            assert_eq!(error.to_string(), shown);
            assert_eq!(error.source().unwrap().to_string(), cause);
            assert_eq!(error.detail(), cause);

            let blamed = error.clone().blame_setting("url is wrong");
            assert_eq!(blamed.to_string(), "bad configuration: url is wrong");

            for error in [error, blamed] {
                assert!(format!("{error:#}").contains(cause), "{error:#}");
                assert!(format!("{error:?}").contains(cause), "{error:?}");
            }
        }

        assert_eq!(Error::forbidden("why").to_string(), "forbidden: why");
    }

    #[test]
    fn a_wait_is_rounded_up_and_only_a_401_has_a_challenge() {
        for (millis, seconds) in [(0, "1"), (1001, "2"), (60_000, "60")] {
            let error = Error::rate_limited(Some(Duration::from_millis(millis)), "");
            assert_eq!(error.response_headers(), [("retry-after", seconds.into())]);
        }

        let wait = [("retry-after", "5".into())];
        assert_eq!(Error::overloaded("").response_headers(), wait);

        let bare = [("www-authenticate", "Bearer".into())];
        assert_eq!(crate::error::missing_token().response_headers(), bare);

        let challenge = [("www-authenticate", r#"Bearer error="invalid_token""#.into())];
        assert_eq!(Error::token_refused("").response_headers(), challenge);
        assert_eq!(Error::service_key_refused("").response_headers(), []);
    }
}
