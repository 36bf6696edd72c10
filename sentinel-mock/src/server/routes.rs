//! The server's routes.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
};

use axum::{
    Json, Router,
    extract::{ConnectInfo, Request, State},
    http::{HeaderValue, StatusCode, Uri},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
    routing::{get, patch, post},
};
use sentinel_core::{
    Action, EnrichedResourceAcl, Error, Grantee, Group, GroupId, GroupMember, PermissionCheck,
    ResourceAcl, Share, UserId, Uuid, Visibility, WorkspaceId, WorkspaceMember, validate,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    App,
    extract::{Body, Path, Query, User},
    reply::{Refusal, Reply, valid},
};
use crate::{
    Call, Operation,
    engine::{Service, require_scope},
};

type Shared = State<Arc<App>>;

pub(super) fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/permissions/check", post(check))
        .route("/permissions/accessible", post(accessible))
        .route("/permissions/register", post(register))
        .route(
            "/permissions/resource/{service}/{type}/{id}",
            get(acl).delete(deregister),
        )
        .route(
            "/permissions/resource/{service}/{type}/{id}/enriched",
            get(enriched_acl),
        )
        .route("/permissions/{record}/share", post(share).delete(unshare))
        .route("/permissions/{record}/visibility", patch(set_visibility))
        .route("/workspaces/{workspace}/members", get(members))
        .route("/workspaces/{workspace}/groups", get(groups))
        .route(
            "/workspaces/{workspace}/groups/{group}/members",
            get(group_members),
        )
        .route("/realm/whoami", get(whoami))
        .route("/.well-known/jwks.json", get(jwks))
        .route("/health", get(async || ok()))
        .fallback(unknown_route)
        .method_not_allowed_fallback(async || {
            Refusal::from(Error::from_status(405, "Method Not Allowed"))
        })
        .layer(middleware::from_fn_with_state(app.clone(), admit))
        .with_state(app)
}

/// Counts a request, applies the rate limit, and numbers the reply.
async fn admit(
    app: Shared,
    client: ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let number = app.requests.fetch_add(1, Ordering::SeqCst) + 1;
    let limit = app
        .rate_limit
        .as_ref()
        .filter(|_| request.uri().path() != "/health");
    let mut response = match limit.map_or(Ok(()), |limit| limit.admit(client.ip())) {
        Ok(()) => next.run(request).await,
        Err(error) => Refusal::from(error).into_response(),
    };
    response
        .headers_mut()
        .insert("x-request-id", HeaderValue::from(number));
    response
}

async fn unknown_route(uri: Uri) -> Reply<Redirect> {
    let path = uri.path().trim_matches('/');
    if !uri.path().ends_with('/') || path.is_empty() {
        return Err(Error::not_found("Not Found").into());
    }
    let query = uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    Ok(Redirect::temporary(&format!("/{path}{query}")))
}

fn ok() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

fn valid_names(service_name: &str, resource_type: &str) -> Reply<()> {
    valid("body", "service_name", validate::service_name(service_name))?;
    valid(
        "body",
        "resource_type",
        validate::resource_type(resource_type),
    )
}

#[derive(Deserialize)]
struct CheckBody {
    checks: Vec<CheckItem>,
}

#[derive(Deserialize)]
struct CheckItem {
    service_name: String,
    resource_type: String,
    resource_id: Uuid,
    action: Action,
}

async fn check(
    app: Shared,
    User(service, user): User,
    Body(body): Body<CheckBody>,
) -> Reply<Json<Value>> {
    let (count, max) = (body.checks.len(), validate::MAX_CHECKS_PER_REQUEST);
    if count > max {
        let message = format!("List should have at most {max} items, not {count}");
        return valid("body", "checks", Err(Error::invalid_input(message)));
    }
    let checks = Vec::from_iter(body.checks.into_iter().map(|item| {
        PermissionCheck::new(item.resource_type, item.resource_id, item.action)
            .for_service(item.service_name)
    }));
    valid("body", "checks", validate::checks(&checks))?;
    let call = Call::check(&user.token, checks.clone());
    let results = app
        .mock
        .serve(call, |e| e.records.check(service.scope(), &user, &checks))
        .await?;
    Ok(Json(json!({ "results": results })))
}

#[derive(Deserialize)]
struct AccessibleBody {
    service_name: String,
    resource_type: String,
    action: Action,
    workspace_id: WorkspaceId,
    limit: Option<u32>,
}

async fn accessible(
    app: Shared,
    User(service, user): User,
    Body(body): Body<AccessibleBody>,
) -> Reply<Json<Value>> {
    let (scope, kind) = (service.scope(), &body.resource_type);
    valid_names(&body.service_name, kind)?;
    valid("body", "limit", validate::list_limit(body.limit))?;
    let call = Call::new(Operation::Accessible, Some(&user.token)).about(kind, None);
    let list = app.mock.serve(call, |engine| {
        require_scope(scope, &body.service_name)?;
        engine.records.accessible(
            scope,
            &user,
            kind,
            body.action,
            body.workspace_id,
            body.limit,
        )
    });
    let list = list.await?;
    Ok(Json(json!({
        "resource_ids": list.resource_ids(), "has_full_access": list.has_full_access()
    })))
}

#[derive(Deserialize)]
struct RegisterBody {
    service_name: String,
    resource_type: String,
    resource_id: Uuid,
    workspace_id: WorkspaceId,
    owner_id: UserId,
    #[serde(default)]
    visibility: Visibility,
}

async fn register(
    app: Shared,
    service: Service,
    Body(body): Body<RegisterBody>,
) -> Reply<(StatusCode, Json<ResourceAcl>)> {
    let (scope, kind, id) = (service.scope(), &body.resource_type, body.resource_id);
    valid_names(&body.service_name, kind)?;
    valid(
        "body",
        "visibility",
        app.mock.engine().records.require_supported(body.visibility),
    )?;
    let acl = ResourceAcl::new(
        scope,
        kind,
        id,
        body.workspace_id,
        body.owner_id,
        body.visibility,
    );
    let call = Call::new(Operation::RegisterResource, None).about(kind, Some(id));
    let acl = app.mock.serve(call, |engine| {
        require_scope(scope, &body.service_name)?;
        engine.records.register(&engine.directory, acl)
    });
    Ok((StatusCode::CREATED, Json(acl.await?)))
}

/// The service, type and id in the path of a resource.
#[derive(Deserialize)]
struct Resource(String, String, Uuid);

impl Resource {
    fn call(&self, service: &Service, operation: Operation) -> Reply<Call> {
        require_scope(service.scope(), &self.0)?;
        Ok(Call::new(operation, None).about(&self.1, Some(self.2)))
    }
}

async fn acl(app: Shared, service: Service, Path(at): Path<Resource>) -> Reply<Json<ResourceAcl>> {
    let call = at.call(&service, Operation::GetResourceAcl)?;
    Ok(Json(
        app.mock
            .serve(call, |engine| {
                engine.records.acl(&at.0, &at.1, at.2).cloned()
            })
            .await?,
    ))
}

async fn enriched_acl(
    app: Shared,
    service: Service,
    Path(at): Path<Resource>,
) -> Reply<Json<EnrichedResourceAcl>> {
    let acl = app.mock.serve(
        at.call(&service, Operation::GetEnrichedResourceAcl)?,
        |engine| {
            Ok(engine
                .directory
                .enrich(engine.records.acl(&at.0, &at.1, at.2)?))
        },
    );
    Ok(Json(acl.await?))
}

async fn deregister(app: Shared, service: Service, Path(at): Path<Resource>) -> Reply<StatusCode> {
    let call = at.call(&service, Operation::DeregisterResource)?;
    app.mock
        .serve(call, |engine| engine.records.deregister(&at.0, &at.1, at.2))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct ShareBody {
    #[serde(flatten)]
    grantee: Grantee,
    permission: Action,
}

async fn share(
    app: Shared,
    User(service, user): User,
    Path(record): Path<Uuid>,
    Body(body): Body<ShareBody>,
) -> Reply<(StatusCode, Json<Value>)> {
    let share = Share::new(body.grantee, body.permission);
    let shared = app
        .mock
        .serve(Call::new(Operation::Share, Some(&user.token)), |engine| {
            engine.records.share(
                &engine.directory,
                service.scope(),
                Some(&user),
                record,
                share,
            )
        });
    shared.await?;
    Ok((StatusCode::CREATED, ok()))
}

async fn unshare(
    app: Shared,
    service: Service,
    Path(record): Path<Uuid>,
    Body(body): Body<ShareBody>,
) -> Reply<Json<Value>> {
    let call = Call::new(Operation::Unshare, None);
    app.mock
        .serve(call, |e| {
            e.records.unshare(service.scope(), record, body.grantee)
        })
        .await?;
    Ok(ok())
}

#[derive(Deserialize)]
struct VisibilityBody {
    visibility: Visibility,
}

async fn set_visibility(
    app: Shared,
    service: Service,
    Path(record): Path<Uuid>,
    Body(VisibilityBody { visibility }): Body<VisibilityBody>,
) -> Reply<Json<ResourceAcl>> {
    valid(
        "body",
        "visibility",
        app.mock.engine().records.require_supported(visibility),
    )?;
    let acl = app
        .mock
        .serve(Call::new(Operation::UpdateVisibility, None), |engine| {
            engine
                .records
                .set_visibility(service.scope(), record, visibility)
        });
    Ok(Json(acl.await?))
}

#[derive(Deserialize)]
struct MemberSearch {
    q: Option<String>,
    limit: Option<i64>,
}

async fn members(
    app: Shared,
    User(_, user): User,
    Path(workspace): Path<WorkspaceId>,
    Query(search): Query<MemberSearch>,
) -> Reply<Json<Vec<WorkspaceMember>>> {
    valid("query", "q", validate::member_query(search.q.as_deref()))?;
    let call = Call::new(Operation::SearchWorkspaceMembers, Some(&user.token));
    let members = app.mock.serve(call, |engine| {
        engine
            .directory
            .search_members(&user, workspace, search.q.as_deref(), search.limit)
    });
    Ok(Json(members.await?))
}

async fn groups(
    app: Shared,
    User(_, user): User,
    Path(workspace): Path<WorkspaceId>,
) -> Reply<Json<Vec<Group>>> {
    let call = Call::new(Operation::ListGroups, Some(&user.token));
    Ok(Json(
        app.mock
            .serve(call, |engine| {
                engine.directory.list_groups(&user, workspace)
            })
            .await?,
    ))
}

async fn group_members(
    app: Shared,
    User(_, user): User,
    Path((workspace, group)): Path<(WorkspaceId, GroupId)>,
) -> Reply<Json<Vec<GroupMember>>> {
    let call = Call::new(Operation::GetGroupMembers, Some(&user.token));
    Ok(Json(
        app.mock
            .serve(call, |e| e.directory.group_members(&user, workspace, group))
            .await?,
    ))
}

async fn whoami(service: Service) -> Json<Value> {
    Json(json!({
        "service_name": service.name, "effective_scope": service.scope(), "realm": service.realm
    }))
}

async fn jwks(app: Shared) -> Json<Value> {
    Json(json!({ "keys": Vec::from_iter(app.keys.lock().iter().map(|key| key.jwk())) }))
}
