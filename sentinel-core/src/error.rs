//! The one error type of every backend.

use std::{sync::Arc, time::Duration};

/// A result whose error is the SDK's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

type Source = Arc<dyn std::error::Error + Send + Sync>;

/// Why a call has no answer. It never stands for "allowed" or "denied", and holds no credential.
///
/// For a failure of the server or the network, `Display` gives only the kind and the operation, so
/// the text may reach a user. The cause, which can name the server's address or repeat a proxy's
/// page, is in `source()`, [`detail`](Self::detail) and `Debug`. For your log, `{error:#}` adds it.
///
/// Match a variant with `{ .. }`, and build one with its constructor.
///
/// ```
/// # use sentinel_core as sentinel_auth;
/// use sentinel_auth::Error;
///
/// let error = Error::from_status(404, "Resource not found");
/// assert!(matches!(error, Error::NotFound { .. }));
/// assert_eq!((error.status_code(), error.detail()), (Some(404), "Resource not found"));
///
/// let error = Error::timeout("no reply from 10.0.0.7");
/// assert_eq!(format!("{error}"), "timed out");
/// assert_eq!(format!("{error:#}"), "timed out: no reply from 10.0.0.7");
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument breaks one of the server's rules.
    #[non_exhaustive]
    InvalidInput {
        /// 400 or 422 if the server refused it, and `None` if no request was sent.
        status: Option<u16>,
        /// The value and the rule.
        detail: String,
    },

    /// The user's token is missing, invalid, expired or revoked (401).
    #[non_exhaustive]
    TokenRefused {
        /// The reason.
        detail: String,
        /// Whether the request had no bearer token at all.
        is_missing: bool,
    },

    /// The service key is wrong (401). This is the deployment's fault and not the user's.
    #[non_exhaustive]
    ServiceKeyRefused {
        /// The server's reason.
        detail: String,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
    },

    /// The credentials are good, but not for this scope, workspace or action (403).
    #[non_exhaustive]
    Forbidden {
        /// The reason.
        detail: String,
        /// True if it is the service that may not, as with a key for another scope. That is the
        /// deployment's fault and not the user's.
        is_about_service: bool,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
    },

    /// No such resource, share or group (404).
    #[non_exhaustive]
    NotFound {
        /// What is missing.
        detail: String,
    },

    /// Too many requests (429).
    #[non_exhaustive]
    RateLimited {
        /// How long the server asked us to wait.
        retry_after: Option<Duration>,
        /// The server's reason.
        detail: String,
        /// The `detail`, for a reporter that follows the chain of causes.
        source: Source,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
    },

    /// No whole reply came in time. A write may still be applied.
    #[non_exhaustive]
    Timeout {
        /// The limit that ran out.
        detail: String,
        /// The `detail`, for a reporter that follows the chain of causes.
        source: Source,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
        /// What [the method of this name](Error::may_have_been_applied) says.
        may_have_been_applied: bool,
    },

    /// The connection failed or broke. A write may still be applied, if it was sent.
    #[non_exhaustive]
    Transport {
        /// What could not be done.
        detail: String,
        /// The underlying failure.
        source: Source,
        /// False if no connection was made, or if a write was given up before its own request.
        may_have_been_sent: bool,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
    },

    /// The server, or a proxy in front of it, failed (5xx).
    #[non_exhaustive]
    Server {
        /// The HTTP status.
        status: u16,
        /// The start of the reply.
        detail: String,
        /// The `detail`, for a reporter that follows the chain of causes.
        source: Source,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
        /// What [the method of this name](Error::may_have_been_applied) says.
        may_have_been_applied: bool,
    },

    /// A refusal that is not part of Sentinel's API: a redirect, an unknown route, a gateway's
    /// page.
    #[non_exhaustive]
    UnexpectedStatus {
        /// The HTTP status.
        status: u16,
        /// The redirect's target, or the start of the reply.
        detail: String,
        /// The `detail`, for a reporter that follows the chain of causes.
        source: Source,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
        /// What [the method of this name](Error::may_have_been_applied) says.
        may_have_been_applied: bool,
    },

    /// A reply claimed success, but does not answer the request.
    #[non_exhaustive]
    MalformedReply {
        /// What is wrong with it.
        detail: String,
        /// The `detail`, for a reporter that follows the chain of causes.
        source: Source,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
        /// What [the method of this name](Error::may_have_been_applied) says.
        may_have_been_applied: bool,
    },

    /// A setting is missing or bad.
    #[non_exhaustive]
    Config {
        /// The setting and the rule.
        detail: String,
        /// The failure of a request that showed the setting to be wrong, if one did.
        source: Option<Source>,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
        /// What [the method of this name](Error::may_have_been_applied) says.
        may_have_been_applied: bool,
    },

    /// The backend was closed.
    Closed,

    /// The request was not sent, since the server could not have answered it in time, or since an
    /// earlier write to the same resource had not ended.
    #[non_exhaustive]
    Overloaded {
        /// The limit that would have run out.
        detail: String,
        /// The `detail`, for a reporter that follows the chain of causes.
        source: Source,
        /// The [operation](Error::operation) that failed.
        operation: Option<&'static str>,
    },

    /// The id is already registered otherwise, a later write has overtaken this one, or the email
    /// address of a sign-in belongs to another account (409).
    #[non_exhaustive]
    Conflict {
        /// The server's reason.
        detail: String,
    },

    /// The backend does not implement the method, or the server is too old to have its route.
    #[non_exhaustive]
    Unsupported {
        /// Which method.
        detail: String,
    },
}

/// The field `operation` of an error that has one, by shared or by mutable reference.
macro_rules! operation_field {
    ($error:expr) => {
        match $error {
            Error::ServiceKeyRefused { operation, .. }
            | Error::Forbidden {
                is_about_service: true,
                operation,
                ..
            }
            | Error::RateLimited { operation, .. }
            | Error::Timeout { operation, .. }
            | Error::Transport { operation, .. }
            | Error::Server { operation, .. }
            | Error::UnexpectedStatus { operation, .. }
            | Error::MalformedReply { operation, .. }
            | Error::Config { operation, .. }
            | Error::Overloaded { operation, .. } => Some(operation),
            _ => None,
        }
    };
}

/// Likewise, the field that says whether a write may have been applied. The rest are refusals.
macro_rules! applied_field {
    ($error:expr) => {
        match $error {
            Error::Transport {
                may_have_been_sent, ..
            } => Some(may_have_been_sent),
            Error::Timeout {
                may_have_been_applied,
                ..
            }
            | Error::Server {
                may_have_been_applied,
                ..
            }
            | Error::UnexpectedStatus {
                may_have_been_applied,
                ..
            }
            | Error::MalformedReply {
                may_have_been_applied,
                ..
            }
            | Error::Config {
                may_have_been_applied,
                ..
            } => Some(may_have_been_applied),
            Error::InvalidInput { .. }
            | Error::TokenRefused { .. }
            | Error::ServiceKeyRefused { .. }
            | Error::Forbidden { .. }
            | Error::NotFound { .. }
            | Error::Conflict { .. }
            | Error::RateLimited { .. }
            | Error::Overloaded { .. }
            | Error::Unsupported { .. }
            | Error::Closed => None,
        }
    };
}

/// The same error, which names its operation in the log if it is no verdict of the server's.
pub fn in_operation(mut error: Error, name: &'static str) -> Error {
    if let Some(operation) = operation_field!(&mut error) {
        *operation = Some(name);
    }
    error
}

/// The same error, for a write that it kept from being tried.
pub fn never_tried(error: Error) -> Error {
    with_applied(error, false)
}

/// The same error, for a write of which an earlier attempt may have got through.
pub fn tried_before(error: Error) -> Error {
    with_applied(error, true)
}

fn with_applied(mut error: Error, may_have_been_applied: bool) -> Error {
    if let Some(field) = applied_field!(&mut error) {
        *field = may_have_been_applied;
    }
    error
}

/// The [`Error::TokenRefused`] of a request that has no bearer token.
pub fn missing_token() -> Error {
    Error::TokenRefused {
        detail: "Missing Bearer token".into(),
        is_missing: true,
    }
}

fn text_source(text: &str) -> Source {
    Box::<dyn std::error::Error + Send + Sync>::from(text).into()
}

impl Error {
    /// The error for Sentinel's reply with this status and `detail`.
    ///
    /// The server uses 401 and 403 both for the user's faults and for the service's, and only its
    /// words tell them apart. A 401 is about the service if `detail` mentions "service", and a 403
    /// if it mentions "service key". Nothing reads the words after this.
    pub fn from_status(status: u16, detail: impl Into<String>) -> Self {
        let detail = detail.into();
        let mentions = |words| detail.to_lowercase().contains(words);

        match status {
            400 | 422 => Self::InvalidInput {
                status: Some(status),
                detail,
            },
            401 if mentions("service") => Self::service_key_refused(detail),
            401 => Self::token_refused(detail),
            403 if mentions("service key") => Self::service_forbidden(detail),
            403 => Self::forbidden(detail),
            404 => Self::NotFound { detail },
            429 => Self::rate_limited(None, detail),
            500..=599 => Self::Server {
                status,
                source: text_source(&detail),
                detail,
                operation: None,
                may_have_been_applied: true,
            },
            _ => Self::unexpected_status(status, detail),
        }
    }

    /// An [`Error::InvalidInput`] that was found before any request.
    pub fn invalid_input(detail: impl Into<String>) -> Self {
        Self::InvalidInput {
            status: None,
            detail: detail.into(),
        }
    }

    /// An [`Error::TokenRefused`].
    pub fn token_refused(detail: impl Into<String>) -> Self {
        Self::TokenRefused {
            detail: detail.into(),
            is_missing: false,
        }
    }

    /// An [`Error::ServiceKeyRefused`].
    pub fn service_key_refused(detail: impl Into<String>) -> Self {
        Self::ServiceKeyRefused {
            detail: detail.into(),
            operation: None,
        }
    }

    /// An [`Error::Forbidden`] that is about the user.
    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::Forbidden {
            detail: detail.into(),
            is_about_service: false,
            operation: None,
        }
    }

    /// An [`Error::Forbidden`] that is about the service.
    pub fn service_forbidden(detail: impl Into<String>) -> Self {
        Self::Forbidden {
            detail: detail.into(),
            is_about_service: true,
            operation: None,
        }
    }

    /// An [`Error::NotFound`].
    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::NotFound {
            detail: detail.into(),
        }
    }

    /// An [`Error::RateLimited`].
    pub fn rate_limited(retry_after: Option<Duration>, detail: impl Into<String>) -> Self {
        let detail = detail.into();

        Self::RateLimited {
            retry_after,
            source: text_source(&detail),
            detail,
            operation: None,
        }
    }

    /// An [`Error::Timeout`].
    pub fn timeout(detail: impl Into<String>) -> Self {
        let detail = detail.into();

        Self::Timeout {
            source: text_source(&detail),
            detail,
            operation: None,
            may_have_been_applied: true,
        }
    }

    /// An [`Error::Transport`]. The source is any error, or text.
    pub fn transport(
        detail: impl Into<String>,
        source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self::Transport {
            detail: detail.into(),
            source: source.into().into(),
            may_have_been_sent: true,
            operation: None,
        }
    }

    /// An [`Error::Transport`] for a request that never left, since no connection was made.
    pub fn unreachable(
        detail: impl Into<String>,
        source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        never_tried(Self::transport(detail, source))
    }

    /// An [`Error::Overloaded`].
    pub fn overloaded(detail: impl Into<String>) -> Self {
        let detail = detail.into();

        Self::Overloaded {
            source: text_source(&detail),
            detail,
            operation: None,
        }
    }

    /// An [`Error::Conflict`].
    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::Conflict {
            detail: detail.into(),
        }
    }

    /// An [`Error::Unsupported`] for the method with this name.
    pub fn unsupported(method: &str) -> Self {
        Self::Unsupported {
            detail: format!("this backend does not implement `{method}`"),
        }
    }

    /// An [`Error::Unsupported`] for a method whose route the server does not have.
    #[doc(hidden)]
    pub fn missing_route(method: &str) -> Self {
        Self::Unsupported {
            detail: format!(
                "this server has no route for `{method}`: it is too old, or a proxy in front of it \
                 does not pass that route on"
            ),
        }
    }

    /// An [`Error::UnexpectedStatus`].
    pub fn unexpected_status(status: u16, detail: impl Into<String>) -> Self {
        let detail = detail.into();

        Self::UnexpectedStatus {
            status,
            source: text_source(&detail),
            detail,
            operation: None,
            // A gateway's 4xx is a refusal too. A redirect may follow a write that was done.
            may_have_been_applied: !(400..500).contains(&status),
        }
    }

    /// An [`Error::MalformedReply`].
    pub fn malformed_reply(detail: impl Into<String>) -> Self {
        let detail = detail.into();

        Self::MalformedReply {
            source: text_source(&detail),
            detail,
            operation: None,
            may_have_been_applied: true,
        }
    }

    /// An [`Error::Config`].
    pub fn config(detail: impl Into<String>) -> Self {
        Self::Config {
            detail: detail.into(),
            source: None,
            operation: None,
            may_have_been_applied: true,
        }
    }

    /// An [`Error::Config`] for a setting that this failure shows to be wrong.
    #[doc(hidden)]
    pub fn blame_setting(self, detail: impl Into<String>) -> Self {
        Self::Config {
            detail: detail.into(),
            source: Some(Arc::new(self)),
            operation: None,
            may_have_been_applied: true,
        }
    }

    /// A word for the kind of error, for your own error format or a metric. It is the variant's
    /// name in snake case, and never changes.
    ///
    /// ```
    /// # use sentinel_core as sentinel_auth;
    /// let error = sentinel_auth::Error::token_refused("The token has expired");
    /// assert_eq!(error.code(), "token_refused");
    /// ```
    pub fn code(&self) -> &'static str {
        match self {
            Self::InvalidInput { .. } => "invalid_input",
            Self::TokenRefused { .. } => "token_refused",
            Self::ServiceKeyRefused { .. } => "service_key_refused",
            Self::Forbidden { .. } => "forbidden",
            Self::NotFound { .. } => "not_found",
            Self::RateLimited { .. } => "rate_limited",
            Self::Timeout { .. } => "timeout",
            Self::Transport { .. } => "transport",
            Self::Server { .. } => "server",
            Self::UnexpectedStatus { .. } => "unexpected_status",
            Self::MalformedReply { .. } => "malformed_reply",
            Self::Config { .. } => "config",
            Self::Overloaded { .. } => "overloaded",
            Self::Conflict { .. } => "conflict",
            Self::Unsupported { .. } => "unsupported",
            Self::Closed => "closed",
        }
    }

    /// The HTTP status that Sentinel gives this refusal, or `None` if the failure is not a refusal.
    ///
    /// It does not prove that a request was sent: a token that fails verification here is 401 too.
    /// For the status to answer your own caller with, use
    /// [`response_status`](Self::response_status).
    pub fn status_code(&self) -> Option<u16> {
        match self {
            Self::InvalidInput { status, .. } => *status,
            Self::TokenRefused { .. } | Self::ServiceKeyRefused { .. } => Some(401),
            Self::Forbidden { .. } => Some(403),
            Self::NotFound { .. } => Some(404),
            Self::Conflict { .. } => Some(409),
            Self::RateLimited { .. } => Some(429),
            Self::Server { status, .. } | Self::UnexpectedStatus { status, .. } => Some(*status),
            Self::Timeout { .. }
            | Self::Transport { .. }
            | Self::MalformedReply { .. }
            | Self::Config { .. }
            | Self::Overloaded { .. }
            | Self::Unsupported { .. }
            | Self::Closed => None,
        }
    }

    /// The server's `detail`, or the SDK's own account where the server gave none.
    pub fn detail(&self) -> &str {
        match self {
            Self::InvalidInput { detail, .. }
            | Self::TokenRefused { detail, .. }
            | Self::ServiceKeyRefused { detail, .. }
            | Self::Forbidden { detail, .. }
            | Self::NotFound { detail }
            | Self::RateLimited { detail, .. }
            | Self::Timeout { detail, .. }
            | Self::Transport { detail, .. }
            | Self::Server { detail, .. }
            | Self::UnexpectedStatus { detail, .. }
            | Self::MalformedReply { detail, .. }
            | Self::Config { detail, .. }
            | Self::Overloaded { detail, .. }
            | Self::Conflict { detail }
            | Self::Unsupported { detail } => detail,
            Self::Closed => "the Sentinel client is closed",
        }
    }

    /// The operation that failed, such as `"share"`, for your log. It is `None` if that is not known,
    /// and for a refusal that is about the user or the input.
    pub fn operation(&self) -> Option<&'static str> {
        *operation_field!(self)?
    }

    /// How long a rate-limiting server asked us to wait.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::RateLimited { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    /// Whether a write that failed with this error may have been applied, or may yet be.
    ///
    /// It is false only if the write was refused or never sent. A backend that retries must
    /// therefore report the attempt whose outcome it does not know, and not a later refusal.
    #[must_use]
    pub fn may_have_been_applied(&self) -> bool {
        applied_field!(self).is_some_and(|field| *field)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_detail_tells_a_refused_key_from_a_refused_token() {
        let key = Error::from_status(401, "Invalid or missing service API key");
        assert!(matches!(key, Error::ServiceKeyRefused { .. }));
        let token = Error::from_status(401, "Token has been revoked");
        assert!(matches!(token, Error::TokenRefused { .. }));
    }

    #[test]
    fn the_words_of_an_applications_own_denial_do_not_change_its_status() {
        let words = "Only admins may rotate the service key";

        assert_eq!(Error::forbidden(words).response_status(), 403);
        assert_eq!(Error::from_status(403, words).response_status(), 502);
    }

    #[test]
    fn every_status_and_detail_is_kept() {
        for status in 300..600 {
            let error = Error::from_status(status, "why");
            assert_eq!((error.status_code(), error.detail()), (Some(status), "why"));
        }
    }

    #[test]
    fn a_clone_keeps_its_source() {
        let error = Error::transport("cannot connect", "refused").clone();
        assert_eq!(
            std::error::Error::source(&error).unwrap().to_string(),
            "refused"
        );
    }
}
