//! Holding back a response to a user that no check has decided.

use axum::extract::MatchedPath;
use axum_core::response::Response;
use http::{Method, Uri, request::Parts};
use sentinel_core::{
    __private::{DecisionMark, Progress},
    Error,
    validate::Quoted,
};

use super::{refusal::RefusalForm, rules::Rules, verdict::Verdict};

/// A request whose response may leave only after a decision. The handler gets the request itself,
/// so this keeps what a refusal needs of it, all of which is cheap to clone.
pub(super) struct Undecided {
    decision: DecisionMark,
    method: Method,
    uri: Uri,
    /// Set in axum. actix names the route only with the response.
    route: Option<MatchedPath>,
    form: RefusalForm,
}

/// What a response says, in any framework.
pub(super) struct ResponseSummary<'a> {
    pub(super) status: u16,
    pub(super) grpc_status: Option<&'a [u8]>,
    /// Whether it was made from one of our errors, as by an `on_refusal` that redirects.
    pub(super) has_error: bool,
}

impl Undecided {
    /// `None` on a public path, and for a service.
    pub(super) fn of(verdict: &Verdict, rules: &Rules, request: &Parts) -> Option<Self> {
        Some(Self {
            decision: verdict.decision()?.clone(),
            method: request.method.clone(),
            uri: request.uri.clone(),
            route: request.extensions.get().cloned(),
            form: RefusalForm::of(rules, request),
        })
    }

    /// What to send in place of a response that must not leave.
    ///
    /// Without a route from either router, the path stands for it in the log.
    pub(super) fn refusal(
        &self,
        response: ResponseSummary<'_>,
        actix_route: impl FnOnce() -> Option<String>,
    ) -> Option<Response> {
        // gRPC refuses with the HTTP status 200.
        let is_grpc = matches!(self.form, RefusalForm::Grpc(_));
        let is_grpc_error = is_grpc && response.grpc_status.is_some_and(|code| code != b"0");
        if response.status >= 400 || response.has_error || is_grpc_error {
            return None;
        }

        let objection = match self.decision.progress() {
            Progress::Decided => return None,
            Progress::TokenRefused => {
                let error = Error::token_refused("The token was refused");
                return Some(self.form.respond(error));
            }
            Progress::Denied => {
                "a check had said no; call `require` in place of `can`, or `skip_decision` if the \
                 handler does act on the denial"
            }
            Progress::Failed => "its check had failed; pass that error on, as with `?`",
            Progress::Unchecked => {
                "no check was made; call `require` before the handler returns, or `skip_decision` \
                 if it needs no check"
            }
        };

        let method = &self.method;
        let axum_route = self.route.as_ref().map(|route| route.as_str().to_owned());
        let route = axum_route.or_else(actix_route);
        let route = Quoted(route.as_deref().unwrap_or(self.uri.path()));

        Some(self.form.respond(Error::config(format!(
            "{method} {route:.200} answered a user though {objection}"
        ))))
    }
}
