//! The routes under `/workspaces`.

use axum::Json;
use sentinel_core::{Group, GroupId, GroupMember, WorkspaceId, WorkspaceMember, validate};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    calls::{Call, Operation},
    server::{
        extract::{AppState, Member, Path, Query},
        reply::{Refusal, Reply},
    },
    version::ServerVersion,
};

#[derive(Deserialize)]
pub(super) struct MemberSearch {
    q: Option<String>,
    limit: Option<i64>,
}

pub(super) async fn members(
    app: AppState,
    Member(user): Member,
    Path(workspace): Path<WorkspaceId>,
    Query(search): Query<MemberSearch>,
) -> Reply<Json<Value>> {
    let query = search.q.as_deref();
    validate::member_query(query)
        .map_err(|error| Refusal::invalid(vec!["query".into(), "q".into()], error.detail()))?;

    let call = Call::new(Operation::SearchWorkspaceMembers, Some(&user.token));
    let members = app.mock.serve(call, |engine| {
        let members = engine.search_members(&user, workspace, query, search.limit)?;
        let as_json = |member| member_json(member, engine.version());
        Ok(members.into_iter().map(as_json).collect())
    });
    Ok(Json(members.await?))
}

/// A server that lists organizations writes `null` for a member who has none.
fn member_json(member: WorkspaceMember, version: ServerVersion) -> Value {
    let mut listed = json!(member);
    if version.lists_members_organizations() {
        listed["org_id"] = json!(member.organization_id);
    }
    listed
}

pub(super) async fn groups(
    app: AppState,
    Member(user): Member,
    Path(workspace): Path<WorkspaceId>,
) -> Reply<Json<Vec<Group>>> {
    let call = Call::new(Operation::ListGroups, Some(&user.token));
    let groups = app.mock.serve(call, |engine| {
        engine.directory.list_groups(&user, workspace)
    });
    Ok(Json(groups.await?))
}

pub(super) async fn group_members(
    app: AppState,
    Member(user): Member,
    Path((workspace, group)): Path<(WorkspaceId, GroupId)>,
) -> Reply<Json<Vec<GroupMember>>> {
    let call = Call::new(Operation::GetGroupMembers, Some(&user.token));
    let members = app.mock.serve(call, |engine| {
        engine.directory.group_members(&user, workspace, group)
    });
    Ok(Json(members.await?))
}
