//! The routes under `/permissions`.

use axum::{Extension, Json, http::StatusCode};
use sentinel_core::{
    Action, EnrichedResourceAcl, Error, Grantee, PermissionCheck, ResourceAcl, Share, UserId, Uuid,
    Visibility, WorkspaceId,
    validate::{self, MAX_CHECKS_PER_REQUEST},
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    calls::{Call, Operation},
    engine::{Service, require_scope},
    server::{
        app::App,
        extract::{AppState, Body, Path, User},
        reply::{Reply, ok, valid},
        worker::Work,
    },
};

fn valid_names(service_name: &str, resource_type: &str) -> Reply<()> {
    valid("service_name", validate::service_name(service_name))?;
    valid("resource_type", validate::resource_type(resource_type))
}

fn valid_visibility(app: &App, visibility: Visibility) -> Reply<()> {
    let supported = app.mock.engine().records.require_supported(visibility);
    valid("visibility", supported)
}

#[derive(Deserialize)]
pub(super) struct CheckBody {
    checks: Vec<CheckItem>,
}

#[derive(Deserialize)]
struct CheckItem {
    service_name: String,
    resource_type: String,
    resource_id: Uuid,
    action: Action,
}

pub(super) async fn check(
    app: AppState,
    User(service, user): User,
    Body(body): Body<CheckBody>,
) -> Reply<(Extension<Work>, Json<Value>)> {
    let count = body.checks.len();
    if count > MAX_CHECKS_PER_REQUEST {
        let message =
            format!("List should have at most {MAX_CHECKS_PER_REQUEST} items, not {count}");
        return valid("checks", Err(Error::invalid_input(message)));
    }

    let checks = Vec::from_iter(body.checks.into_iter().map(|item| {
        PermissionCheck::new(item.resource_type, item.resource_id, item.action)
            .for_service(item.service_name)
    }));
    valid("checks", validate::checks(&checks))?;

    let call = Call::check(&user.token, checks.clone());
    let results = app.mock.serve(call, |engine| {
        engine.records.check(service.scope(), &user, &checks)
    });

    let reply = json!({ "results": results.await? });
    Ok((Extension(Work::checking(count)), Json(reply)))
}

#[derive(Deserialize)]
pub(super) struct AccessibleBody {
    service_name: String,
    resource_type: String,
    action: Action,
    workspace_id: WorkspaceId,
    limit: Option<u32>,
}

pub(super) async fn accessible(
    app: AppState,
    User(service, user): User,
    Body(body): Body<AccessibleBody>,
) -> Reply<(Extension<Work>, Json<Value>)> {
    let scope = service.scope();
    let resource_type = &body.resource_type;
    valid_names(&body.service_name, resource_type)?;
    valid("limit", validate::list_limit(body.limit))?;

    let call = Call::new(Operation::Accessible, Some(&user.token)).about(resource_type, None);
    let list = app.mock.serve(call, |engine| {
        require_scope(scope, &body.service_name)?;
        engine.records.accessible(
            scope,
            &user,
            resource_type,
            body.action,
            body.workspace_id,
            body.limit,
        )
    });
    let list = list.await?;

    let ids = list.resource_ids();
    let reply = json!({ "resource_ids": ids, "has_full_access": list.has_full_access() });
    Ok((Extension(Work::listing(ids.len())), Json(reply)))
}

#[derive(Deserialize)]
pub(super) struct RegisterResourceBody {
    service_name: String,
    resource_type: String,
    resource_id: Uuid,
    workspace_id: WorkspaceId,
    owner_id: UserId,
    #[serde(default)]
    visibility: Visibility,
}

pub(super) async fn register(
    app: AppState,
    service: Service,
    Body(body): Body<RegisterResourceBody>,
) -> Reply<(StatusCode, Json<ResourceAcl>)> {
    let scope = service.scope();
    let resource_type = &body.resource_type;
    let id = body.resource_id;
    valid_names(&body.service_name, resource_type)?;
    valid_visibility(&app, body.visibility)?;

    let acl = ResourceAcl::new(
        scope,
        resource_type,
        id,
        body.workspace_id,
        body.owner_id,
        body.visibility,
    );
    let call = Call::new(Operation::RegisterResource, None).about(resource_type, Some(id));
    let acl = app.mock.serve(call, |engine| {
        require_scope(scope, &body.service_name)?;
        engine.records.register(&engine.directory, acl)
    });
    Ok((StatusCode::CREATED, Json(acl.await?)))
}

#[derive(Deserialize)]
pub(super) struct ResourcePath {
    service: String,
    resource_type: String,
    id: Uuid,
}

impl ResourcePath {
    fn call(&self, service: &Service, operation: Operation) -> Reply<Call> {
        require_scope(service.scope(), &self.service)?;
        Ok(Call::new(operation, None).about(&self.resource_type, Some(self.id)))
    }
}

pub(super) async fn acl(
    app: AppState,
    service: Service,
    Path(at): Path<ResourcePath>,
) -> Reply<Json<ResourceAcl>> {
    let call = at.call(&service, Operation::GetResourceAcl)?;
    let acl = app.mock.serve(call, |engine| {
        engine
            .records
            .acl(&at.service, &at.resource_type, at.id)
            .cloned()
    });
    Ok(Json(acl.await?))
}

pub(super) async fn enriched_acl(
    app: AppState,
    service: Service,
    Path(at): Path<ResourcePath>,
) -> Reply<Json<EnrichedResourceAcl>> {
    let call = at.call(&service, Operation::GetEnrichedResourceAcl)?;
    let acl = app.mock.serve(call, |engine| {
        let acl = engine.records.acl(&at.service, &at.resource_type, at.id)?;
        Ok(engine.directory.enrich(acl))
    });
    Ok(Json(acl.await?))
}

pub(super) async fn deregister(
    app: AppState,
    service: Service,
    Path(at): Path<ResourcePath>,
) -> Reply<StatusCode> {
    let call = at.call(&service, Operation::DeregisterResource)?;
    let removal = app.mock.serve(call, |engine| {
        engine
            .records
            .deregister(&at.service, &at.resource_type, at.id)
    });

    removal.await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
pub(super) struct ShareBody {
    #[serde(flatten)]
    grantee: Grantee,
    permission: Action,
}

pub(super) async fn share(
    app: AppState,
    User(service, user): User,
    Path(record): Path<Uuid>,
    Body(body): Body<ShareBody>,
) -> Reply<(StatusCode, Json<Value>)> {
    let scope = service.scope();
    let share = Share::new(body.grantee, body.permission);

    let call = Call::new(Operation::Share, Some(&user.token));
    let sharing = app.mock.serve(call, |engine| {
        let records = &mut engine.records;
        records.share(&engine.directory, scope, &user, record, share)
    });

    sharing.await?;
    Ok((StatusCode::CREATED, ok()))
}

pub(super) async fn unshare(
    app: AppState,
    service: Service,
    Path(record): Path<Uuid>,
    Body(body): Body<ShareBody>,
) -> Reply<Json<Value>> {
    let call = Call::new(Operation::Unshare, None);
    let removal = app.mock.serve(call, |engine| {
        engine
            .records
            .unshare(service.scope(), record, body.grantee)
    });

    removal.await?;
    Ok(ok())
}

#[derive(Deserialize)]
pub(super) struct VisibilityBody {
    visibility: Visibility,
}

pub(super) async fn set_visibility(
    app: AppState,
    service: Service,
    Path(record): Path<Uuid>,
    Body(body): Body<VisibilityBody>,
) -> Reply<Json<ResourceAcl>> {
    valid_visibility(&app, body.visibility)?;

    let call = Call::new(Operation::UpdateVisibility, None);
    let acl = app.mock.serve(call, |engine| {
        let records = &mut engine.records;
        records.set_visibility(service.scope(), record, body.visibility)
    });
    Ok(Json(acl.await?))
}
