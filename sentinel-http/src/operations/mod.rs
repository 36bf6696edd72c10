//! The backend, whose methods each become one call.

mod backend;
mod key_set;
mod realm;
mod records;
mod sign_in;
mod writes;

use std::{fmt, sync::Arc};

use sentinel_core::validate::Quoted;

use crate::{call::Deployment, checks::Checker};
pub use key_set::KeySetSource;
pub(crate) use records::Record;

/// Sentinel over HTTP. Clones share everything. It needs a tokio runtime, and may be used from
/// many.
///
/// Most applications get one inside a `Sentinel`. Make one yourself to stack the layers by hand.
///
/// Concurrent checks with one token go out together, and many of one type are answered by one list.
/// Work that the server has no capacity for waits here, where users take turns. It fails with
/// [`Error::Overloaded`](sentinel_core::Error::Overloaded) if it cannot be done in time.
/// [`RetryConfig`](crate::RetryConfig) says what is retried.
///
/// The variables `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY` are honoured, except for
/// loopback. Redirects are never followed.
///
/// ```
/// # use sentinel_core::*; use sentinel_http::HttpBackend; use sentinel_mock::*;
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// # let mock = MockBackend::new();
/// # let server = MockServer::start(&mock).await.unwrap();
/// # let author = mock.workspace("acme").member("Author", Role::Editor);
/// # let (url, token) = (server.url(), author.token());
/// # let id = author.resource("document", Visibility::Private);
/// let backend = HttpBackend::builder(url, "docs", "sk_test_docs").connect().await?;
///
/// assert!(backend.can(&token, "document", id, Action::Edit).await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct HttpBackend {
    pub(crate) deployment: Arc<Deployment>,
    pub(crate) checker: Arc<Checker>,
}

impl HttpBackend {
    /// The service's own name, which in a realm is not its scope.
    #[doc(hidden)]
    pub fn service_name(&self) -> &str {
        &self.deployment.service_name
    }
}

impl fmt::Debug for HttpBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpBackend")
            .field("url", &self.deployment.url.0.as_str())
            .field("scope", &Quoted(&self.deployment.scope))
            .finish_non_exhaustive()
    }
}
