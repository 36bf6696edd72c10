//! The HTTP API.
//!
//! Sentinel and the database share no transaction, so one rule keeps them in step: **a row exists
//! only while it is registered.** A create registers first, and a delete deregisters last. Whatever
//! fails in between leaves a registration with no row. That shows nothing to anyone, and still says
//! who may try again.

use std::{convert::Infallible, time::Duration};

use axum::{
    Json, Router,
    extract::{FromRef, Path, Query, State},
    http::{HeaderMap, StatusCode},
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
    routing::{delete, get, post, put},
};
use futures_util::{Stream, StreamExt, stream};
use sentinel_auth::{
    Action, Caller, MemberAccess, Page, PageRequest, Role, RowQuery, Sentinel, UserId, Uuid,
    Visibility,
};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::broadcast;

use crate::database::{Database, Document};

/// The resource type.
pub const DOCUMENT: &str = "document";
/// The action that a custom role needs for an export.
pub const EXPORT: &str = "documents:export";

const DEFAULT_LIMIT: usize = 20;
const TIME_BETWEEN_CHECKS: Duration = Duration::from_secs(5);

#[derive(Clone)]
struct App {
    sentinel: Sentinel,
    database: Database,
    /// The id of each document that this instance edits.
    edits: broadcast::Sender<Uuid>,
}

/// This is all that `Caller` needs of the state.
impl FromRef<App> for Sentinel {
    fn from_ref(app: &App) -> Self {
        app.sentinel.clone()
    }
}

pub fn router(sentinel: Sentinel, database: Database) -> Router {
    Router::new()
        .route("/documents", post(create).get(list))
        .route("/documents/{id}", get(read).put(edit).delete(remove))
        .route("/documents/{id}/access", get(access))
        .route("/documents/{id}/events", get(events))
        .route("/documents/{id}/export", get(export))
        .route("/documents/{id}/shares", post(share))
        .route("/documents/{id}/shares/{user}", delete(unshare))
        .route("/documents/{id}/visibility", put(set_visibility))
        .route("/health", get(async || "ok"))
        .layer(sentinel.layer().public("/health"))
        .with_state(App {
            sentinel,
            database,
            edits: broadcast::Sender::new(1024),
        })
}

#[derive(Deserialize)]
struct Draft {
    text: String,
}

async fn create(
    caller: Caller,
    State(app): State<App>,
    headers: HeaderMap,
    Json(draft): Json<Draft>,
) -> Result<(StatusCode, Json<Document>)> {
    // The server lets any member register, so who may create is for us to say. Here all may.
    caller.require_role(Role::Viewer).await?;

    let id = match headers.get("idempotency-key") {
        Some(key) => repeatable_id(&caller, key.as_bytes(), &draft),
        None => Uuid::new_v4(),
    };

    // A second try finishes what the first began. Once the document is shared, it gets 409.
    caller.register(DOCUMENT, id, Visibility::Private).await?;
    let document = app
        .database
        .insert(id, caller.workspace_id(), caller.user_id(), &draft.text);

    Ok((StatusCode::CREATED, Json(document.await?)))
}

/// The same for each try of one create. It includes the caller, so nobody can claim another's id.
fn repeatable_id(caller: &Caller, key: &[u8], draft: &Draft) -> Uuid {
    let of_caller = Uuid::new_v5(
        &caller.workspace_id().as_uuid(),
        caller.user_id().as_uuid().as_bytes(),
    );
    let of_key = Uuid::new_v5(&of_caller, key);
    Uuid::new_v5(&of_key, draft.text.as_bytes())
}

async fn remove(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    caller.require_manager(DOCUMENT, id).await?;

    app.database.delete(id).await?;
    caller.deregister(DOCUMENT, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Listing {
    limit: Option<usize>,
    after: Option<i64>,
}

async fn list(
    caller: Caller,
    State(app): State<App>,
    Query(listing): Query<Listing>,
) -> Result<Json<Page<Document, i64>>> {
    if listing.after.is_some_and(|after| after < 1) {
        return Err(sentinel_auth::Error::invalid_input("after must be a page's `next`").into());
    }

    let request = PageRequest::new(listing.limit.unwrap_or(DEFAULT_LIMIT)).after(listing.after);
    let newest = |query| newest(&app.database, query);

    let page = caller.page(DOCUMENT, Action::View, request, newest).await?;
    Ok(Json(page))
}

async fn newest(database: &Database, query: RowQuery<i64>) -> Result<Vec<Document>> {
    let rows = database.newest(query.workspace_id, query.ids(), query.after, query.limit);
    Ok(rows.await?)
}

async fn read(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
) -> Result<Json<Document>> {
    caller.require(DOCUMENT, id, Action::View).await?;

    let document = app.database.get(id).await?;
    document.map(Json).ok_or_else(no_document)
}

/// Sends an event for each edit, for as long as the caller may view the document.
async fn events(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
) -> Result<Sse<impl Stream<Item = std::result::Result<Event, Infallible>>>> {
    caller.require(DOCUMENT, id, Action::View).await?;
    let end = caller.until_denied(DOCUMENT, id, Action::View, TIME_BETWEEN_CHECKS);

    // A reader who falls too far behind is cut off, and their browser connects again.
    let events = stream::unfold(app.edits.subscribe(), move |mut edits| async move {
        while edits.recv().await.ok()? != id {}
        Some((Ok(Event::default().data("edited")), edits))
    });
    Ok(Sse::new(events.take_until(end)).keep_alive(KeepAlive::default()))
}

async fn export(caller: Caller, State(app): State<App>, Path(id): Path<Uuid>) -> Result<String> {
    caller.require_action(EXPORT).await?;
    caller.require(DOCUMENT, id, Action::View).await?;

    let document = app.database.get(id).await?.ok_or_else(no_document)?;
    Ok(document.text)
}

async fn edit(
    caller: Caller,
    State(app): State<App>,
    Path(id): Path<Uuid>,
    Json(draft): Json<Draft>,
) -> Result<StatusCode> {
    // Overwriting cannot be undone, so it does not rely on the cache.
    caller.fresh().require(DOCUMENT, id, Action::Edit).await?;

    if !app.database.update(id, &draft.text).await? {
        return Err(no_document());
    }

    // This fails only if nobody is listening.
    _ = app.edits.send(id);
    Ok(StatusCode::NO_CONTENT)
}

/// Who has access and why, for a sharing dialog. Only those who may view the document are told.
async fn access(caller: Caller, Path(id): Path<Uuid>) -> Result<Json<Vec<MemberAccess>>> {
    Ok(Json(caller.who_can(DOCUMENT, id).await?))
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
        .share(DOCUMENT, id, new.user.into(), new.permission)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn unshare(caller: Caller, Path((id, user)): Path<(Uuid, UserId)>) -> Result<StatusCode> {
    caller.unshare(DOCUMENT, id, user.into()).await?;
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

type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Sentinel(#[from] sentinel_auth::Error),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
}

fn no_document() -> Error {
    sentinel_auth::Error::not_found("No such document").into()
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        match self {
            Self::Sentinel(error) => error.into_response(),
            Self::Database(error) => {
                tracing::error!(%error, "the database failed");
                let body = json!({ "detail": "The database is unavailable" });
                (StatusCode::SERVICE_UNAVAILABLE, Json(body)).into_response()
            }
        }
    }
}
