//! Cases about writes.

use sentinel_core::{Action, Grantee, Result, Uuid, Visibility};

use super::case::{Access, Case, EDIT, NONE, VIEW};

pub(super) async fn a_second_registration_changes_nothing(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let id = Uuid::new_v4();
    let owner = people.author.id;
    let register = |visibility| {
        case.backend
            .register_resource(&case.resource_type, id, people.workspace, owner, visibility)
    };

    let first = register(Visibility::Private).await?;
    assert_eq!(first.service_name, people.scope);
    assert_eq!(first.owner_id, Some(owner));

    let second = register(Visibility::Workspace).await?;
    assert_eq!(second, first);
    assert_eq!(case.access(&people.editor, id).await?, NONE);
    Ok(())
}

pub(super) async fn the_next_read_reflects_every_write(case: &Case<'_>) -> Result<()> {
    let id = Uuid::new_v4();
    let viewer = &case.people.viewer;
    let user = Grantee::User(viewer.id);
    let group = Grantee::Group(case.people.group);

    let expect = async |access: Access, after: &str| {
        assert_eq!(case.access(viewer, id).await?, access, "after {after}");

        let is_listed = case.list(&viewer.token, None).await?.is_listed(id);
        assert_eq!(is_listed, access.view, "the list after {after}");
        Result::<_>::Ok(())
    };
    expect(NONE, "nothing").await?;

    case.register(id, Visibility::Workspace).await?;
    expect(VIEW, "register").await?;

    case.set_visibility(id, Visibility::Private).await?;
    expect(NONE, "update_visibility").await?;

    case.share(id, user, Action::Edit).await?;
    expect(EDIT, "share").await?;

    case.share(id, user, Action::View).await?;
    expect(VIEW, "a weaker share").await?;

    case.unshare(id, user).await?;
    expect(NONE, "unshare").await?;

    case.share(id, group, Action::View).await?;
    expect(VIEW, "a group share").await?;

    case.backend
        .deregister_resource(&case.resource_type, id)
        .await?;
    expect(NONE, "deregister").await?;

    case.register(id, Visibility::Private).await?;
    expect(NONE, "a new registration").await?;

    case.share(id, user, Action::View).await?;
    expect(VIEW, "a share of the new record").await
}

pub(super) async fn the_strongest_share_wins(case: &Case<'_>) -> Result<()> {
    let viewer = &case.people.viewer;
    let group = case.people.group;
    let id = case.resource(Visibility::Workspace).await?;

    case.share(id, viewer.id.into(), Action::View).await?;
    case.share(id, group.into(), Action::Edit).await?;

    assert_eq!(case.access(viewer, id).await?, EDIT);
    Ok(())
}

pub(super) async fn acls_list_their_shares(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let admin = &case.people.admin;
    let grantee = Grantee::User(case.people.viewer.id);
    let id = case.resource(Visibility::Private).await?;

    let share = backend.share(&admin.token, &case.resource_type, id, grantee, Action::Edit);
    share.await?;

    let acl = backend.get_resource_acl(&case.resource_type, id).await?;
    assert_eq!(acl.shares.len(), 1);
    assert_eq!(acl.shares[0].grantee, grantee);
    assert_eq!(acl.shares[0].permission, Action::Edit);
    assert_eq!(acl.shares[0].granted_by, Some(admin.id));

    let enriched = backend
        .get_enriched_resource_acl(&case.resource_type, id)
        .await?;
    assert_eq!(enriched.id, acl.id);
    assert_eq!(enriched.shares.len(), 1);
    assert!(enriched.owner_name.is_some() && enriched.shares[0].grantee_email.is_some());
    Ok(())
}
