//! Calling another service as this caller.

use http::{HeaderMap, HeaderName, HeaderValue, header::AUTHORIZATION};
use sentinel_core::Token;

use super::Caller;

/// # Calling another service as them
impl Caller {
    /// The headers that call any other service as this user. **They let the receiver act as the
    /// user**, so send them only to a service that you trust.
    ///
    /// In proxy mode they hold the access token. In authz mode they hold the provider's token and
    /// `X-Workspace-Id`, and the receiver needs the setting `auto_resolve`, and must accept this
    /// service's `idp_audience`. They come from what was
    /// verified, never from the raw request, and are marked sensitive.
    ///
    /// Asking for them counts as the request's decision, which is then the receiver's to make.
    ///
    /// ```
    /// # use sentinel_auth::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
    /// # let mock = sentinel_mock::MockBackend::new();
    /// # let acme = mock.workspace("acme");
    /// # let [user, colleague] = ["A", "B"].map(|name| acme.member(name, Role::Editor));
    /// # let caller = Sentinel::in_process(mock).build()?.caller(&user.token()).await?;
    /// let no_redirects = reqwest::redirect::Policy::none();
    /// let client = reqwest::Client::builder().redirect(no_redirects).build().unwrap();
    ///
    /// let request = client
    ///     .get("https://search.example.com/results")
    ///     .headers(caller.forward_headers());
    /// # Ok(()) }
    /// ```
    pub fn forward_headers(&self) -> HeaderMap {
        self.headers_with("x-workspace-id", &self.workspace_id().to_string())
    }

    /// Like [`forward_headers`](Self::forward_headers), for a service in the same realm.
    ///
    /// In authz mode they hold both tokens. The receiver then needs no `auto_resolve`, and makes no
    /// request to sign the user in. **Your client must follow no redirects**, since reqwest passes
    /// `X-Authz-Token` on to another host.
    pub fn realm_headers(&self) -> HeaderMap {
        self.headers_with("x-authz-token", self.token().expose())
    }

    /// The bearer token, and in authz mode this header beside it.
    fn headers_with(&self, name: &'static str, value: &str) -> HeaderMap {
        // The receiver checks them.
        self.skip_decision();

        let mut headers = HeaderMap::new();

        if let Some(provider_token) = &self.provider_token {
            headers.insert(AUTHORIZATION, bearer(provider_token));
            headers.insert(HeaderName::from_static(name), sensitive(value));
        } else {
            headers.insert(AUTHORIZATION, bearer(self.token()));
        }
        headers
    }
}

fn bearer(token: &Token) -> HeaderValue {
    sensitive(&format!("Bearer {}", token.expose()))
}

fn sensitive(text: &str) -> HeaderValue {
    let mut value = HeaderValue::from_str(text).expect("tokens and ids are printable ASCII");
    value.set_sensitive(true);
    value
}
