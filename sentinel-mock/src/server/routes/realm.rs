//! The routes under `/realm`, and `/organizations`.

use axum::Json;
use sentinel_core::Organization;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    calls::{Call, Operation},
    engine::Service,
    server::{
        extract::{AppState, Body, Query},
        reply::Reply,
    },
};

pub(super) async fn whoami(service: Service) -> Json<Value> {
    Json(json!({
        "service_name": service.name,
        "effective_scope": service.scope(),
        "realm": service.realm,
    }))
}

/// The server requires an object as the body, and reads nothing in it.
pub(super) async fn machine_token(
    app: AppState,
    service: Service,
    _: Body<Map<String, Value>>,
) -> Reply<Json<Value>> {
    let call = Call::new(Operation::MintMachineToken, None);
    let minting = app
        .mock
        .serve(call, |engine| engine.machine_tokens.issue(&service));

    let minted = minting.await?;
    Ok(Json(json!({
        "token": minted.token.expose(),
        "expires_in": minted.expires_in.as_secs(),
    })))
}

#[derive(Deserialize)]
pub(super) struct OrganizationsQuery {
    #[serde(default)]
    include_disabled: bool,
}

pub(super) async fn organizations(
    app: AppState,
    _: Service,
    Query(query): Query<OrganizationsQuery>,
) -> Reply<Json<Vec<Organization>>> {
    let call = Call::new(Operation::ListOrganizations, None);
    let listed = app.mock.serve(call, |engine| {
        Ok(engine.organizations.list(query.include_disabled))
    });
    Ok(Json(listed.await?))
}
