//! Cases about custom roles and signing in.

use sentinel_core::{Action, ActionDefinition, Error, Result, Role, SignIn, Uuid, Visibility};

use super::case::{Case, refused};

pub(super) async fn registering_actions_adds_and_updates(case: &Case<'_>) -> Result<()> {
    let read = ActionDefinition::new(format!("{}:read", case.resource_type));
    let write = ActionDefinition::new(format!("{}:write", case.resource_type));

    let both = [write.clone().description("Write"), read.clone()];
    let first = case.backend.register_actions(&both).await?;
    let names = Vec::from_iter(first.iter().map(|each| &each.action));
    assert_eq!(names, [&read.action, &write.action]);

    let again = case.backend.register_actions(&[write]).await?;
    assert_eq!(again, first[1..], "no description must keep the old one");

    let bad = [ActionDefinition::new("Reports")];
    refused!(case.backend.register_actions(&bad), InvalidInput, None);
    Ok(())
}

pub(super) async fn only_custom_roles_give_actions(case: &Case<'_>) -> Result<()> {
    let people = case.people;

    for (person, expected) in [
        (&people.admin, &[][..]),
        (&people.author, &[]),
        (&people.editor, &["reports:export", "reports:view"]),
    ] {
        let actions = case
            .backend
            .get_user_actions(&person.token, people.workspace);
        assert_eq!(actions.await?, expected);

        for action in ["reports:export", "reports:view", "never:registered"] {
            let allowed = case
                .backend
                .check_action(&person.token, action, people.workspace);
            assert_eq!(allowed.await?, expected.contains(&action), "{action}");
        }
    }
    Ok(())
}

pub(super) async fn a_group_can_hold_a_role(case: &Case<'_>) -> Result<()> {
    let token = &case.people.viewer.token;
    let actions = case.backend.get_user_actions(token, case.people.workspace);

    assert_eq!(actions.await?, ["reports:view"]);
    Ok(())
}

pub(super) async fn actions_need_a_good_token_name_and_workspace(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let check = |token, action| backend.check_action(token, action, people.workspace);
    let list = |token| backend.get_user_actions(token, people.workspace);

    check(&people.editor.token, "reports:view").await?;
    refused!(check(&people.editor.token, "a b"), InvalidInput, None);

    for token in [&people.expired_token, &people.revoked_token] {
        refused!(check(token, "reports:view"), TokenRefused, Some(401));
        refused!(list(token), TokenRefused, Some(401));
    }

    let outsider = &people.outsider.token;
    refused!(check(outsider, "reports:view"), Forbidden, Some(403));
    refused!(list(outsider), Forbidden, Some(403));
    Ok(())
}

pub(super) async fn signing_in_lists_workspaces_and_mints_a_token(case: &Case<'_>) -> Result<()> {
    let backend = case.backend;
    let people = case.people;
    let sign_in = editors_sign_in(case)?;

    let choices = backend.resolve_workspaces(sign_in).await?;
    let workspaces = Vec::from_iter(choices.workspaces.iter().map(|each| (each.id, each.role)));
    assert_eq!(choices.user.id, people.editor.id);
    assert_eq!(workspaces, [(people.workspace, Role::Editor)]);

    let grant = backend.resolve(sign_in, people.workspace).await?;
    assert_eq!(grant.user, choices.user);
    assert_eq!(grant.role(), Role::Editor);
    assert_eq!(grant.expires_in.as_secs(), 300);

    let id = case.resource(Visibility::Workspace).await?;
    let may_edit = backend.can(&grant.token, &case.resource_type, id, Action::Edit);
    let may_export = backend.check_action(&grant.token, "reports:export", people.workspace);
    assert!(may_edit.await? && may_export.await?);
    Ok(())
}

pub(super) async fn a_refused_sign_in_is_the_users_fault(case: &Case<'_>) -> Result<()> {
    let good = editors_sign_in(case)?;
    case.backend.resolve_workspaces(good).await?;

    for bad in [
        SignIn::new(&good.provider, "garbage"),
        SignIn::new(&good.provider, &case.people.editor.token),
        SignIn::new("nobody", good.provider_token.clone()),
        good.clone().nonce("another-nonce"),
    ] {
        refused!(
            case.backend.resolve_workspaces(&bad),
            TokenRefused,
            Some(401)
        );
    }

    let elsewhere = case.backend.resolve(good, Uuid::new_v4().into());
    refused!(elsewhere, Forbidden, Some(403));
    Ok(())
}

fn editors_sign_in<'a>(case: &Case<'a>) -> Result<&'a SignIn> {
    let sign_in = case.people.editors_sign_in.as_ref();
    sign_in.ok_or_else(|| Error::unsupported("an identity provider"))
}
