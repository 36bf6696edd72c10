//! Cases about reads.

use sentinel_core::{Action, PermissionCheck, Result, Role, Uuid, Visibility};

use super::case::{Access, Case, EDIT, NONE, VIEW};

/// The access of the admin, the author, the editor, the viewer and the outsider.
async fn everyone(case: &Case<'_>, id: Uuid) -> Result<Vec<Access>> {
    let people = case.people;
    let mut access = Vec::new();
    for person in [
        &people.admin,
        &people.author,
        &people.editor,
        &people.viewer,
        &people.outsider,
    ] {
        access.push(case.access(person, id).await?);
    }
    Ok(access)
}

pub(super) async fn a_private_resource_is_for_its_owner_and_admins(case: &Case<'_>) -> Result<()> {
    let id = case.resource(Visibility::Private).await?;
    assert_eq!(everyone(case, id).await?, [EDIT, EDIT, NONE, NONE, NONE]);
    Ok(())
}

pub(super) async fn a_workspace_resource_follows_roles(case: &Case<'_>) -> Result<()> {
    let id = case.resource(Visibility::Workspace).await?;
    assert_eq!(everyone(case, id).await?, [EDIT, EDIT, EDIT, VIEW, NONE]);

    let admin = &case.people.admin.token;
    let as_another_type = case.backend.can(admin, "another-type", id, Action::View);
    assert!(!as_another_type.await?);
    Ok(())
}

pub(super) async fn an_unregistered_resource_is_denied_even_to_admins(
    case: &Case<'_>,
) -> Result<()> {
    assert_eq!(everyone(case, Uuid::new_v4()).await?, [NONE; 5]);
    Ok(())
}

pub(super) async fn check_answers_every_item_in_order(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let scope = &case.people.scope;
    let token = &case.people.viewer.token;
    let open = case.resource(Visibility::Workspace).await?;

    // Every third is a duplicate that is allowed, and every second names our own scope.
    let mut checks = Vec::new();
    let mut expected = Vec::new();
    for index in 0..350 {
        let id = if index % 3 == 0 { open } else { Uuid::new_v4() };
        let mut check = PermissionCheck::new(&case.resource_type, id, Action::View);
        if index % 2 == 0 {
            check = check.for_service(scope);
        }

        expected.push(check.answer(scope, id == open));
        checks.push(check);
    }

    assert_eq!(backend.check(token, &checks[..7]).await?, expected[..7]);
    assert_eq!(backend.check(token, &checks).await?, expected);

    // No checks make no request, so nothing looks at the token.
    assert_eq!(backend.check(&case.people.expired_token, &[]).await?, []);
    Ok(())
}

/// A page is long enough for a backend to answer it by a list, whoever asks.
pub(super) async fn a_page_gets_the_answers_of_its_single_checks(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let shared = case.resource(Visibility::Private).await?;
    case.share(shared, people.group.into(), Action::Edit)
        .await?;

    let mut ids = vec![shared];
    ids.push(case.resource(Visibility::Private).await?);
    ids.push(case.resource(Visibility::Workspace).await?);
    ids.extend((0..9).map(|_| Uuid::new_v4()));

    for (person, views, edits) in [
        (&people.admin, [true, true, true], [true, true, true]),
        (&people.editor, [false, false, true], [false, false, true]),
        (&people.viewer, [true, false, true], [true, false, false]),
        (&people.outsider, [false; 3], [false; 3]),
    ] {
        for (action, expected) in [(Action::View, views), (Action::Edit, edits)] {
            let checks = ids
                .iter()
                .map(|&id| PermissionCheck::new(&case.resource_type, id, action));
            let checks = Vec::from_iter(checks);

            let results = case.backend.check(&person.token, &checks).await?;

            let allowed = Vec::from_iter(results.iter().map(|result| result.allowed));
            assert_eq!(allowed[..3], expected);
            assert_eq!(allowed[3..], [false; 9]);
        }
    }
    Ok(())
}

pub(super) async fn lists_follow_the_same_rules(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let private = case.resource(Visibility::Private).await?;
    let open = case.resource(Visibility::Workspace).await?;

    let viewer = case.list(&people.viewer.token, None).await?;
    assert_eq!(viewer.restriction(), Some(&[open][..]));

    let author = case.list(&people.author.token, None).await?;
    assert!(author.is_listed(private) && author.is_listed(open) && !author.has_full_access());

    let admin = case.list(&people.admin.token, None).await?;
    assert!(admin.has_full_access() && admin.resource_ids().is_empty());

    let token = &people.viewer.token;
    let editable = backend.accessible(
        token,
        &case.resource_type,
        Action::Edit,
        people.workspace,
        None,
    );
    assert_eq!(editable.await?.restriction(), Some(&[][..]));
    Ok(())
}

pub(super) async fn a_limit_cuts_a_list_short(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    for _ in 0..3 {
        case.resource(Visibility::Workspace).await?;
    }

    for (person, is_admin) in [(&people.viewer, false), (&people.admin, true)] {
        for (limit, length, is_cut) in [(2, 2, true), (10_000, 3, false)] {
            let list = case.list(&person.token, Some(limit)).await?;

            assert_eq!(list.resource_ids().len(), length);
            assert_eq!(list.may_be_truncated(), is_cut);
            assert_eq!(list.has_full_access(), is_admin);
        }
    }
    Ok(())
}

pub(super) async fn the_directory_lists_members_and_groups(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let token = &people.editor.token;
    let workspace = people.workspace;

    let search = async |query, limit| {
        let members = backend.search_workspace_members(token, workspace, query, limit);
        let members = members.await?.into_iter();
        Result::<Vec<_>>::Ok(members.map(|each| (each.user_id, each.role)).collect())
    };
    let all = [
        (people.admin.id, Role::Admin),
        (people.author.id, Role::Editor),
        (people.editor.id, Role::Editor),
        (people.viewer.id, Role::Viewer),
    ];
    assert_eq!(search(None, None).await?, all);
    assert_eq!(search(None, Some(2)).await?, all[..2]);
    assert_eq!(search(None, Some(0)).await?, all[..1]);
    assert_eq!(search(Some("VIEWER"), None).await?, all[3..]);
    assert_eq!(search(Some("viewer&limit=1#"), None).await?, []);

    let groups = backend.list_groups(token, workspace).await?;
    let group_ids = Vec::from_iter(groups.iter().map(|group| group.id));
    assert_eq!(group_ids, [people.group]);

    let members = backend.get_group_members(token, workspace, people.group);
    let member_ids = Vec::from_iter(members.await?.iter().map(|member| member.user_id));
    assert_eq!(member_ids, [people.viewer.id]);
    Ok(())
}
