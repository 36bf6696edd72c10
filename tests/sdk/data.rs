//! The public data types as JSON and as text.

use std::fmt::Debug;

use sentinel_auth::*;
use sentinel_mock::MockBackend;
use serde::{Serialize, de::DeserializeOwned};

fn survives_json<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    let json = serde_json::to_string(&value).unwrap();
    assert_eq!(serde_json::from_str::<T>(&json).unwrap(), value);
}

#[tokio::test]
async fn every_answer_can_be_returned_as_json_and_compared() -> Result<()> {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let user = acme.member("Author", Role::Editor);
    let group = acme.group("Writers", &[&user]);
    let doc = user.resource("document", Visibility::Private);
    let sentinel = Sentinel::in_process(mock.clone()).build()?;
    let caller = sentinel.caller(&user.token()).await?;
    caller
        .share("document", doc, group.into(), Action::Edit)
        .await?;

    let checks = [PermissionCheck::new("document", doc, Action::View)];
    let actions = [ActionDefinition::new("export").description("Export")];
    survives_json(mock.check(caller.token(), &checks).await?);
    survives_json(mock.register_actions(&actions).await?);
    survives_json(mock.resolve_workspaces(&user.sign_in()).await?);
    survives_json(caller.accessible("document", Action::View, Some(1)).await?);
    survives_json(caller.resource_acl("document", doc).await?);
    survives_json(caller.enriched_resource_acl("document", doc).await?);
    survives_json(caller.search_members(None, None).await?);
    survives_json(caller.list_groups().await?);
    survives_json(caller.group_members(group).await?);
    survives_json(caller.explain("document", doc, Action::View).await?);
    survives_json((checks, actions, sentinel.cache_stats()));
    Ok(())
}

#[test]
fn a_grantee_parses_from_what_it_displays() {
    let id = Uuid::new_v4();

    for grantee in [Grantee::User(id.into()), Grantee::Group(id.into())] {
        assert_eq!(grantee.to_string().parse::<Grantee>().unwrap(), grantee);
    }
    for bad in [id.to_string(), format!("role:{id}"), "user:7".into()] {
        assert!(matches!(
            bad.parse::<Grantee>(),
            Err(Error::InvalidInput { .. })
        ));
    }
}
