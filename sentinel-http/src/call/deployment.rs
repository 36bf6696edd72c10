//! The server as one service sees it: where it is, and who we are to it.

use std::sync::Arc;

use reqwest::Url;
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

    /// A request to this route, with the parameters of its path.
    pub(crate) fn request(&self, route: Route, parameters: &[&str]) -> Request {
        let url = match route {
            Route::Check => self.check_url.clone(),
            _ if route.is_directory() => self.directory_url.join(route.path(parameters)),
            _ => self.url.join(route.path(parameters)),
        };
        Request::new(route, url)
    }
}
