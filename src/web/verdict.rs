//! From a request's head to who is behind it.
//!
//! Invariant: only [`judge`] makes a [`Verdict`]. A layer needs one to pass a request on, and an
//! extractor to give a caller. Each client verifies a request once, however many layers ask.

use std::{iter::successors, sync::Arc};

use http::{Extensions, request::Parts};
use sentinel_core::{
    __private::{DecisionMark, missing_token},
    Error, Result,
};

use super::{
    cookies::{CookieUse, Cookies},
    credentials,
    public::SeenPath,
    rules::{Needs, Rules},
};
use crate::{
    authentication::{Refusal, ServiceCaller},
    caller::Caller,
    sentinel::Sentinel,
    stack::Stack,
};

/// Who wants a verdict.
#[derive(Clone, Copy)]
pub(super) enum Asker<'a> {
    /// Its rules say what the path needs.
    Layer(&'a Arc<Rules>, SeenPath<'a>),
    #[cfg_attr(not(any(feature = "axum", feature = "actix-web")), expect(dead_code))]
    Extractor(&'a Sentinel, Needs),
}

/// The approval of a request.
#[derive(Clone)]
#[must_use]
pub(super) struct Verdict {
    /// The rules of the layer that asked, for the layers and extractors inside it.
    rules: Option<Arc<Rules>>,
    sender: Sender,
    /// Set if those rules name a cookie.
    pub(super) cookie_use: Option<CookieUse>,
    /// Once it is in a request's extensions: that of the next layer out.
    outer: Option<Box<Verdict>>,
}

#[derive(Clone)]
enum Sender {
    Anonymous,
    User(Caller),
    Service(ServiceCaller),
}

/// The cookies that count for a request, and where to note that they did.
#[derive(Clone, Copy)]
struct LayerCookies<'a> {
    settings: &'a Cookies,
    cookie_use: Option<&'a CookieUse>,
}

/// Says who is behind a request, or refuses it. A layer's role and actions are required too.
pub(super) async fn judge(asker: Asker<'_>, request: &Parts) -> Result<Verdict> {
    let (sentinel, rules, needs) = match asker {
        Asker::Layer(rules, path) if rules.public.contains(path) => {
            (&rules.sentinel, Some(rules), Needs::Nothing)
        }
        Asker::Layer(rules, _) => (&rules.sentinel, Some(rules), rules.needs),
        Asker::Extractor(sentinel, needs) => (sentinel, None, needs),
    };

    let with_cookies = rules.filter(|rules| rules.cookies.are_read());
    let cookie_use = with_cookies.map(|_| CookieUse::default());
    let cookies = match with_cookies {
        Some(rules) => LayerCookies {
            settings: &rules.cookies,
            cookie_use: cookie_use.as_ref(),
        },
        None => outer_cookies(sentinel, request),
    };

    // The rarer ones are boxed, so that the usual request has only a small future.
    let mut sender = match needs {
        Needs::Nothing => Ok(Sender::Anonymous),
        Needs::UserIfAny => Box::pin(user_if_any(sentinel, request, cookies)).await,
        Needs::User => user(sentinel, request, cookies).await.and_then(|user| {
            user.map(Sender::User)
                .ok_or_else(|| refuse_anonymous(sentinel))
        }),
        Needs::Service => Box::pin(service(sentinel, request))
            .await
            .map(Sender::Service),
    }?;

    if let Sender::User(caller) = &mut sender {
        // A request has one decision, whichever layers and clients it passes. Its first layer for
        // users starts that, so a mark from an earlier request never stays on the caller.
        let of_request = earlier(request).find_map(Verdict::decision).cloned();
        let decision = of_request.or_else(|| rules.map(|_| DecisionMark::default()));
        caller.set_decision(decision.as_ref());
    }

    match (rules, &sender) {
        (Some(rules), Sender::User(caller)) => rules.require_of_user(caller).await?,
        (Some(rules), Sender::Service(service)) => rules.require_of_service(service)?,
        _ => {}
    }

    Ok(Verdict {
        rules: rules.cloned(),
        sender,
        cookie_use,
        outer: None,
    })
}

/// The user for an extractor.
#[cfg(any(feature = "axum", feature = "actix-web"))]
pub(super) async fn extract_user(sentinel: &Sentinel, request: &Parts) -> Result<Caller> {
    let verdict = judge(Asker::Extractor(sentinel, Needs::User), request).await?;

    match verdict.sender {
        Sender::User(caller) => Ok(caller),
        _ => Err(refuse_anonymous(sentinel)),
    }
}

/// The service for an extractor.
#[cfg(any(feature = "axum", feature = "actix-web"))]
pub(super) async fn extract_service(sentinel: &Sentinel, request: &Parts) -> Result<ServiceCaller> {
    let verdict = judge(Asker::Extractor(sentinel, Needs::Service), request).await?;

    match verdict.sender {
        Sender::Service(service) => Ok(service),
        _ => Err(refuse_anonymous(sentinel)),
    }
}

/// `None` if the request has no bearer token.
async fn user(
    sentinel: &Sentinel,
    request: &Parts,
    cookies: LayerCookies<'_>,
) -> Result<Option<Caller>> {
    if let Some(caller) = known(sentinel, request, Verdict::user, |caller| &caller.stack) {
        return Ok(Some(caller));
    }

    let authentication = sentinel.authentication();
    let Some(picked) = credentials::pick(request, cookies.settings, authentication)? else {
        return Ok(None);
    };

    let caller = sentinel.authenticate(&picked.credentials).await?;
    picked.require_named_workspace(caller.identity(), authentication)?;

    if picked.has_cookie
        && let Some(cookie_use) = cookies.cookie_use
    {
        cookie_use.note();
    }
    Ok(Some(caller))
}

/// A browser keeps sending a cookie that is refused, and its user must still reach the login page.
async fn user_if_any(
    sentinel: &Sentinel,
    request: &Parts,
    cookies: LayerCookies<'_>,
) -> Result<Sender> {
    let may_be_anonymous = !credentials::has_token_in_headers(request, cookies.settings);

    match user(sentinel, request, cookies).await {
        Ok(Some(caller)) => Ok(Sender::User(caller)),
        Ok(None) if may_be_anonymous => Ok(Sender::Anonymous),
        Ok(None) => Err(refuse_anonymous(sentinel)),
        Err(refusal) if may_be_anonymous && refusal.response_status() < 500 => {
            Ok(Sender::Anonymous)
        }
        Err(error) => Err(error),
    }
}

async fn service(sentinel: &Sentinel, request: &Parts) -> Result<ServiceCaller> {
    if let Some(service) = known(sentinel, request, Verdict::service, |service| {
        &service.stack
    }) {
        return Ok(service);
    }

    // A machine token is never a cookie.
    match credentials::pick(request, Cookies::NONE, sentinel.authentication())? {
        Some(picked) => sentinel.service_caller(&picked.credentials.bearer).await,
        None => Err(refuse_anonymous(sentinel)),
    }
}

/// The caller that this client has verified already. Another client may have other settings, so its
/// word is not taken.
///
/// The application's own middleware may put a caller in, or take ours out to have the request
/// verified anew. So the earlier verdicts count only where another client's caller has displaced ours.
fn known<T: Clone + Send + Sync + 'static>(
    sentinel: &Sentinel,
    request: &Parts,
    of_verdict: fn(&Verdict) -> Option<&T>,
    stack_of: fn(&T) -> &Arc<Stack>,
) -> Option<T> {
    let latest = request.extensions.get::<T>()?;
    let mut all = [latest]
        .into_iter()
        .chain(earlier(request).filter_map(of_verdict));

    all.find(|caller| sentinel.has_stack(stack_of(caller)))
        .cloned()
}

fn refuse_anonymous(sentinel: &Sentinel) -> Error {
    let refusal = Refusal::routine("There is no bearer token to verify");
    let expected = "one Authorization header, unless the layer makes the path public";
    sentinel
        .authentication()
        .refusals
        .note(refusal, expected, None);

    missing_token()
}

/// The verdicts of the layers that the request has passed, innermost first.
fn earlier(request: &Parts) -> impl Iterator<Item = &Verdict> {
    let innermost = request.extensions.get::<Verdict>();
    successors(innermost, |verdict| verdict.outer.as_deref())
}

/// The rules of those layers.
pub(super) fn outer_rules(request: &Parts) -> impl Iterator<Item = &Arc<Rules>> {
    earlier(request).flat_map(|verdict| &verdict.rules)
}

/// Those of the innermost layer that has any. They do not count for another client.
fn outer_cookies<'a>(sentinel: &Sentinel, request: &'a Parts) -> LayerCookies<'a> {
    for verdict in earlier(request) {
        if let Some(rules) = &verdict.rules
            && rules.cookies.are_read()
            && sentinel.has_stack(rules.sentinel.stack())
        {
            return LayerCookies {
                settings: &rules.cookies,
                cookie_use: verdict.cookie_use.as_ref(),
            };
        }
    }

    LayerCookies {
        settings: Cookies::NONE,
        cookie_use: None,
    }
}

impl Verdict {
    pub(super) fn user(&self) -> Option<&Caller> {
        match &self.sender {
            Sender::User(caller) => Some(caller),
            _ => None,
        }
    }

    /// The mark of a user's request. A layer's verdict for a user always has one.
    pub(super) fn decision(&self) -> Option<&DecisionMark> {
        self.user()?.token().decision()
    }

    pub(super) fn service(&self) -> Option<&ServiceCaller> {
        match &self.sender {
            Sender::Service(service) => Some(service),
            _ => None,
        }
    }

    /// The caller also goes in by itself, for the application's own code.
    pub(super) fn add_to(mut self, extensions: &mut Extensions) {
        match self.sender.clone() {
            Sender::Anonymous => {}
            Sender::User(caller) => drop(extensions.insert(caller)),
            Sender::Service(service) => drop(extensions.insert(service)),
        }

        self.outer = extensions.remove().map(Box::new);
        extensions.insert(self);
    }
}
