//! The server as one service sees it: where it is, and who we are to it.

use std::sync::Arc;

use reqwest::{Method, Url};
use sentinel_core::{__private::LogLimit, Token};

use super::{Call, Transport};
use crate::request::{BaseUrl, Request, Requester, Route};

pub(crate) struct Deployment {
    pub(crate) transport: Arc<Transport>,
    pub(crate) url: BaseUrl,
    pub(crate) directory_url: BaseUrl,
    /// Made once, since nearly every request goes there.
    pub(crate) check_url: Url,
    pub(crate) service_name: String,
    pub(crate) scope: String,
    pub(crate) unknown_providers: LogLimit<()>,
}

impl Deployment {
    /// Starts a call for a user, or without a token for the service.
    pub(crate) fn call<'a>(
        &self,
        operation: &'static str,
        token: impl Into<Option<&'a Token>>,
    ) -> Call<'_> {
        let requester = token.into().map_or(Requester::Service, Requester::of_token);
        Call::new(&self.transport, operation, requester)
    }

    /// A request for this path under the route's base URL.
    pub(crate) fn request(&self, route: Route, method: Method, path: &[&str]) -> Request {
        let url = match route.is_directory() {
            true => self.directory_url.join(path),
            false => self.url.join(path),
        };
        Request::new(route, method, url)
    }

    pub(crate) fn check_request(&self) -> Request {
        Request::new(Route::Check, Method::POST, self.check_url.clone())
    }
}
