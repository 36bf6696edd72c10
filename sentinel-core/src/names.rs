//! Enums that parse from and display as their wire names.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Error, Result, quoted::Quoted};

/// What a user wants to do with a resource, and what a share grants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Action {
    /// Read the resource.
    #[default]
    View,
    /// Change the resource. Whoever may edit may also view.
    Edit,
}

/// Who may use a resource without a share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Visibility {
    /// Only its owner, and the workspace's admins and owners.
    Private,
    /// Every member of the workspace may view, and editors may edit.
    #[default]
    Workspace,
    /// Any valid user may view. Sentinel 0.10.2 and 1.1.0 refuse this value with status 422.
    Public,
}

/// A member's role in a workspace. Roles compare by rank, from viewer up to owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Views what is visible to the workspace.
    Viewer,
    /// Views and edits what is visible to the workspace.
    Editor,
    /// Views, edits and shares everything in the workspace.
    Admin,
    /// Owns the workspace, and has an admin's access.
    Owner,
}

impl Role {
    /// Whether the role opens every resource of its workspace: true for admins and owners.
    #[must_use]
    pub const fn has_full_access(self) -> bool {
        matches!(self, Self::Admin | Self::Owner)
    }
}

macro_rules! wire_names {
    ($name:ident, $what:literal, { $($variant:ident => $text:literal),+ }) => {
        impl $name {
            /// The name that the server uses.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text),+
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(Error::invalid_input(format!(
                        "{} {} must be one of: {}", $what, Quoted(text), [$($text),+].join(", ")
                    ))),
                }
            }
        }
    };
}

wire_names!(Action, "action", { View => "view", Edit => "edit" });
wire_names!(Visibility, "visibility", {
    Private => "private", Workspace => "workspace", Public => "public"
});
wire_names!(Role, "role", {
    Viewer => "viewer", Editor => "editor", Admin => "admin", Owner => "owner"
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_display_and_serialize_alike() {
        for name in ["private", "workspace", "public"] {
            let visibility: Visibility = name.parse().unwrap();
            assert_eq!(visibility.to_string(), name);
            assert_eq!(serde_json::to_value(visibility).unwrap(), name);
        }
        assert_eq!("edit".parse::<Action>().unwrap(), Action::Edit);
        assert_eq!(Action::default(), Action::View);
        assert_eq!(Visibility::default(), Visibility::Workspace);
    }

    #[test]
    fn an_unknown_name_lists_the_known_ones() {
        let error = "delete".parse::<Action>().unwrap_err();
        assert_eq!(
            error.detail(),
            r#"action "delete" must be one of: view, edit"#
        );
    }
}
