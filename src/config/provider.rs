//! The settings of authz mode.

/// The identity provider whose tokens callers present in authz mode.
///
/// ```
/// let google = sentinel_auth::IdentityProvider::new(
///     "https://www.googleapis.com/oauth2/v3/certs",
///     "web-client-id",
///     "https://accounts.google.com",
/// )
/// .or_audience("mobile-client-id")
/// .or_issuer("accounts.google.com");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IdentityProvider {
    /// Where it publishes its keys.
    pub jwks_url: String,
    /// The `aud` that its tokens must have: the application's client id.
    pub audience: String,
    /// The `iss` that its tokens must have.
    pub issuer: String,
    /// What is accepted in place of `audience`.
    pub other_audiences: Vec<String>,
    /// What is accepted in place of `issuer`.
    pub other_issuers: Vec<String>,
}

impl IdentityProvider {
    /// A provider with one audience and one issuer.
    pub fn new(
        jwks_url: impl Into<String>,
        audience: impl Into<String>,
        issuer: impl Into<String>,
    ) -> Self {
        Self {
            jwks_url: jwks_url.into(),
            audience: audience.into(),
            issuer: issuer.into(),
            other_audiences: Vec::new(),
            other_issuers: Vec::new(),
        }
    }

    /// Also accepts this `aud`, such as a mobile app's client id.
    #[must_use]
    pub fn or_audience(mut self, audience: impl Into<String>) -> Self {
        self.other_audiences.push(audience.into());
        self
    }

    /// Also accepts this `iss`, such as a second spelling.
    #[must_use]
    pub fn or_issuer(mut self, issuer: impl Into<String>) -> Self {
        self.other_issuers.push(issuer.into());
        self
    }

    pub(crate) fn audiences(&self) -> impl Iterator<Item = &String> {
        [&self.audience].into_iter().chain(&self.other_audiences)
    }

    pub(crate) fn issuers(&self) -> impl Iterator<Item = &String> {
        [&self.issuer].into_iter().chain(&self.other_issuers)
    }
}
