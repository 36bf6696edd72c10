//! Cases about errors.

use sentinel_core::{
    Action, Error, Grantee, PermissionCheck, Result, Token, Uuid, Visibility, validate,
};

use super::case::{Case, EDIT, NONE, refused};

/// Makes the calls one after another, and keeps whether each succeeded.
macro_rules! outcomes {
    ($($call:expr,)+) => {
        vec![$($call.await.map(drop)),+]
    };
}

/// The outcome of each operation that takes a resource type, as the author.
async fn typed_operations(case: &Case<'_>, resource_type: &str, id: Uuid) -> Vec<Result<()>> {
    let backend = case.backend;
    let author = &case.people.author;
    let token = &author.token;
    let workspace = case.people.workspace;
    let grantee = Grantee::Group(case.people.group);
    let checks = [PermissionCheck::new(resource_type, id, Action::View)];

    outcomes![
        backend.can(token, resource_type, id, Action::View),
        backend.check(token, &checks),
        backend.accessible(token, resource_type, Action::View, workspace, None),
        backend.register_resource(
            resource_type,
            id,
            workspace,
            author.id,
            Visibility::Workspace
        ),
        backend.share(token, resource_type, id, grantee, Action::View),
        backend.unshare(token, resource_type, id, grantee),
        backend.update_visibility(token, resource_type, id, Visibility::Workspace),
        backend.get_resource_acl(resource_type, id),
        backend.get_enriched_resource_acl(resource_type, id),
        backend.deregister_resource(resource_type, id),
    ]
}

/// The outcome of each operation that reads the workspace as the token's user.
async fn workspace_reads(case: &Case<'_>, token: &Token) -> Vec<Result<()>> {
    let backend = case.backend;
    let workspace = case.people.workspace;

    outcomes![
        case.list(token, None),
        backend.search_workspace_members(token, workspace, None, None),
        backend.list_groups(token, workspace),
        backend.get_group_members(token, workspace, case.people.group),
    ]
}

pub(super) async fn bad_input_is_refused_before_any_request(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let token = &case.people.author.token;
    let id = Uuid::new_v4();

    let too_long = "d".repeat(256);
    for bad in ["", "Document", "1doc", "a/b", "../x", "a b", &too_long] {
        let expected = validate::resource_type(bad).expect_err("a bad type");

        for outcome in typed_operations(case, bad, id).await {
            let error = refused!(async { outcome }, InvalidInput, None);
            assert_eq!(error.detail(), expected.detail());
        }
    }

    let checks =
        [PermissionCheck::new(&case.resource_type, id, Action::View).for_service("Bad Name")];
    refused!(backend.check(token, &checks), InvalidInput, None);
    refused!(case.list(token, Some(0)), InvalidInput, None);
    refused!(case.list(token, Some(10_001)), InvalidInput, None);

    let query = "x".repeat(101);
    let search = backend.search_workspace_members(token, case.people.workspace, Some(&query), None);
    refused!(search, InvalidInput, None);
    Ok(())
}

/// The outcome of each write that takes a user's token. Each would change who has access.
async fn guarded_writes(case: &Case<'_>, token: &Token, id: Uuid) -> Vec<Result<()>> {
    let backend = case.backend;
    let resource_type = &case.resource_type;
    let editor = Grantee::User(case.people.editor.id);
    let viewer = Grantee::User(case.people.viewer.id);

    outcomes![
        backend.share(token, resource_type, id, viewer, Action::View),
        backend.unshare(token, resource_type, id, editor),
        backend.update_visibility(token, resource_type, id, Visibility::Workspace),
    ]
}

/// A private resource that the editor may edit.
async fn shared_with_the_editor(case: &Case<'_>) -> Result<Uuid> {
    let id = case.resource(Visibility::Private).await?;
    case.share(id, case.people.editor.id.into(), Action::Edit)
        .await?;
    Ok(id)
}

async fn assert_only_the_editor_has_access(case: &Case<'_>, id: Uuid) -> Result<()> {
    assert_eq!(case.access(&case.people.editor, id).await?, EDIT);
    assert_eq!(case.access(&case.people.viewer, id).await?, NONE);
    Ok(())
}

pub(super) async fn bad_tokens_are_refused(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let id = shared_with_the_editor(case).await?;
    let unregistered = Uuid::new_v4();

    let garbage = Token::new("garbage")?;
    for token in [&people.expired_token, &people.revoked_token, &garbage] {
        let mut outcomes =
            outcomes![
                case.backend
                    .can(token, &case.resource_type, id, Action::View),
            ];
        outcomes.extend(workspace_reads(case, token).await);
        outcomes.extend(guarded_writes(case, token, id).await);
        outcomes.extend(guarded_writes(case, token, unregistered).await);

        for outcome in outcomes {
            refused!(async { outcome }, TokenRefused, Some(401));
        }
    }
    assert_only_the_editor_has_access(case, id).await
}

pub(super) async fn other_scopes_and_workspaces_are_forbidden(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let author = &case.people.author.token;
    let id = case.resource(Visibility::Workspace).await?;

    // A cache now has the first item, and must still not answer.
    assert!(
        backend
            .can(author, &case.resource_type, id, Action::View)
            .await?
    );
    let own = PermissionCheck::new(&case.resource_type, id, Action::View);
    let checks = [own.clone(), own.for_service("another-service")];
    refused!(backend.check(author, &checks), Forbidden, Some(403));

    for outcome in workspace_reads(case, &case.people.outsider.token).await {
        refused!(async { outcome }, Forbidden, Some(403));
    }
    Ok(())
}

pub(super) async fn only_the_owner_and_admins_may_write(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let id = shared_with_the_editor(case).await?;

    for person in [&people.editor, &people.viewer, &people.outsider] {
        for outcome in guarded_writes(case, &person.token, id).await {
            refused!(async { outcome }, Forbidden, Some(403));
        }
    }
    assert_only_the_editor_has_access(case, id).await?;

    for person in [&people.author, &people.admin] {
        let id = shared_with_the_editor(case).await?;
        for outcome in guarded_writes(case, &person.token, id).await {
            outcome?;
        }
    }
    Ok(())
}

pub(super) async fn someone_elses_id_cannot_be_registered(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let id = shared_with_the_editor(case).await?;
    let elsewhere = people.outsider.token.unverified_workspace();

    let others = [
        (Some(people.workspace), people.viewer.id),
        (elsewhere, people.outsider.id),
    ];
    for (workspace, owner) in others {
        let Some(workspace) = workspace else { continue };

        let open = Visibility::Workspace;
        let register =
            case.backend
                .register_resource(&case.resource_type, id, workspace, owner, open);
        refused!(register, Conflict, Some(409));
    }
    assert_only_the_editor_has_access(case, id).await
}

pub(super) async fn strangers_cannot_own_or_receive(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let outsider = people.outsider.id;
    let private = Visibility::Private;
    let id = Uuid::new_v4();

    let register =
        backend.register_resource(&case.resource_type, id, people.workspace, outsider, private);
    refused!(register, InvalidInput, Some(400));

    case.register(id, private).await?;
    for grantee in [outsider.into(), people.outside_group.into()] {
        let share = case.share(id, grantee, Action::View);
        refused!(share, InvalidInput, Some(400));
    }
    Ok(())
}

pub(super) async fn what_is_missing_is_not_found(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let grantee = Grantee::Group(people.group);
    let unregistered = Uuid::new_v4();
    let unshared = case.resource(Visibility::Private).await?;

    let outcomes = outcomes![
        backend.get_resource_acl(&case.resource_type, unregistered),
        backend.get_enriched_resource_acl(&case.resource_type, unregistered),
        backend.deregister_resource(&case.resource_type, unregistered),
        case.share(unregistered, grantee, Action::View),
        case.unshare(unregistered, grantee),
        case.set_visibility(unregistered, Visibility::Private),
        case.unshare(unshared, grantee),
        backend.get_group_members(&people.author.token, people.workspace, people.outside_group),
    ];

    for outcome in outcomes {
        refused!(async { outcome }, NotFound, Some(404));
    }
    Ok(())
}

pub(super) async fn public_is_not_supported(case: &Case<'_>) -> Result<()> {
    let id = case.resource(Visibility::Private).await?;

    let outcomes = outcomes![
        case.resource(Visibility::Public),
        case.set_visibility(id, Visibility::Public),
    ];

    for outcome in outcomes {
        let error = refused!(async { outcome }, InvalidInput, Some(422));
        let explanation = "does not support the visibility `public`";
        assert!(error.detail().contains(explanation), "{error}");
    }
    Ok(())
}

/// This case closes the backend, so it runs last.
pub(super) async fn a_closed_backend_refuses_every_call(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let author = &case.people.author;
    let id = case.resource(Visibility::Workspace).await?;

    // A cache now has these answers, and must still refuse.
    case.access(author, id).await?;
    _ = case.list(&author.token, None).await?;

    backend.close().await;
    backend.close().await;

    let mut outcomes = typed_operations(case, &case.resource_type, id).await;
    outcomes.extend(workspace_reads(case, &author.token).await);
    outcomes.push(backend.check(&author.token, &[]).await.map(drop));

    let action = backend.check_action(&author.token, "reports:view", case.people.workspace);
    match action.await {
        Err(Error::Unsupported { .. }) => {}
        outcome => outcomes.push(outcome.map(drop)),
    }

    for outcome in outcomes {
        refused!(async { outcome }, Closed, None);
    }
    Ok(())
}
