//! The server's routes. Each has a queue of its own here, and a rate limit of its own there.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Route {
    Check,
    Accessible,
    Register,
    Deregister,
    Acl,
    EnrichedAcl,
    Share,
    Unshare,
    Visibility,
    Members,
    Groups,
    GroupMembers,
    RegisterActions,
    CheckAction,
    UserActions,
    Resolve,
    Whoami,
    MachineToken,
    Organizations,
    /// A JWKS, which may be on a host that is not Sentinel.
    Keys,
}

impl Route {
    /// Its path below the base URL. A key set can be anywhere.
    pub(crate) fn template(self) -> Option<&'static str> {
        Some(match self {
            Self::Check => "/permissions/check",
            Self::Accessible => "/permissions/accessible",
            Self::Register => "/permissions/register",
            Self::Deregister | Self::Acl => "/permissions/resource/{service}/{type}/{id}",
            Self::EnrichedAcl => "/permissions/resource/{service}/{type}/{id}/enriched",
            Self::Share | Self::Unshare => "/permissions/{id}/share",
            Self::Visibility => "/permissions/{id}/visibility",
            Self::Members => "/workspaces/{id}/members",
            Self::Groups => "/workspaces/{id}/groups",
            Self::GroupMembers => "/workspaces/{id}/groups/{group}/members",
            Self::RegisterActions => "/roles/actions/register",
            Self::CheckAction => "/roles/check-action",
            Self::UserActions => "/roles/user-actions",
            Self::Resolve => "/authz/resolve",
            Self::Whoami => "/realm/whoami",
            Self::MachineToken => "/realm/m2m-token",
            Self::Organizations => "/organizations",
            Self::Keys => return None,
        })
    }

    /// Whether it is one of the routes under `/workspaces`.
    pub(crate) fn is_directory(self) -> bool {
        matches!(self, Self::Members | Self::Groups | Self::GroupMembers)
    }

    /// Whether the server refuses any key but ours. The others take that of any service, and with an
    /// access token the directory's take a wrong one too.
    pub(crate) fn checks_scope(self) -> bool {
        let takes_any_service = matches!(
            self,
            Self::Resolve | Self::Whoami | Self::MachineToken | Self::Organizations
        );
        !takes_any_service && !self.is_directory()
    }

    /// Signing in twice does no more than signing in once, so it counts as a read.
    pub(crate) fn is_write(self) -> bool {
        matches!(
            self,
            Self::Register
                | Self::Deregister
                | Self::Share
                | Self::Unshare
                | Self::Visibility
                | Self::RegisterActions
        )
    }
}
