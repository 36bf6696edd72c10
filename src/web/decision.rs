//! `require_decision`: holding back a response that nothing has allowed.

use axum_core::response::Response;
use http::request::Parts;
use sentinel_core::{Error, validate::Quoted};

use super::{refusal, rules::Rules, verdict::Verdict};
use crate::caller::Decision;

/// A request whose response may leave only after a decision.
pub(super) struct Undecided {
    decision: Decision,
    /// A copy, since the handler gets the request itself.
    pub(super) request: Parts,
}

/// What a response says, in any framework.
pub(super) struct Outcome<'a> {
    pub(super) status: u16,
    pub(super) grpc_status: Option<&'a [u8]>,
    /// Whether it was made from one of our errors, as by an `on_refusal` that redirects.
    pub(super) has_error: bool,
}

impl Undecided {
    /// `None` unless the layer requires a decision, and the request is a user's.
    pub(super) fn of(verdict: &Verdict, rules: &Rules, request: &Parts) -> Option<Box<Self>> {
        let caller = verdict.user().filter(|_| rules.requires_decision)?;

        Some(Box::new(Self {
            decision: caller.decision.clone()?,
            request: request.clone(),
        }))
    }

    pub(super) fn may_leave(&self, outcome: Outcome<'_>) -> bool {
        // gRPC refuses with the HTTP status 200.
        let is_grpc_error = outcome.grpc_status.is_some_and(|code| code != b"0");

        self.decision.is_made() || outcome.status >= 400 || outcome.has_error || is_grpc_error
    }

    /// Without a `route` from the router, the path stands for it.
    pub(super) fn refuse(&self, route: Option<&str>, rules: &Rules) -> Response {
        let method = &self.request.method;
        let route = Quoted(route.unwrap_or(self.request.uri.path()));

        let error = Error::config(format!(
            "{method} {route:.200} answered a user whom nothing had allowed; call `require`, or \
             `skip_decision` if it needs no check"
        ));
        refusal::respond(error, rules, &self.request)
    }
}
