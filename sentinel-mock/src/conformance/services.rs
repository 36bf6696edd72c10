//! Cases about organizations, groups in authz tokens, and what a service does with no user.

use sentinel_core::{Action, Error, Grantee, OrganizationId, Result, Uuid, Visibility};

use super::case::{Case, EDIT, NONE, VIEW, refused};

pub(super) async fn a_service_writes_with_no_user(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let editor = &case.people.editor;
    let grantee = Grantee::User(editor.id);
    let id = case.resource(Visibility::Private).await?;

    case.share(id, grantee, Action::View).await?;
    assert_eq!(case.access(editor, id).await?, VIEW);
    backend
        .unshare_as_service(&case.resource_type, id, grantee)
        .await?;
    assert_eq!(case.access(editor, id).await?, NONE);

    for (visibility, access) in [(Visibility::Workspace, EDIT), (Visibility::Private, NONE)] {
        let acl = backend.update_visibility_as_service(&case.resource_type, id, visibility);
        assert_eq!(acl.await?.visibility, visibility);
        assert_eq!(case.access(editor, id).await?, access);

        let list = case.list(&editor.token, None).await?;
        assert_eq!(list.is_listed(id), access.view);
    }

    let missing = Uuid::new_v4();
    let unshare = backend.unshare_as_service(&case.resource_type, missing, grantee);
    let hide =
        backend.update_visibility_as_service(&case.resource_type, missing, Visibility::Private);
    refused!(unshare, NotFound, Some(404));
    refused!(hide, NotFound, Some(404));
    Ok(())
}

pub(super) async fn only_a_service_in_a_realm_gets_a_machine_token(case: &Case<'_>) -> Result<()> {
    let minted = match case.backend.mint_machine_token().await {
        Err(error @ Error::Forbidden { .. }) => {
            assert_eq!(error.response_status(), 502, "it is not a user's fault");
            return Ok(());
        }
        outcome => outcome?,
    };

    assert!(!minted.expires_in.is_zero());
    assert_eq!(
        minted.token.unverified_claim("svc").as_ref(),
        Some(&case.people.scope)
    );

    let as_a_user = case.backend.can(
        &minted.token,
        &case.resource_type,
        Uuid::nil(),
        Action::View,
    );
    refused!(as_a_user, TokenRefused, Some(401));
    Ok(())
}

pub(super) async fn organizations_are_listed_public_first(case: &Case<'_>) -> Result<()> {
    let enabled = case.backend.list_organizations(false).await?;
    let all = case.backend.list_organizations(true).await?;

    assert!(all[0].is_public);
    assert!(all.iter().filter(|each| each.enabled).eq(&enabled));

    // `tools/fill.py` loads no organizations into a server before 1.0.
    if let Some(authors) = authors_organization(case) {
        let position = |slug| all.iter().position(|each| each.slug == slug).expect(slug);
        assert!(position("alumni") < position("authors"));
        assert!(!all[position("alumni")].enabled);
        assert_eq!(all[position("authors")].id, authors);
    }
    Ok(())
}

pub(super) async fn a_member_has_the_organization_of_their_token(case: &Case<'_>) -> Result<()> {
    let people = case.people;
    let search = case.backend.search_workspace_members(
        &people.author.token,
        people.workspace,
        Some("author"),
        None,
    );
    let listed = search.await?[0].organization_id;

    let is_listed = people.version.map_or(listed.is_some(), |version| {
        version.lists_members_organizations()
    });
    assert_eq!(listed, authors_organization(case).filter(|_| is_listed));
    Ok(())
}

pub(super) async fn a_group_share_applies_if_the_authz_token_lists_groups(
    case: &Case<'_>,
) -> Result<()> {
    let people = case.people;
    let sign_in = people.viewers_sign_in.as_ref();
    let sign_in = sign_in.ok_or_else(|| Error::unsupported("an identity provider"))?;
    let token = case.backend.resolve(sign_in, people.workspace).await?.token;

    let has_groups = token.unverified_groups().is_some();
    if let Some(version) = people.version {
        assert_eq!(has_groups, version.has_groups_in_authz_tokens());
    }

    let id = case.resource(Visibility::Private).await?;
    assert!(!case.list(&token, None).await?.is_listed(id));
    case.share(id, people.group.into(), Action::View).await?;

    let may_view = case
        .backend
        .can(&token, &case.resource_type, id, Action::View);
    assert_eq!(may_view.await?, has_groups);
    assert_eq!(case.list(&token, None).await?.is_listed(id), has_groups);
    Ok(())
}

fn authors_organization(case: &Case<'_>) -> Option<OrganizationId> {
    case.people
        .author
        .token
        .unverified_claim("oid")?
        .parse()
        .ok()
}
