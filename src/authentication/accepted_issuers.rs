//! Whose tokens the settings accept.

use std::fmt;

use serde_json::Value;

use crate::config::IdentityProvider;

pub(crate) enum AcceptedIssuers {
    Any,
    /// The server's public URL. A trailing slash is optional on either side.
    Sentinel(String),
    /// These match letter for letter, as OpenID Connect requires.
    Provider(Vec<String>),
}

impl AcceptedIssuers {
    pub(crate) fn of_provider(provider: &IdentityProvider) -> Self {
        Self::Provider(provider.issuers().cloned().collect())
    }

    pub(crate) fn accept(&self, claims: &Value) -> bool {
        let mut named = names(&claims["iss"]);

        match self {
            Self::Any => true,
            Self::Sentinel(url) => {
                named.any(|named| named.trim_end_matches('/') == url.trim_end_matches('/'))
            }
            Self::Provider(known) => named.any(|named| known.iter().any(|known| known == named)),
        }
    }
}

/// A claim such as `aud` is one name, or a list of them.
pub(super) fn names(claim: &Value) -> impl Iterator<Item = &str> {
    let list = claim.as_array().into_iter().flatten();
    list.chain([claim]).filter_map(Value::as_str)
}

impl fmt::Display for AcceptedIssuers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("any issuer"),
            Self::Sentinel(url) => f.write_str(url),
            Self::Provider(known) => write!(f, "one of {known:?}"),
        }
    }
}
