//! The URLs that users configure.

use sentinel_core::{Error, Result};
use url::{Host, Url};

/// Checks a base URL as [`build`](crate::HttpBackendBuilder::build) would.
///
/// # Errors
///
/// [`Error::Config`], naming `setting`, unless it is an HTTP URL with no credentials or query.
pub fn validate_base_url(setting: &str, url: &str) -> Result<()> {
    BaseUrl::parse(setting, url).map(drop)
}

/// Checks the URL in a setting. The error never repeats it, since it may hold a password.
pub(crate) fn parse_url(setting: &str, text: &str) -> Result<Url> {
    let text = text.trim();
    let has_scheme = text.split_once("://").is_some_and(|(scheme, _)| {
        scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
    });

    let problem = match Url::parse(text) {
        _ if !has_scheme => "must start with http:// or https://".into(),
        Err(error) => format!("is not a URL: {error}"),
        Ok(url) if !url.username().is_empty() || url.password().is_some() => {
            "must not contain credentials".into()
        }
        Ok(url) => return Ok(url),
    };
    Err(Error::config(format!("{setting} {problem}")))
}

/// Whether requests to this URL cross a network in the clear.
pub(crate) fn is_exposed(url: &Url) -> bool {
    url.scheme() == "http" && !is_loopback(url)
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        None => false,
    }
}

/// Where a server's routes start, with or without a path prefix.
#[derive(Clone, Debug)]
pub(crate) struct BaseUrl(pub(crate) Url);

impl BaseUrl {
    pub(crate) fn parse(setting: &str, text: &str) -> Result<Self> {
        let mut url = parse_url(setting, text)?;
        if url.query().is_some() || url.fragment().is_some() {
            return Err(Error::config(format!(
                "{setting} must not have a query or a fragment"
            )));
        }

        let prefix = url.path().trim_end_matches('/').to_owned();
        url.set_path(&prefix);
        Ok(Self(url))
    }

    /// Appends path segments, escaping each.
    pub(crate) fn join<'a>(&self, segments: impl IntoIterator<Item = &'a str>) -> Url {
        let mut url = self.0.clone();
        url.path_segments_mut()
            .expect("an HTTP URL has a path")
            .pop_if_empty()
            .extend(segments);
        url
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_and_trailing_slashes_are_optional() {
        for (base, expected) in [
            ("http://h:9003", "http://h:9003/a/b"),
            ("HTTP://h:9003/\n", "http://h:9003/a/b"),
            ("https://h/sentinel", "https://h/sentinel/a/b"),
            ("https://h/my%20app//", "https://h/my%20app/a/b"),
        ] {
            assert_eq!(
                BaseUrl::parse("url", base)
                    .unwrap()
                    .join(["a", "b"])
                    .as_str(),
                expected
            );
        }
    }

    #[test]
    fn a_bad_url_is_explained_and_not_repeated() {
        for (base, expected) in [
            ("localhost:9003", "url must start with http:// or https://"),
            ("ftp://h", "url must start with http:// or https://"),
            ("https://user:hush@h", "url must not contain credentials"),
            (
                "https://h?key=hush",
                "url must not have a query or a fragment",
            ),
            ("https://h#hush", "url must not have a query or a fragment"),
            ("https://h:hush", "url is not a URL: invalid port number"),
        ] {
            assert_eq!(BaseUrl::parse("url", base).unwrap_err().detail(), expected);
        }
    }

    #[test]
    fn only_plain_http_beyond_loopback_is_exposed() {
        let exposed = |url| is_exposed(&parse_url("url", url).unwrap());
        assert!(
            ["http://sentinel", "http://localhost.example.com"]
                .into_iter()
                .all(exposed)
        );
        let safe = [
            "https://sentinel",
            "http://localhost",
            "http://127.0.0.2",
            "http://[::1]",
        ];
        assert!(!safe.into_iter().any(exposed));
    }
}
