//! From a request's head to who is behind it.
//!
//! Invariant: only [`judge`] makes a [`Verdict`]. A layer needs one to pass a request on, and an
//! extractor to give a caller. Each client verifies a request once, however many layers ask.

use std::sync::Arc;

use http::{Extensions, request::Parts};
use sentinel_core::{Error, Result};

use super::{
    cookies::Cookies,
    credentials::{self, Picked},
    location::Location,
    paths::Needs,
    rules::Rules,
};
use crate::{
    authentication::{Refusal, ServiceCaller},
    caller::Caller,
    sentinel::Sentinel,
    stack::Stack,
};

/// Who wants a verdict.
pub(super) enum Asker<'a> {
    /// Its rules say what the path needs.
    Layer(&'a Arc<Rules>, Location<'a>),
    #[cfg_attr(not(any(feature = "axum", feature = "actix-web")), expect(dead_code))]
    Extractor(Needs),
}

/// The approval of a request.
#[derive(Clone)]
#[must_use]
pub(super) struct Verdict {
    sentinel: Sentinel,
    /// The rules of the layer that asked, for the layers and extractors inside it.
    rules: Option<Arc<Rules>>,
    sender: Sender,
}

#[derive(Clone)]
enum Sender {
    Anonymous,
    User(Caller),
    Service(ServiceCaller),
}

/// The verdicts of the layers that a request has passed, outermost first.
#[derive(Clone, Default)]
struct Verdicts(Vec<Verdict>);

/// Says who is behind a request, or refuses it. A layer's role and actions are required too.
pub(super) async fn judge(
    sentinel: &Sentinel,
    asker: Asker<'_>,
    request: &Parts,
) -> Result<Verdict> {
    let (rules, (needs, doubt)) = match &asker {
        Asker::Layer(rules, location) => (Some(*rules), rules.paths.rule_on(location)),
        Asker::Extractor(needs) => (None, (*needs, None)),
    };

    let cookies = cookies_for(sentinel, rules, request);
    let sender = match needs {
        Needs::Nothing => Ok(Sender::Anonymous),
        Needs::UserIfAny => user_if_any(sentinel, request, cookies).await,
        Needs::User => user(sentinel, request, cookies).await.and_then(|user| {
            user.map(Sender::User)
                .ok_or_else(|| refuse_anonymous(sentinel))
        }),
        Needs::Service => service(sentinel, request).await.map(Sender::Service),
        Needs::AnotherPath => Err(Error::invalid_input("The path is ambiguous")),
    };
    if let (Err(_), Some(doubt)) = (&sender, doubt) {
        doubt.note(&sentinel.authentication().refusals);
    }
    let sender = sender?;

    match (rules, &sender) {
        (Some(rules), Sender::User(caller)) => rules.require_of_user(caller).await?,
        (Some(rules), Sender::Service(service)) => rules.require_of_service(service)?,
        _ => {}
    }

    Ok(Verdict {
        sentinel: sentinel.clone(),
        rules: rules.cloned(),
        sender,
    })
}

/// The user for an extractor.
#[cfg(any(feature = "axum", feature = "actix-web"))]
pub(super) async fn extract_user(sentinel: &Sentinel, request: &Parts) -> Result<Caller> {
    match judge(sentinel, Asker::Extractor(Needs::User), request)
        .await?
        .sender
    {
        Sender::User(caller) => Ok(caller),
        _ => Err(refuse_anonymous(sentinel)),
    }
}

/// The service for an extractor.
#[cfg(any(feature = "axum", feature = "actix-web"))]
pub(super) async fn extract_service(sentinel: &Sentinel, request: &Parts) -> Result<ServiceCaller> {
    match judge(sentinel, Asker::Extractor(Needs::Service), request)
        .await?
        .sender
    {
        Sender::Service(service) => Ok(service),
        _ => Err(refuse_anonymous(sentinel)),
    }
}

/// `None` if the request has no bearer token.
async fn user(sentinel: &Sentinel, request: &Parts, cookies: &Cookies) -> Result<Option<Caller>> {
    if let Some(caller) = known(sentinel, request, Verdict::user, |caller| &caller.stack) {
        return Ok(Some(caller));
    }

    let authentication = sentinel.authentication();
    let Some(picked) = credentials::pick(request, cookies, authentication)? else {
        return Ok(None);
    };

    let caller = sentinel.authenticate(&picked.credentials).await?;
    picked.require_named_workspace(caller.identity(), authentication)?;
    Ok(Some(caller))
}

/// A browser keeps sending a cookie that is refused, and its user must still reach the login page.
async fn user_if_any(sentinel: &Sentinel, request: &Parts, cookies: &Cookies) -> Result<Sender> {
    let may_be_anonymous = !credentials::has_token_in_headers(request, cookies);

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
        Some(Picked { credentials, .. }) => sentinel.service_caller(&credentials.bearer).await,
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

    Error::token_refused("Missing Bearer token")
}

/// The verdicts of the layers that the request has passed, innermost first.
pub(super) fn earlier(request: &Parts) -> impl Iterator<Item = &Verdict> {
    let verdicts = request.extensions.get::<Verdicts>();
    verdicts.into_iter().flat_map(|all| all.0.iter().rev())
}

/// The cookie settings of the innermost layer that has any. They do not count for another client.
fn cookies_for<'a>(
    sentinel: &Sentinel,
    rules: Option<&'a Arc<Rules>>,
    request: &'a Parts,
) -> &'a Cookies {
    let ours = earlier(request).filter(|verdict| sentinel.has_stack(verdict.sentinel.stack()));
    let all_rules = rules
        .into_iter()
        .chain(ours.flat_map(|verdict| &verdict.rules));

    let mut settings = all_rules.map(|rules| &rules.cookies);
    settings
        .find(|cookies| cookies.are_read())
        .unwrap_or(Cookies::NONE)
}

impl Verdict {
    pub(super) fn user(&self) -> Option<&Caller> {
        match &self.sender {
            Sender::User(caller) => Some(caller),
            _ => None,
        }
    }

    pub(super) fn service(&self) -> Option<&ServiceCaller> {
        match &self.sender {
            Sender::Service(service) => Some(service),
            _ => None,
        }
    }

    pub(super) fn rules(&self) -> Option<&Rules> {
        self.rules.as_deref()
    }

    #[cfg(feature = "actix-web")]
    pub(super) fn sentinel(&self) -> &Sentinel {
        &self.sentinel
    }

    /// The caller also goes in by itself, for the application's own code.
    pub(super) fn add_to(self, extensions: &mut Extensions) {
        match self.sender.clone() {
            Sender::Anonymous => {}
            Sender::User(caller) => drop(extensions.insert(caller)),
            Sender::Service(service) => drop(extensions.insert(service)),
        }

        extensions.get_or_insert_default::<Verdicts>().0.push(self);
    }
}
