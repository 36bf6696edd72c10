//! The shape of a world file. Users keep these files, so a field is never renamed or removed.

use std::str::FromStr;

use sentinel_core::{
    Action, Error, GroupId, OrganizationId, Role, UserId, Uuid, Visibility, WorkspaceId,
    validate::Quoted,
};
use serde::{Deserialize, Deserializer, de};

use crate::version::ServerVersion;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct World {
    pub(super) version: Option<u32>,
    pub(super) server: Option<AnyCase<ServerVersion>>,
    pub(super) allow_public: bool,
    pub(super) services: Vec<Service>,
    pub(super) organizations: Vec<Organization>,
    pub(super) users: Vec<User>,
    pub(super) workspaces: Vec<Workspace>,
    pub(super) tokens: Vec<Token>,
    pub(super) provider_tokens: Vec<ProviderToken>,
    pub(super) resources: Vec<Resource>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Service {
    pub(super) name: Text,
    pub(super) key: Text,
    pub(super) realm: Option<Realm>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Realm {
    pub(super) slug: Text,
    pub(super) name: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Organization {
    pub(super) id: AnyCase<OrganizationId>,
    pub(super) slug: Text,
    pub(super) name: Text,
    #[serde(default)]
    pub(super) is_public: bool,
    pub(super) enabled: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct User {
    pub(super) id: AnyCase<UserId>,
    pub(super) name: Option<Text>,
    pub(super) email: Option<Text>,
    pub(super) organization: Option<AnyCase<OrganizationId>>,
    #[serde(default)]
    pub(super) deactivated: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Workspace {
    pub(super) id: AnyCase<WorkspaceId>,
    pub(super) slug: Text,
    #[serde(default)]
    pub(super) members: Vec<Member>,
    #[serde(default)]
    pub(super) groups: Vec<Group>,
    #[serde(default)]
    pub(super) roles: Vec<CustomRole>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Member {
    pub(super) user: AnyCase<UserId>,
    pub(super) role: AnyCase<Role>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Group {
    pub(super) id: AnyCase<GroupId>,
    pub(super) name: Text,
    pub(super) description: Option<Text>,
    #[serde(default)]
    pub(super) members: Vec<AnyCase<UserId>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CustomRole {
    pub(super) name: Text,
    pub(super) service: Option<Text>,
    #[serde(default)]
    pub(super) actions: Vec<Text>,
    #[serde(default)]
    pub(super) users: Vec<AnyCase<UserId>>,
    #[serde(default)]
    pub(super) groups: Vec<AnyCase<GroupId>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Token {
    pub(super) name: Text,
    pub(super) user: AnyCase<UserId>,
    pub(super) workspace: AnyCase<WorkspaceId>,
    pub(super) authz_for: Option<Text>,
    pub(super) expires_in: Option<i64>,
    #[serde(default)]
    pub(super) revoked: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ProviderToken {
    pub(super) name: Text,
    pub(super) provider: Option<Text>,
    pub(super) subject: Text,
    pub(super) email: Text,
    pub(super) user_name: Text,
    pub(super) expires_in: Option<i64>,
    pub(super) email_verified: Option<bool>,
    pub(super) nonce: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Resource {
    pub(super) service: Option<Text>,
    #[serde(rename = "type")]
    pub(super) kind: Text,
    pub(super) id: AnyCase<ResourceId>,
    pub(super) workspace: AnyCase<WorkspaceId>,
    pub(super) owner: AnyCase<UserId>,
    pub(super) visibility: Option<AnyCase<Visibility>>,
    #[serde(default)]
    pub(super) shares: Vec<Share>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Share {
    pub(super) user: Option<AnyCase<UserId>>,
    pub(super) group: Option<AnyCase<GroupId>>,
    pub(super) permission: Option<AnyCase<Action>>,
}

#[derive(Clone, Copy)]
pub(super) struct ResourceId(pub(super) Uuid);

impl FromStr for ResourceId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self).map_err(|_| {
            Error::invalid_input(format!("resource id {} is not a UUID", Quoted(text)))
        })
    }
}

/// Text without the stray spaces around it.
pub(super) struct Text(pub(super) String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(String::deserialize(deserializer)?.trim().into()))
    }
}

impl From<Text> for String {
    fn from(Text(text): Text) -> Self {
        text
    }
}

/// An id or a fixed word, in any letter case.
#[derive(Clone, Copy, Default)]
pub(super) struct AnyCase<T>(pub(super) T);

impl<'de, T: FromStr<Err = Error>> Deserialize<'de> for AnyCase<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Text(text) = Text::deserialize(deserializer)?;

        match text.to_lowercase().parse::<T>() {
            Ok(value) => Ok(Self(value)),
            Err(error) => Err(de::Error::custom(error.detail())),
        }
    }
}
