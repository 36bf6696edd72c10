//! The server's routes. Each has a queue of its own here, and a rate limit of its own there.

use reqwest::Method;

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
    /// Its name in the metrics, its method, and its path below the base URL.
    #[rustfmt::skip]
    fn row(self) -> (&'static str, Method, &'static str) {
        match self {
            Self::Check => ("check", Method::POST, "/permissions/check"),
            Self::Accessible => ("accessible", Method::POST, "/permissions/accessible"),
            Self::Register => ("register", Method::POST, "/permissions/register"),
            Self::Deregister => ("deregister", Method::DELETE, "/permissions/resource/{service}/{type}/{id}"),
            Self::Acl => ("acl", Method::GET, "/permissions/resource/{service}/{type}/{id}"),
            Self::EnrichedAcl => ("enriched_acl", Method::GET, "/permissions/resource/{service}/{type}/{id}/enriched"),
            Self::Share => ("share", Method::POST, "/permissions/{id}/share"),
            Self::Unshare => ("unshare", Method::DELETE, "/permissions/{id}/share"),
            Self::Visibility => ("visibility", Method::PATCH, "/permissions/{id}/visibility"),
            Self::Members => ("members", Method::GET, "/workspaces/{id}/members"),
            Self::Groups => ("groups", Method::GET, "/workspaces/{id}/groups"),
            Self::GroupMembers => ("group_members", Method::GET, "/workspaces/{id}/groups/{group}/members"),
            Self::RegisterActions => ("register_actions", Method::POST, "/roles/actions/register"),
            Self::CheckAction => ("check_action", Method::POST, "/roles/check-action"),
            Self::UserActions => ("user_actions", Method::GET, "/roles/user-actions"),
            Self::Resolve => ("resolve", Method::POST, "/authz/resolve"),
            Self::Whoami => ("whoami", Method::GET, "/realm/whoami"),
            Self::MachineToken => ("machine_token", Method::POST, "/realm/m2m-token"),
            Self::Organizations => ("organizations", Method::GET, "/organizations"),
            Self::Keys => ("keys", Method::GET, ""),
        }
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn name(self) -> &'static str {
        self.row().0
    }

    pub(crate) fn method(self) -> Method {
        self.row().1
    }

    /// Its path, with each parameter in braces. It is empty for a key set, which can be anywhere.
    pub(crate) fn template(self) -> &'static str {
        self.row().2
    }

    /// The segments of its path, with these parameters in their order.
    pub(crate) fn path<'a>(self, parameters: &[&'a str]) -> impl Iterator<Item = &'a str> {
        let mut parameters = parameters.iter();

        self.template()
            .split('/')
            .skip(1)
            .map(move |segment| match segment.starts_with('{') {
                true => *parameters.next().expect("each parameter is given"),
                false => segment,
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
