//! Why one attempt failed.

use std::time::{Duration, SystemTime};

use sentinel_core::Error;

/// Longer than any sensible setting or `Retry-After`, and safe to add to any instant.
pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub(crate) struct Failure {
    pub(crate) error: Error,
    /// Whether another attempt might fare better.
    pub(crate) is_transient: bool,
    pub(crate) retry_after: Option<Duration>,
}

impl Failure {
    pub(crate) fn transient(error: Error) -> Self {
        Self {
            retry_after: error.retry_after(),
            is_transient: true,
            error,
        }
    }

    /// Whether the server did the work, and its answer was no.
    pub(crate) fn is_verdict(&self) -> bool {
        matches!(
            self.error,
            Error::InvalidInput { .. } | Error::Forbidden { .. } | Error::NotFound { .. }
        )
    }

    pub(crate) fn is_rate_limit(&self) -> bool {
        matches!(self.error, Error::RateLimited { .. })
    }
}

/// Whether the server did the work.
pub(crate) fn is_answer<T>(outcome: &Result<T, Failure>) -> bool {
    outcome.as_ref().err().is_none_or(Failure::is_verdict)
}

/// An error is final unless something says otherwise.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            error,
            is_transient: false,
            retry_after: None,
        }
    }
}

/// Reads `Retry-After`, as seconds or as a date. A wait of more than a day counts as a day.
pub(super) fn parse_retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let wait = match value.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = httpdate::parse_http_date(value).ok()?;
            date.duration_since(now).unwrap_or_default()
        }
    };

    Some(wait.min(DAY))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn retry_after_is_seconds_or_a_date_and_nonsense_is_ignored() {
        let now = httpdate::parse_http_date("Mon, 21 Dec 2026 12:00:00 GMT").unwrap();
        for (value, expected) in [
            ("7", Some(7 * SECOND)),
            ("Mon, 21 Dec 2026 12:00:30 GMT", Some(30 * SECOND)),
            ("Mon, 21 Dec 2026 11:00:00 GMT", Some(Duration::ZERO)),
            ("18446744073709551615", Some(DAY)),
            ("99999999999999999999999", None),
            ("-5", None),
            ("NaN", None),
            ("", None),
        ] {
            assert_eq!(parse_retry_after(value, now), expected, "{value}");
        }
    }
}
