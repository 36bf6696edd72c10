//! One request, before it is sent.

mod base_url;
pub(crate) mod cost;
mod redact;
mod requester;
mod route;

use std::{net::IpAddr, sync::atomic::AtomicU32};

use reqwest::{
    Url,
    header::{
        ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue,
        USER_AGENT,
    },
};
use sentinel_core::{Secret, SignIn, Token};
use serde::Serialize;

pub use base_url::validate_base_url;
pub(crate) use base_url::{BaseUrl, is_exposed, is_loopback, parse_url};
use cost::Cost;
pub(crate) use redact::Redactor;
pub use requester::Purpose;
pub(crate) use requester::Requester;
pub(crate) use route::Route;

const JSON: HeaderValue = HeaderValue::from_static("application/json");
const KEY_SET: HeaderValue = HeaderValue::from_static("application/json, application/jwk-set+json");
const SERVICE_KEY: HeaderName = HeaderName::from_static("x-service-key");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const MAX_USER_AGENT_LEN: usize = 512;

/// The service key is no part of it, since that is chosen as the request leaves.
pub(crate) struct Request {
    pub(crate) route: Route,
    pub(crate) url: Url,
    pub(crate) cost: Cost,
    /// Whether it is tried again after a timeout.
    pub(crate) retries_timeouts: bool,
    /// How many attempts have been made.
    pub(crate) sent: AtomicU32,
    token: Option<Token>,
    sign_in: Option<Box<SignIn>>,
    body: Option<Vec<u8>>,
}

/// What the server counts a request against, for its rate limits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct RateBucket(pub(crate) Route, pub(crate) Requester);

impl Request {
    /// A request with no credentials.
    pub(crate) fn new(route: Route, url: Url) -> Self {
        Self {
            route,
            url,
            cost: Cost::SHORT,
            // A write that timed out is probably still on the server, and a second could overtake
            // it.
            retries_timeouts: !route.is_write(),
            sent: 0.into(),
            token: None,
            sign_in: None,
            body: None,
        }
    }

    pub(crate) fn token<'a>(mut self, token: impl Into<Option<&'a Token>>) -> Self {
        self.token = token.into().cloned();
        self
    }

    pub(crate) fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.url
            .query_pairs_mut()
            .append_pair(name, &value.to_string());
        self
    }

    pub(crate) fn json(mut self, body: &impl Serialize) -> Self {
        self.body = Some(serde_json::to_vec(body).expect("our bodies are plain JSON"));
        self
    }

    /// Notes that the body holds this sign-in's secrets.
    pub(crate) fn sign_in(mut self, sign_in: &SignIn) -> Self {
        self.sign_in = Some(Box::new(sign_in.clone()));
        self
    }

    pub(crate) fn cost(mut self, cost: Cost) -> Self {
        self.cost = cost;
        self
    }

    /// Whose turn it takes, by its credentials.
    pub(crate) fn requester(&self) -> Requester {
        match (&self.token, &self.sign_in) {
            (Some(token), _) => Requester::of_token(token),
            (None, Some(sign_in)) => Requester::of_sign_in(sign_in),
            (None, None) => Requester::Service,
        }
    }

    pub(crate) fn rate_bucket(&self) -> RateBucket {
        let owner = match (self.route, &self.token) {
            // The server does not look at the token on these routes.
            (Route::Unshare | Route::Visibility, _) => Requester::Service,
            // Sentinel 1.1.0 counts each resource apart, and each JWKS has a host of its own.
            (Route::EnrichedAcl | Route::Keys, _) => Requester::of_hash(&self.url),
            (_, Some(token)) => Requester::of_token(token),
            (_, None) => self
                .client_address()
                .map_or(Requester::Service, Requester::of_hash),
        };
        RateBucket(self.route, owner)
    }

    /// Its URL with no query, and with the route's template in place of the route's part of the path.
    pub(crate) fn url_with_template(&self) -> String {
        let template = self.route.template();
        let parts = self
            .url
            .path()
            .rsplitn(template.matches('/').count() + 1, '/');

        let origin = self.url.origin().ascii_serialization();
        [&origin, parts.last().unwrap_or_default(), template].concat()
    }

    /// Hides every credential of this request, and the key that it was sent with.
    pub(crate) fn redactor<'a>(&'a self, key: Option<&'a Secret>) -> Redactor<'a> {
        let sign_in = self.sign_in.as_deref();
        let nonce = sign_in.and_then(|sign_in| sign_in.nonce.as_ref());
        // After swapped arguments, this is the token.
        let odd_provider = sign_in.filter(|sign_in| sign_in.printable_provider().is_none());

        Redactor([
            key.map(Secret::expose),
            self.token.as_ref().map(Token::expose),
            sign_in.map(|sign_in| sign_in.provider_token.expose()),
            nonce.map(Secret::expose),
            odd_provider.map(|sign_in| sign_in.provider.as_str()),
        ])
    }

    pub(crate) fn encode(&self, key: Option<&Secret>) -> reqwest::Request {
        let mut headers = HeaderMap::with_capacity(8);
        headers.insert(
            ACCEPT,
            if self.route == Route::Keys {
                KEY_SET
            } else {
                JSON
            },
        );
        // Without this header, a gateway may choose any compression.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));

        if let Some(key) = key {
            headers.insert(SERVICE_KEY, sensitive(key.expose().into()));
        }
        if let Some(token) = &self.token {
            let bearer = ["Bearer ", token.expose()].concat();
            headers.insert(AUTHORIZATION, sensitive(bearer));
        }
        if self.body.is_some() {
            headers.insert(CONTENT_TYPE, JSON);
        }
        if let Some(address) = self.client_address() {
            headers.insert(FORWARDED_FOR, sensitive(address.to_string()));
        }
        if let Some(sign_in) = &self.sign_in
            && let Some(user_agent) = &sign_in.user_agent
        {
            headers.insert(USER_AGENT, sensitive(printable(user_agent)));
        }

        let mut encoded = reqwest::Request::new(self.route.method(), self.url.clone());
        *encoded.headers_mut() = headers;
        *encoded.body_mut() = self.body.clone().map(Into::into);
        encoded
    }

    /// Where a sign-in comes from. The server counts each address apart.
    fn client_address(&self) -> Option<IpAddr> {
        Some(self.sign_in.as_ref()?.client_address?.to_canonical())
    }
}

/// A client chooses its user agent, so an odd one is tamed and does not fail the sign-in.
fn printable(user_agent: &str) -> String {
    let tame = |c| if matches!(c, ' '..='~') { c } else { '?' };
    user_agent
        .chars()
        .take(MAX_USER_AGENT_LEN)
        .map(tame)
        .collect()
}

fn sensitive(text: String) -> HeaderValue {
    let mut value = HeaderValue::try_from(text).expect("the text is printable ASCII");
    value.set_sensitive(true);
    value
}
