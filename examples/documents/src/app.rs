//! The document service. Sentinel decides who may do what; the service keeps the text.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json, Router,
    extract::{FromRef, Path, State},
    http::StatusCode,
    routing::{delete, get, post, put},
};
use parking_lot::Mutex;
use sentinel_auth::{
    Action, Caller, Error, Grantee, Result, Sentinel, UserId, Uuid, Visibility, WorkspaceId,
};
use serde::{Deserialize, Serialize};

const DOCUMENT: &str = "document";

/// Stands in for a database.
type Table = Arc<Mutex<BTreeMap<Uuid, Document>>>;

#[derive(Clone)]
struct App {
    sentinel: Sentinel,
    documents: Table,
}

/// This is all that `Caller` needs of the state.
impl FromRef<App> for Sentinel {
    fn from_ref(app: &App) -> Self {
        app.sentinel.clone()
    }
}

#[derive(Clone, Serialize)]
struct Document {
    id: Uuid,
    workspace_id: WorkspaceId,
    text: String,
}

pub(crate) fn router(sentinel: Sentinel) -> Router {
    Router::new()
        .route("/documents", post(create).get(list))
        .route("/documents/{id}", get(read).put(edit).delete(remove))
        .route("/documents/{id}/shares", post(share))
        .route("/documents/{id}/shares/{user}", delete(unshare))
        .route("/documents/{id}/visibility", put(set_visibility))
        .with_state(App {
            sentinel,
            documents: Table::default(),
        })
}

#[derive(Deserialize)]
struct Draft {
    text: String,
}

async fn create(
    caller: Caller,
    State(app): State<App>,
    Json(Draft { text }): Json<Draft>,
) -> Result<(StatusCode, Json<Document>)> {
    let document = Document {
        id: Uuid::new_v4(),
        workspace_id: caller.workspace_id(),
        text,
    };
    // Register first: if that fails, no row is left that nobody can reach.
    caller
        .register(DOCUMENT, document.id, Visibility::Private)
        .await?;
    app.documents.lock().insert(document.id, document.clone());
    Ok((StatusCode::CREATED, Json(document)))
}

async fn list(caller: Caller, State(app): State<App>) -> Result<Json<Vec<Document>>> {
    let visible = caller.accessible(DOCUMENT, Action::View, None).await?;
    let documents = app.documents.lock();
    Ok(Json(if visible.has_full_access() {
        // An admin's list of ids is empty. It means all of *their* workspace, so filter by that.
        documents
            .values()
            .filter(|row| row.workspace_id == caller.workspace_id())
            .cloned()
            .collect()
    } else {
        visible
            .resource_ids()
            .iter()
            .filter_map(|id| documents.get(id))
            .cloned()
            .collect()
    }))
}

async fn read(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
) -> Result<Json<Document>> {
    caller.require(DOCUMENT, id, Action::View).await?;
    app.documents
        .lock()
        .get(&id)
        .cloned()
        .map(Json)
        .ok_or_else(no_document)
}

async fn edit(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
    Json(Draft { text }): Json<Draft>,
) -> Result<StatusCode> {
    // Overwriting cannot be undone, so it does not rely on the cache.
    caller.fresh().require(DOCUMENT, id, Action::Edit).await?;
    app.documents
        .lock()
        .get_mut(&id)
        .ok_or_else(no_document)?
        .text = text;
    Ok(StatusCode::NO_CONTENT)
}

async fn remove(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    caller.deregister(DOCUMENT, id).await?;
    app.documents.lock().remove(&id);
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct NewShare {
    user: UserId,
    #[serde(default)]
    permission: Action,
}

async fn share(
    caller: Caller,
    Path(id): Path<Uuid>,
    Json(new): Json<NewShare>,
) -> Result<StatusCode> {
    caller
        .share(DOCUMENT, id, Grantee::User(new.user), new.permission)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn unshare(caller: Caller, Path((id, user)): Path<(Uuid, UserId)>) -> Result<StatusCode> {
    caller.unshare(DOCUMENT, id, Grantee::User(user)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct NewVisibility {
    visibility: Visibility,
}

async fn set_visibility(
    caller: Caller,
    Path(id): Path<Uuid>,
    Json(new): Json<NewVisibility>,
) -> Result<StatusCode> {
    caller
        .update_visibility(DOCUMENT, id, new.visibility)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

fn no_document() -> Error {
    Error::not_found("No such document")
}
