//! A resource's record and its shares.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Action, Error, GroupId, Result, UserId, Visibility, WorkspaceId, validate::Quoted};

/// Whom a resource is shared with. It parses from and displays as `user:ID` or `group:ID`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "grantee_type", content = "grantee_id", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Grantee {
    /// One member of the resource's workspace.
    User(UserId),
    /// Everyone whose token lists this group.
    Group(GroupId),
}

impl Grantee {
    /// A grantee from two segments of a path, such as `/shares/{kind}/{id}`.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] unless `kind` is `user` or `group`, and `id` is a UUID.
    ///
    /// ```
    /// # use sentinel_core as sentinel_auth;
    /// use sentinel_auth::Grantee;
    ///
    /// let grantee = Grantee::parse("group", "cccccccc-0000-4000-8000-000000000001")?;
    /// assert!(matches!(grantee, Grantee::Group(_)));
    /// assert!(Grantee::parse("team", "cccccccc-0000-4000-8000-000000000001").is_err());
    /// # Ok::<(), sentinel_core::Error>(())
    /// ```
    pub fn parse(kind: &str, id: &str) -> Result<Self> {
        match kind {
            "user" => id.parse().map(Self::User),
            "group" => id.parse().map(Self::Group),
            _ => Err(Error::invalid_input(format!(
                "the kind of grantee {} must be user or group",
                Quoted(kind)
            ))),
        }
    }
}

impl From<UserId> for Grantee {
    fn from(id: UserId) -> Self {
        Self::User(id)
    }
}

impl From<GroupId> for Grantee {
    fn from(id: GroupId) -> Self {
        Self::Group(id)
    }
}

impl fmt::Display for Grantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(id) => write!(f, "user:{id}"),
            Self::Group(id) => write!(f, "group:{id}"),
        }
    }
}

impl FromStr for Grantee {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once(':') {
            Some((kind @ ("user" | "group"), id)) => Self::parse(kind, id),
            _ => Err(Error::invalid_input(format!(
                "grantee {} must be user:ID or group:ID",
                Quoted(text)
            ))),
        }
    }
}

/// A registered resource: its owner, visibility and shares.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ResourceAcl {
    /// The server's id for the record. It changes when the resource is registered anew.
    pub id: Uuid,
    /// The scope that the resource belongs to.
    pub service_name: String,
    /// The kind of resource.
    pub resource_type: String,
    /// The application's id for the resource.
    pub resource_id: Uuid,
    /// The workspace that it lives in.
    pub workspace_id: WorkspaceId,
    /// Its owner, if it still has one.
    pub owner_id: Option<UserId>,
    /// Who may use it without a share.
    pub visibility: Visibility,
    /// When it was registered.
    pub created_at: Timestamp,
    /// Its shares, in no particular order.
    pub shares: Vec<Share>,
}

impl ResourceAcl {
    /// A record with no shares, a nil `id` and a `created_at` of the epoch. Set those as needed.
    pub fn new(
        service_name: impl Into<String>,
        resource_type: impl Into<String>,
        resource_id: Uuid,
        workspace_id: WorkspaceId,
        owner_id: UserId,
        visibility: Visibility,
    ) -> Self {
        Self {
            id: Uuid::nil(),
            service_name: service_name.into(),
            resource_type: resource_type.into(),
            resource_id,
            workspace_id,
            owner_id: Some(owner_id),
            visibility,
            created_at: Timestamp::UNIX_EPOCH,
            shares: Vec::new(),
        }
    }
}

/// The server's `detail` for an unshare that finds the resource, and no share of that grantee.
pub const SHARE_NOT_FOUND: &str = "Share not found";

/// The server answers a second registration with the first record, and calls it a success.
pub fn require_registered_as(
    acl: ResourceAcl,
    workspace: WorkspaceId,
    owner: UserId,
) -> Result<ResourceAcl> {
    let difference = if acl.workspace_id != workspace {
        "in another workspace"
    } else if acl.owner_id != Some(owner) {
        "with another owner"
    } else {
        return Ok(acl);
    };

    Err(Error::conflict(format!(
        "{} {} is already registered {difference}",
        acl.resource_type, acl.resource_id
    )))
}

/// One grantee's access to a resource.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "ShareFields")]
#[non_exhaustive]
pub struct Share {
    /// The server's id for the share.
    pub id: Uuid,
    /// Who gets access.
    #[serde(flatten)]
    pub grantee: Grantee,
    /// The most that they may do.
    pub permission: Action,
    /// Who shared it, if known.
    pub granted_by: Option<UserId>,
    /// When it was shared.
    pub granted_at: Timestamp,
}

impl Share {
    /// A share with a nil `id`, no `granted_by` and a `granted_at` of the epoch.
    pub fn new(grantee: Grantee, permission: Action) -> Self {
        Self {
            id: Uuid::nil(),
            grantee,
            permission,
            granted_by: None,
            granted_at: Timestamp::UNIX_EPOCH,
        }
    }
}

/// A [`ResourceAcl`] with names and email addresses, for a sharing dialog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EnrichedResourceAcl {
    /// The server's id for the record.
    pub id: Uuid,
    /// The scope that the resource belongs to.
    pub service_name: String,
    /// The kind of resource.
    pub resource_type: String,
    /// The application's id for the resource.
    pub resource_id: Uuid,
    /// The workspace that it lives in.
    pub workspace_id: WorkspaceId,
    /// Its owner, if it still has one.
    pub owner_id: Option<UserId>,
    /// The owner's name, if known.
    pub owner_name: Option<String>,
    /// The owner's email address, if known.
    pub owner_email: Option<String>,
    /// Who may use it without a share.
    pub visibility: Visibility,
    /// When it was registered.
    pub created_at: Timestamp,
    /// Its shares, in no particular order.
    pub shares: Vec<EnrichedShare>,
}

/// The same record, with no names yet.
impl From<ResourceAcl> for EnrichedResourceAcl {
    fn from(acl: ResourceAcl) -> Self {
        Self {
            id: acl.id,
            service_name: acl.service_name,
            resource_type: acl.resource_type,
            resource_id: acl.resource_id,
            workspace_id: acl.workspace_id,
            owner_id: acl.owner_id,
            owner_name: None,
            owner_email: None,
            visibility: acl.visibility,
            created_at: acl.created_at,
            shares: acl.shares.into_iter().map(EnrichedShare::from).collect(),
        }
    }
}

/// A [`Share`] with names and email addresses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "ShareFields")]
#[non_exhaustive]
pub struct EnrichedShare {
    /// The server's id for the share.
    pub id: Uuid,
    /// Who gets access.
    #[serde(flatten)]
    pub grantee: Grantee,
    /// The user's or group's name, if known.
    pub grantee_name: Option<String>,
    /// The user's email address, if known. A group has none.
    pub grantee_email: Option<String>,
    /// The most that they may do.
    pub permission: Action,
    /// Who shared it, if known.
    pub granted_by: Option<UserId>,
    /// That user's name, if known.
    pub granted_by_name: Option<String>,
    /// When it was shared.
    pub granted_at: Timestamp,
}

/// The same share, with no names yet.
impl From<Share> for EnrichedShare {
    fn from(share: Share) -> Self {
        Self {
            id: share.id,
            grantee: share.grantee,
            grantee_name: None,
            grantee_email: None,
            permission: share.permission,
            granted_by: share.granted_by,
            granted_by_name: None,
            granted_at: share.granted_at,
        }
    }
}

/// A share of either kind, as it is read. For `flatten`, serde would first copy every field that it
/// does not know, at some forty times its size.
#[derive(Deserialize)]
struct ShareFields {
    id: Uuid,
    grantee_type: GranteeType,
    grantee_id: Uuid,
    grantee_name: Option<String>,
    grantee_email: Option<String>,
    permission: Action,
    granted_by: Option<UserId>,
    granted_by_name: Option<String>,
    granted_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum GranteeType {
    User,
    Group,
}

impl ShareFields {
    fn share(&self) -> Share {
        let grantee = match self.grantee_type {
            GranteeType::User => Grantee::User(self.grantee_id.into()),
            GranteeType::Group => Grantee::Group(self.grantee_id.into()),
        };

        Share {
            id: self.id,
            grantee,
            permission: self.permission,
            granted_by: self.granted_by,
            granted_at: self.granted_at,
        }
    }
}

impl From<ShareFields> for Share {
    fn from(fields: ShareFields) -> Self {
        fields.share()
    }
}

impl From<ShareFields> for EnrichedShare {
    fn from(fields: ShareFields) -> Self {
        let nameless = fields.share().into();

        Self {
            grantee_name: fields.grantee_name,
            grantee_email: fields.grantee_email,
            granted_by_name: fields.granted_by_name,
            ..nameless
        }
    }
}
