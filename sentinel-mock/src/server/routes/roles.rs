//! The routes under `/roles`.

use axum::{Json, http::StatusCode};
use sentinel_core::{ActionDefinition, RegisteredAction, WorkspaceId, validate};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    calls::{Call, Operation},
    engine::{Service, require_scope},
    server::{
        extract::{AppState, Body, Query, User},
        reply::{Reply, valid},
    },
};

#[derive(Deserialize)]
pub(super) struct RegisterActionsBody {
    service_name: String,
    actions: Vec<ActionDefinition>,
}

pub(super) async fn register(
    app: AppState,
    service: Service,
    Body(body): Body<RegisterActionsBody>,
) -> Reply<(StatusCode, Json<Vec<RegisteredAction>>)> {
    let scope = &body.service_name;
    valid("service_name", validate::service_name(scope))?;
    valid("actions", validate::action_definitions(&body.actions))?;

    let call = Call::new(Operation::RegisterActions, None);
    let registered = app.mock.serve(call, |engine| {
        require_scope(service.scope(), scope)?;
        Ok(engine.roles.register(scope, &body.actions))
    });
    Ok((StatusCode::CREATED, Json(registered.await?)))
}

#[derive(Deserialize)]
pub(super) struct CheckActionBody {
    service_name: String,
    action: String,
    workspace_id: WorkspaceId,
}

pub(super) async fn check_action(
    app: AppState,
    User(service, user): User,
    Body(body): Body<CheckActionBody>,
) -> Reply<Json<Value>> {
    let scope = &body.service_name;
    valid("service_name", validate::service_name(scope))?;
    valid("action", validate::action_name(&body.action))?;

    let call = Call::check_action(&user.token, &body.action);
    let roles = app.mock.serve(call, |engine| {
        require_scope(service.scope(), scope)?;
        engine.roles_with(scope, &user, &body.action, body.workspace_id)
    });

    let roles = roles.await?;
    Ok(Json(
        json!({ "allowed": !roles.is_empty(), "roles": roles }),
    ))
}

#[derive(Deserialize)]
pub(super) struct UserActionsQuery {
    service_name: String,
    workspace_id: WorkspaceId,
}

pub(super) async fn user_actions(
    app: AppState,
    User(service, user): User,
    Query(query): Query<UserActionsQuery>,
) -> Reply<Json<Value>> {
    let call = Call::new(Operation::GetUserActions, Some(&user.token));
    let actions = app.mock.serve(call, |engine| {
        require_scope(service.scope(), &query.service_name)?;
        engine.user_actions(service.scope(), &user, query.workspace_id)
    });
    Ok(Json(json!({ "actions": actions.await? })))
}
