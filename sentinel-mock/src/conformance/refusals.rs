//! Cases about errors.

use sentinel_core::{
    Action, Error, Grantee, PermissionCheck, Result, Token, Uuid, Visibility, validate,
};

use super::case::{Case, NONE, refused};

/// The outcome of each operation that takes a resource type, as the author.
async fn typed_operations(case: &Case<'_>, kind: &str, id: Uuid) -> Vec<Result<()>> {
    let backend = case.backend;
    let people = case.people;

    let (token, workspace, open) = (
        &people.author.token,
        people.workspace,
        Visibility::Workspace,
    );
    let grantee = Grantee::Group(people.group);
    vec![
        backend.can(token, kind, id, Action::View).await.map(drop),
        backend
            .check(token, &[PermissionCheck::new(kind, id, Action::View)])
            .await
            .map(drop),
        backend
            .accessible(token, kind, Action::View, workspace, None)
            .await
            .map(drop),
        backend
            .register_resource(kind, id, workspace, people.author.id, open)
            .await
            .map(drop),
        backend.share(token, kind, id, grantee, Action::View).await,
        backend.unshare(token, kind, id, grantee).await,
        backend
            .update_visibility(token, kind, id, open)
            .await
            .map(drop),
        backend.get_resource_acl(kind, id).await.map(drop),
        backend.get_enriched_resource_acl(kind, id).await.map(drop),
        backend.deregister_resource(kind, id).await,
    ]
}

/// The outcome of each operation that reads the workspace as the token's user.
async fn workspace_reads(case: &Case<'_>, token: &Token) -> Vec<Result<()>> {
    let backend = case.backend;
    let people = case.people;

    vec![
        case.list(token, None).await.map(drop),
        backend
            .search_workspace_members(token, people.workspace, None, None)
            .await
            .map(drop),
        backend.list_groups(token, people.workspace).await.map(drop),
        backend
            .get_group_members(token, people.workspace, people.group)
            .await
            .map(drop),
    ]
}

pub(super) async fn bad_input_is_refused_before_any_request(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let (token, id) = (&people.author.token, Uuid::new_v4());
    for bad in [
        "",
        "Document",
        "1doc",
        "a/b",
        "../x",
        "a b",
        &"d".repeat(256),
    ] {
        let expected = validate::resource_type(bad).expect_err("a bad type");
        for outcome in typed_operations(case, bad, id).await {
            assert_eq!(
                refused!(async { outcome }, InvalidInput, None).detail(),
                expected.detail()
            );
        }
    }
    let checks = [PermissionCheck::new(kind, id, Action::View).for_service("Bad Name")];
    refused!(backend.check(token, &checks), InvalidInput, None);
    refused!(case.list(token, Some(0)), InvalidInput, None);
    refused!(case.list(token, Some(10_001)), InvalidInput, None);
    let query = "x".repeat(101);
    let search = backend.search_workspace_members(token, people.workspace, Some(&query), None);
    refused!(search, InvalidInput, None);
    Ok(())
}

pub(super) async fn bad_tokens_are_refused(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let id = case.resource(Visibility::Workspace).await?;
    let grantee = Grantee::Group(people.group);
    for token in [
        &people.expired_token,
        &people.revoked_token,
        &Token::new("garbage")?,
    ] {
        refused!(
            backend.can(token, kind, id, Action::View),
            TokenRefused,
            Some(401)
        );
        refused!(
            backend.share(token, kind, id, grantee, Action::View),
            TokenRefused,
            Some(401)
        );
        for outcome in workspace_reads(case, token).await {
            refused!(async { outcome }, TokenRefused, Some(401));
        }
    }
    Ok(())
}

pub(super) async fn other_scopes_and_workspaces_are_forbidden(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let id = case.resource(Visibility::Workspace).await?;
    assert!(
        backend
            .can(&people.author.token, kind, id, Action::View)
            .await?
    );
    let own = PermissionCheck::new(kind, id, Action::View);
    let checks = [own.clone(), own.for_service("another-service")];
    refused!(
        backend.check(&people.author.token, &checks),
        Forbidden,
        Some(403)
    );
    for outcome in workspace_reads(case, &people.outsider.token).await {
        refused!(async { outcome }, Forbidden, Some(403));
    }
    Ok(())
}

pub(super) async fn only_the_owner_and_admins_may_share(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let id = case.resource(Visibility::Private).await?;
    case.share(id, Grantee::User(people.editor.id), Action::Edit)
        .await?;
    let grantee = Grantee::User(people.viewer.id);
    for token in [
        &people.editor.token,
        &people.viewer.token,
        &people.outsider.token,
    ] {
        refused!(
            backend.share(token, kind, id, grantee, Action::View),
            Forbidden,
            Some(403)
        );
    }
    assert_eq!(case.access(&people.viewer, id).await?, NONE);
    Ok(())
}

pub(super) async fn strangers_cannot_own_or_receive(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let (outsider, private) = (people.outsider.id, Visibility::Private);
    let id = Uuid::new_v4();
    let register = backend.register_resource(kind, id, people.workspace, outsider, private);
    refused!(register, InvalidInput, Some(400));
    case.register(id, private).await?;
    for grantee in [
        Grantee::User(outsider),
        Grantee::Group(people.outside_group),
    ] {
        refused!(
            case.share(id, grantee, Action::View),
            InvalidInput,
            Some(400)
        );
    }
    Ok(())
}

pub(super) async fn what_is_missing_is_not_found(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let (token, id, grantee) = (
        &people.author.token,
        Uuid::new_v4(),
        Grantee::Group(people.group),
    );
    refused!(backend.get_resource_acl(kind, id), NotFound, Some(404));
    refused!(
        backend.get_enriched_resource_acl(kind, id),
        NotFound,
        Some(404)
    );
    refused!(backend.deregister_resource(kind, id), NotFound, Some(404));
    refused!(case.share(id, grantee, Action::View), NotFound, Some(404));
    refused!(
        backend.unshare(token, kind, id, grantee),
        NotFound,
        Some(404)
    );
    refused!(
        backend.update_visibility(token, kind, id, Visibility::Private),
        NotFound,
        Some(404)
    );
    case.register(id, Visibility::Private).await?;
    refused!(
        backend.unshare(token, kind, id, grantee),
        NotFound,
        Some(404)
    );
    let members = backend.get_group_members(token, people.workspace, people.outside_group);
    refused!(members, NotFound, Some(404));
    Ok(())
}

pub(super) async fn public_is_not_supported(case: &Case<'_>) -> Result<()> {
    let (token, id) = (
        &case.people.author.token,
        case.resource(Visibility::Private).await?,
    );
    let update = case
        .backend
        .update_visibility(token, &case.kind, id, Visibility::Public);
    for error in [
        refused!(case.resource(Visibility::Public), InvalidInput, Some(422)),
        refused!(update, InvalidInput, Some(422)),
    ] {
        assert!(
            error
                .detail()
                .contains("does not support the visibility `public`"),
            "{error}"
        );
    }
    Ok(())
}

/// This case closes the backend, so it runs last.
pub(super) async fn a_closed_backend_refuses_every_call(case: &Case<'_>) -> Result<()> {
    let (author, id) = (
        &case.people.author,
        case.resource(Visibility::Workspace).await?,
    );
    case.access(author, id).await?;
    case.list(&author.token, None).await?;
    case.backend.close().await;
    case.backend.close().await;
    let mut outcomes = typed_operations(case, &case.kind, id).await;
    outcomes.extend(workspace_reads(case, &author.token).await);
    outcomes.push(case.backend.check(&author.token, &[]).await.map(drop));

    let workspace = case.people.workspace;
    match case
        .backend
        .check_action(&author.token, "reports:view", workspace)
        .await
    {
        Err(Error::Unsupported { .. }) => {}
        outcome => outcomes.push(outcome.map(drop)),
    }

    for outcome in outcomes {
        refused!(async { outcome }, Closed, None);
    }
    Ok(())
}
