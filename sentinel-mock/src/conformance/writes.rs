//! Cases about writes.

use sentinel_core::{Action, Grantee, Result, Uuid, Visibility};

use super::case::{Access, Case, EDIT, NONE, VIEW};

pub(super) async fn a_second_registration_changes_nothing(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let (id, workspace) = (Uuid::new_v4(), people.workspace);
    let register = |owner, open| backend.register_resource(kind, id, workspace, owner, open);
    let first = register(people.author.id, Visibility::Private).await?;
    assert_eq!(
        (&first.service_name, first.owner_id),
        (&people.scope, Some(people.author.id))
    );
    assert_eq!(
        register(people.editor.id, Visibility::Workspace).await?,
        first
    );
    assert_eq!(case.access(&people.editor, id).await?, NONE);
    Ok(())
}

pub(super) async fn the_next_read_reflects_every_write(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let (id, token, viewer) = (Uuid::new_v4(), &people.author.token, &people.viewer);
    let expect = async |access: Access, after: &str| {
        assert_eq!(case.access(viewer, id).await?, access, "after {after}");
        let is_listed = case.list(&viewer.token, None).await?.contains(id);
        assert_eq!(is_listed, access.view, "the list after {after}");
        Result::<_>::Ok(())
    };
    expect(NONE, "nothing").await?;
    case.register(id, Visibility::Workspace).await?;
    expect(VIEW, "register").await?;
    backend
        .update_visibility(token, kind, id, Visibility::Private)
        .await?;
    expect(NONE, "update_visibility").await?;
    case.share(id, Grantee::User(viewer.id), Action::Edit)
        .await?;
    expect(EDIT, "share").await?;
    case.share(id, Grantee::User(viewer.id), Action::View)
        .await?;
    expect(VIEW, "a weaker share").await?;
    backend
        .unshare(token, kind, id, Grantee::User(viewer.id))
        .await?;
    expect(NONE, "unshare").await?;
    case.share(id, Grantee::Group(people.group), Action::View)
        .await?;
    expect(VIEW, "a group share").await?;
    backend.deregister_resource(kind, id).await?;
    expect(NONE, "deregister").await?;
    case.register(id, Visibility::Private).await?;
    expect(NONE, "a new registration").await?;
    case.share(id, Grantee::User(viewer.id), Action::View)
        .await?;
    expect(VIEW, "a share of the new record").await
}

pub(super) async fn the_strongest_share_wins(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let id = case.resource(Visibility::Workspace).await?;
    case.share(id, Grantee::User(people.viewer.id), Action::View)
        .await?;
    case.share(id, Grantee::Group(people.group), Action::Edit)
        .await?;
    assert_eq!(case.access(&people.viewer, id).await?, EDIT);
    Ok(())
}

pub(super) async fn acls_list_their_shares(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let id = case.resource(Visibility::Private).await?;
    let grantee = Grantee::User(people.viewer.id);
    backend
        .share(&people.admin.token, kind, id, grantee, Action::Edit)
        .await?;
    let acl = backend.get_resource_acl(kind, id).await?;
    let shares = Vec::from_iter(
        acl.shares
            .iter()
            .map(|s| (s.grantee, s.permission, s.granted_by)),
    );
    assert_eq!(shares, [(grantee, Action::Edit, Some(people.admin.id))]);
    let enriched = backend.get_enriched_resource_acl(kind, id).await?;
    assert_eq!((enriched.id, enriched.shares.len()), (acl.id, 1));
    assert!(enriched.owner_name.is_some() && enriched.shares[0].grantee_email.is_some());
    Ok(())
}

pub(super) async fn unshare_and_visibility_do_not_check_the_user(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let kind = &case.kind;

    let id = case.resource(Visibility::Private).await?;
    case.share(id, Grantee::Group(people.group), Action::View)
        .await?;
    backend
        .unshare(
            &people.outsider.token,
            kind,
            id,
            Grantee::Group(people.group),
        )
        .await?;
    let acl = backend.update_visibility(&people.expired_token, kind, id, Visibility::Workspace);
    let acl = acl.await?;
    assert_eq!(
        (acl.visibility, acl.shares.len()),
        (Visibility::Workspace, 0)
    );
    Ok(())
}
