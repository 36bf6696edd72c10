//! Why callers are refused, for whoever runs the service.
//!
//! A wrong setting gives every caller a 401, which looks just like a bad token. So each kind of
//! refusal is logged with what was expected, what came, and the setting to look at.

use std::fmt::Display;

use sentinel_core::{__private::LogLimit, validate::Quoted};

const TARGET: &str = "sentinel_auth::refusal";

/// The `idp_…` settings choose between the two modes.
pub(crate) const MODE_SETTING: &str = "idp_jwks_url (set for authz mode, unset for proxy mode)";

/// A kind of refusal. It holds no text of the caller's, so there are few kinds.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Refusal {
    /// What the caller is told.
    pub(crate) reason: &'static str,
    /// `None` for a refusal that is part of a normal day, such as that of an expired token.
    pub(crate) setting: Option<&'static str>,
}

/// Logs each kind of refusal at most once a minute.
#[derive(Default)]
pub(crate) struct RefusalLog(LogLimit<Refusal>);

impl Refusal {
    #[cfg(feature = "verify")]
    pub(crate) fn routine(reason: &'static str) -> Self {
        Self {
            reason,
            setting: None,
        }
    }

    pub(crate) fn by_setting(reason: &'static str, setting: &'static str) -> Self {
        Self {
            reason,
            setting: Some(setting),
        }
    }
}

impl RefusalLog {
    /// `got` may come from a token that did not verify, so it is escaped and cut short.
    pub(crate) fn note(&self, refusal: Refusal, expected: impl Display, got: Option<&str>) {
        let Some(skipped) = self.0.admit(refusal) else {
            return;
        };

        let reason = refusal.reason;
        let got = match got {
            Some(text) => format!("{:.128}", Quoted(text)),
            None => "nothing".into(),
        };

        match refusal.setting {
            Some(setting) => tracing::warn!(
                target: TARGET, %expected, %got, %setting, skipped,
                "a caller was refused: {reason}"
            ),
            None => tracing::info!(
                target: TARGET, %expected, %got, skipped,
                "a caller was refused: {reason}"
            ),
        }
    }
}
