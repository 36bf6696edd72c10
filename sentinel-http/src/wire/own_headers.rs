//! The headers that the application adds to each attempt.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use reqwest::header::{HeaderMap, HeaderName};
use sentinel_core::{
    __private::{LogLimit, never_tried},
    Error, Result,
};

const RESERVED: [&str; 21] = [
    // Ours, whether or not this request has them.
    "accept",
    "accept-encoding",
    "authorization",
    "connection",
    "content-type",
    "user-agent",
    "x-forwarded-for",
    "x-service-key",
    // The server takes these for credentials.
    "cookie",
    "origin",
    "x-authz-token",
    // These change where a request goes, or how it is read.
    "content-encoding",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The function of `request_headers`.
pub type AddHeaders = dyn Fn(&mut HeaderMap) + Send + Sync;

pub(crate) struct OwnHeaders {
    add: Arc<AddHeaders>,
    warnings: LogLimit<()>,
}

impl OwnHeaders {
    pub(crate) fn new(add: Arc<AddHeaders>) -> Self {
        Self {
            add,
            warnings: LogLimit::default(),
        }
    }

    /// The function is given a map of its own, so that it can neither read nor change ours.
    pub(super) fn add_to(&self, headers: &mut HeaderMap) -> Result<()> {
        let mut own = HeaderMap::new();
        catch_unwind(AssertUnwindSafe(|| (self.add)(&mut own)))
            .map_err(|_| never_tried(Error::config("the function of request_headers panicked")))?;

        for (name, value) in &own {
            if is_reserved(name) {
                self.warn_of(name);
            } else if headers.try_append(name, value.clone()).is_err() {
                return Err(never_tried(Error::config(
                    "request_headers adds too many headers",
                )));
            }
        }
        Ok(())
    }

    fn warn_of(&self, name: &HeaderName) {
        if self.warnings.admit(()).is_some() {
            tracing::warn!(header = %name, "request_headers may not set this header; it is left out");
        }
    }
}

/// Some gateways take an underscore for a hyphen.
fn is_reserved(name: &HeaderName) -> bool {
    RESERVED.contains(&name.as_str().replace('_', "-").as_str())
}
