//! Whether a request is one that another site could have made a browser send.

use http::{
    Method,
    header::{HOST, ORIGIN, SEC_WEBSOCKET_VERSION, UPGRADE},
    request::Parts,
};
use sentinel_http::reqwest::Url;

/// Each is as a browser writes it in `Origin`.
#[derive(Clone, Debug, Default)]
pub(super) struct TrustedOrigins(pub(super) Vec<String>);

impl TrustedOrigins {
    pub(super) fn add(&mut self, origin: &str) {
        let is_origin = |url: &Url| {
            url.has_host()
                && matches!(url.path(), "" | "/")
                && !url.as_str().contains(['*', '@', '?', '#'])
        };

        match Url::parse(origin).ok().filter(is_origin) {
            Some(url) => self.0.push(url.as_str().trim_end_matches('/').into()),
            None => tracing::warn!(
                "a trusted_origin is a scheme, a host and perhaps a port, such as \
                 https://app.example.com; one that is not trusts nobody"
            ),
        }
    }

    /// Whether the cookies of this request stand for what its user wants.
    pub(super) fn let_cookies_count(&self, request: &Parts) -> bool {
        if only_reads(request) {
            return true;
        }

        let all = |name: &str, is_good: &dyn Fn(&str) -> bool| {
            let mut values = request.headers.get_all(name).iter();
            values.all(|value| value.to_str().is_ok_and(is_good))
        };
        let is_trusted = |origin: &str| self.0.iter().any(|trusted| trusted == origin);

        if request.headers.contains_key(ORIGIN) && all("origin", &is_trusted) {
            return true;
        }
        if request.headers.contains_key("sec-fetch-site") {
            return all("sec-fetch-site", &|site| {
                matches!(site, "same-origin" | "none")
            });
        }

        // Browsers leave that header out over plain HTTP and on a WebSocket, but send `Origin`. A
        // request with neither is not a browser's.
        all("origin", &|origin| is_own(origin, request))
    }
}

/// A WebSocket opens with a GET, and over HTTP/2 with a CONNECT.
fn only_reads(request: &Parts) -> bool {
    let headers = &request.headers;

    matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS)
        && !headers.contains_key(UPGRADE)
        && !headers.contains_key(SEC_WEBSOCKET_VERSION)
}

/// Behind a proxy we may not know our own scheme, so either passes unless something says https.
fn is_own(origin: &str, request: &Parts) -> bool {
    let (host, default_port) = match origin.split_once("://") {
        Some(("https", host)) => (host, ":443"),
        Some(("http", host)) if !is_over_tls(request) => (host, ":80"),
        _ => return false,
    };

    let in_uri = request.uri.authority().map(|host| host.as_str());
    let own_host = in_uri.or_else(|| request.headers.get(HOST)?.to_str().ok());

    // A browser leaves the default port out of `Origin`, and a proxy may add it to `Host`.
    own_host.is_some_and(|own| host.eq_ignore_ascii_case(own.trim_end_matches(default_port)))
}

/// A forged header can only make the answer stricter, so these need no trusted proxy.
fn is_over_tls(request: &Parts) -> bool {
    let lines = ["x-forwarded-proto", "forwarded"].map(|name| request.headers.get_all(name));
    let texts = lines.iter().flatten().flat_map(|line| line.to_str());
    let words = texts.flat_map(|text| text.split([',', ';', '=', '"', ' ']));

    let mut schemes = words.chain(request.uri.scheme_str());
    schemes.any(|word| word.eq_ignore_ascii_case("https") || word.eq_ignore_ascii_case("wss"))
}
