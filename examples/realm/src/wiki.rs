//! The service that users sign in to. It calls the search service as them, and from a job.

use std::{error::Error, net::SocketAddr};

use axum::{Extension, Json, Router, extract::ConnectInfo, http::StatusCode, routing::get};
use sentinel_auth::{Caller, Sentinel};

use crate::search::Article;

#[derive(Clone)]
pub struct SearchClient {
    pub url: String,
    pub http: reqwest::Client,
}

pub fn app(sentinel: Sentinel, search_client: SearchClient) -> Router {
    // No proxy stands in front of this service, so the connection's address is the client's.
    let sign_in = sentinel
        .sign_in_service()
        .client_address(|request| Some(request.extensions.get::<ConnectInfo<SocketAddr>>()?.ip()));

    Router::new()
        .route("/search", get(search))
        .route_service("/auth/token", sign_in)
        .layer(sentinel.layer().public("/auth/token"))
        .layer(Extension(search_client))
        .with_state(sentinel)
}

async fn search(
    caller: Caller,
    client: Extension<SearchClient>,
) -> Result<Json<Vec<String>>, StatusCode> {
    // The search service checks each result, as this user.
    let titles = client.results_for(&caller).await;
    titles.map(Json).map_err(|_| StatusCode::BAD_GATEWAY)
}

impl SearchClient {
    /// It follows no redirects, which would hand the user's authz token to another host.
    pub(crate) fn http_client() -> reqwest::Client {
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        builder.build().expect("TLS can be set up")
    }

    /// For a service outside the realm, this would be `forward_headers`.
    async fn results_for(&self, caller: &Caller) -> reqwest::Result<Vec<String>> {
        let request = self.http.get(format!("{}/results", self.url));
        let response = request.headers(caller.realm_headers()).send().await?;

        response.error_for_status()?.json().await
    }

    /// The job. It has no user, so it calls with the service's machine token.
    pub async fn reindex(
        &self,
        sentinel: &Sentinel,
        articles: &[Article],
    ) -> Result<(), Box<dyn Error>> {
        let token = sentinel.machine_token().await?;

        let request = self.http.put(format!("{}/internal/index", self.url));
        let response = request
            .bearer_auth(token.expose())
            .json(articles)
            .send()
            .await?;

        response.error_for_status()?;
        Ok(())
    }
}
