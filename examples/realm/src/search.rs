//! A service that others call: as a user to search, and with no user to fill its index.

use std::sync::{Arc, Mutex};

use axum::{
    Extension, Json, Router,
    routing::{get, put},
};
use sentinel_auth::{Action, Caller, Error, Result, Sentinel, ServiceCaller, Uuid};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Article {
    pub id: Uuid,
    pub title: String,
}

type Index = Arc<Mutex<Vec<Article>>>;

pub fn app(sentinel: Sentinel) -> Router {
    let for_users = Router::new()
        .route("/results", get(results))
        .layer(sentinel.layer());
    let for_services = Router::new()
        .route("/internal/index", put(replace_index))
        .route_layer(sentinel.service_layer());

    for_users
        .merge(for_services)
        .layer(Extension(Index::default()))
        .with_state(sentinel)
}

/// The services of a realm share their resources, so this can check what the wiki registered.
async fn results(caller: Caller, index: Extension<Index>) -> Result<Json<Vec<String>>> {
    let hits = index.lock().unwrap().clone();
    let visible = caller
        .filter("article", Action::View, hits, |hit| hit.id)
        .await?;

    Ok(Json(visible.into_iter().map(|hit| hit.title).collect()))
}

async fn replace_index(
    service: ServiceCaller,
    index: Extension<Index>,
    Json(articles): Json<Vec<Article>>,
) -> Result<()> {
    // Every service of the realm can mint a machine token, so it is the name that counts.
    if service.name() != "wiki" {
        return Err(Error::forbidden("Only the wiki fills the index"));
    }

    *index.lock().unwrap() = articles;
    Ok(())
}
