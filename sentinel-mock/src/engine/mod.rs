//! The server's behaviour, with no I/O. The in-process backend and the HTTP routes both run on it.
//!
//! Each part stands alone. What takes several of them is here.

mod clock;
mod directory;
mod issuer;
mod machines;
mod organizations;
mod provider;
mod records;
mod roles;
mod services;
mod tokens;

use std::time::Duration;

use indexmap::IndexMap;
use sentinel_core::{
    AuthzGrant, Error, Grantee, GroupId, Identity, Result, Role, SignIn, SignedInUser, Token,
    UserId, UserWorkspaces, WorkspaceId, WorkspaceMember,
};

use crate::version::ServerVersion;
pub(crate) use clock::has_expired;
pub(crate) use directory::{Directory, Profile};
use machines::MachineTokens;
use organizations::Organizations;
pub use provider::{PROVIDER, PROVIDER_AUDIENCE, PROVIDER_ISSUER};
pub(crate) use provider::{Provider, ProviderClaims};
pub(crate) use records::Records;
pub(crate) use roles::Roles;
#[cfg(feature = "server")]
pub(crate) use services::require_scope;
pub(crate) use services::{Realm, Service};
use tokens::{AUTHZ_LIFETIME_SECS, Binding, Holder, Tokens};

/// All that a Sentinel holds, and the identity provider that it trusts.
#[derive(Default)]
pub(crate) struct Engine {
    version: ServerVersion,
    /// By name, in the order that they were added.
    pub(crate) services: IndexMap<String, Service>,
    pub(crate) organizations: Organizations,
    pub(crate) directory: Directory,
    pub(crate) records: Records,
    pub(crate) roles: Roles,
    pub(crate) tokens: Tokens,
    pub(crate) machine_tokens: MachineTokens,
    pub(crate) provider: Provider,
    /// The tokens that the world file names, of either issuer.
    pub(crate) named_tokens: Vec<(String, Token)>,
}

/// What a token says of its user.
#[derive(Clone)]
pub(crate) struct TokenContents {
    holder: Holder,
    binding: Option<Binding>,
}

impl Engine {
    pub(crate) fn version(&self) -> ServerVersion {
        self.version
    }

    /// The named tokens are issued again, as that version would have. The old ones stay valid.
    pub(crate) fn set_version(&mut self, version: ServerVersion) {
        self.version = version;

        for (_, token) in &mut self.named_tokens {
            if let Some(again) = self.tokens.reissue_as(version, token) {
                *token = again;
            }
        }
    }

    /// What the server checks of a user's token. `scope` is `None` without a valid service key.
    pub(crate) fn authenticate(&self, scope: Option<&str>, token: &Token) -> Result<Identity> {
        let claims = self.tokens.verify(token)?;
        if scope.is_none() && claims.binding.is_some() {
            return Err(tokens::invalid());
        }

        if claims.is_revoked() {
            return Err(Error::token_refused("Token has been revoked"));
        }
        if !self.directory.is_active(claims.holder.user) {
            return Err(Error::token_refused("User account is deactivated"));
        }

        claims.identity(scope.unwrap_or_default(), token)
    }

    /// An authz token that a browser presents. It is for some service, and any will do.
    #[cfg(feature = "server")]
    pub(crate) fn authenticate_browser(&self, token: &str) -> Result<Identity> {
        let token = Token::from_provider(token).map_err(|_| tokens::invalid())?;

        match &self.tokens.verify(&token)?.binding {
            Some(binding) => self.authenticate(Some(&binding.scope), &token),
            None => Err(tokens::invalid()),
        }
    }

    /// What a token would say now. Fails for a non-member.
    ///
    /// `authz_for` is the scope of an authz token. `None` makes an access token.
    pub(crate) fn token_contents(
        &self,
        user: UserId,
        workspace: WorkspaceId,
        authz_for: Option<&str>,
    ) -> Result<TokenContents> {
        let mut holder = self.holder(user, workspace)?;

        let binding = match authz_for {
            Some(scope) => {
                let subject = provider::subject_of(user);
                Some(self.binding(&holder, scope, subject))
            }
            None => {
                holder.profile = self.directory.profile(Some(user));
                None
            }
        };
        Ok(TokenContents { holder, binding })
    }

    /// Fails if the claims outgrow a token, as they do with some 140 groups.
    pub(crate) fn issue(
        &mut self,
        contents: TokenContents,
        expires_in: Option<i64>,
    ) -> Result<Token> {
        let TokenContents { holder, binding } = contents;

        let token = self
            .tokens
            .issue(self.version, holder, binding, expires_in)?;
        token.require_fit()?;
        Ok(token)
    }

    /// A token of the provider for a user who is already linked to it.
    pub(crate) fn issue_provider_token(&mut self, user: UserId) -> Result<Token> {
        let profile = self.directory.profile(Some(user));
        let claims = ProviderClaims {
            provider: PROVIDER.into(),
            subject: provider::subject_of(user),
            email: profile.email.unwrap_or_default(),
            name: profile.name.unwrap_or_default(),
            expires_in: None,
            is_email_verified: true,
            nonce: None,
        };

        self.provider.link(&claims, user);
        self.provider.issue(claims)
    }

    /// Issues the named tokens again, under the issuers' present keys. The old ones stay valid.
    #[cfg(feature = "server")]
    pub(crate) fn sign_named_tokens(&mut self) -> Result<()> {
        for (_, token) in &mut self.named_tokens {
            let again = self.tokens.issuer.reissue(token);
            if let Some(again) = again.or_else(|| self.provider.issuer.reissue(token)) {
                *token = again?;
            }
        }
        Ok(())
    }

    pub(crate) fn search_members(
        &self,
        user: &Identity,
        workspace: WorkspaceId,
        query: Option<&str>,
        limit: Option<i64>,
    ) -> Result<Vec<WorkspaceMember>> {
        let mut members = self
            .directory
            .search_members(user, workspace, query, limit)?;

        if !self.version.lists_members_organizations() {
            for member in &mut members {
                member.organization_id = None;
            }
        }
        Ok(members)
    }

    /// The names of the user's custom roles that hold `action`.
    pub(crate) fn roles_with(
        &self,
        scope: &str,
        user: &Identity,
        action: &str,
        workspace: WorkspaceId,
    ) -> Result<Vec<String>> {
        if workspace != user.workspace_id {
            return Err(Error::forbidden("Cross-workspace check not allowed"));
        }

        let grantees = self.directory.grantees_for(workspace, user.user_id);
        Ok(self.roles.names_with(scope, workspace, &grantees, action))
    }

    pub(crate) fn user_actions(
        &self,
        scope: &str,
        user: &Identity,
        workspace: WorkspaceId,
    ) -> Result<Vec<String>> {
        if workspace != user.workspace_id {
            return Err(Error::forbidden("Cross-workspace lookup not allowed"));
        }

        let grantees = self.directory.grantees_for(workspace, user.user_id);
        Ok(self.roles.actions_of(scope, workspace, &grantees))
    }

    pub(crate) fn resolve_workspaces(&mut self, sign_in: &SignIn) -> Result<UserWorkspaces> {
        let (user, _) = self.sign_in(sign_in)?;
        let workspaces = self.directory.memberships(user.id);

        Ok(UserWorkspaces::new(user, workspaces))
    }

    pub(crate) fn resolve(
        &mut self,
        scope: &str,
        sign_in: &SignIn,
        workspace: WorkspaceId,
    ) -> Result<AuthzGrant> {
        let (user, subject) = self.sign_in(sign_in)?;
        let holder = self.holder(user.id, workspace)?;
        let membership = holder.membership.clone();

        let binding = self.binding(&holder, scope, subject);
        let token = self
            .tokens
            .issue(self.version, holder, Some(binding), None)?;

        let lifetime = Duration::from_secs(AUTHZ_LIFETIME_SECS.into());
        Ok(AuthzGrant::new(token, lifetime, user, membership))
    }

    /// Adds the user to the workspace, or changes their role there.
    pub(crate) fn set_role(&mut self, workspace: WorkspaceId, user: UserId, role: Role) {
        let old_role = self.directory.role(workspace, user);
        self.directory.set_role(workspace, user, role);

        if old_role.is_some_and(|old_role| old_role != role) {
            self.tokens.revoke_access_tokens(user);
        }
    }

    pub(crate) fn remove_member(&mut self, workspace: WorkspaceId, user: UserId) {
        if self.directory.remove_member(workspace, user) {
            self.take_grants(workspace, Grantee::User(user));
            self.tokens.revoke_access_tokens(user);
        }
    }

    pub(crate) fn remove_from_group(
        &mut self,
        workspace: WorkspaceId,
        group: GroupId,
        user: UserId,
    ) {
        if self.directory.remove_from_group(workspace, group, user) {
            self.tokens.revoke_access_tokens(user);
        }
    }

    pub(crate) fn delete_group(&mut self, workspace: WorkspaceId, group: GroupId) {
        self.take_grants(workspace, Grantee::Group(group));

        for user in self.directory.delete_group(workspace, group) {
            self.tokens.revoke_access_tokens(user);
        }
    }

    fn take_grants(&mut self, workspace: WorkspaceId, grantee: Grantee) {
        self.records.unshare_all(workspace, grantee);
        self.roles.unassign_all(workspace, grantee);
    }

    /// Finds, links or makes the user of a provider's token. Also gives the token's subject.
    fn sign_in(&mut self, sign_in: &SignIn) -> Result<(SignedInUser, String)> {
        let account = self.provider.validate(sign_in)?.clone();
        let id = self.provider.user_for(&account, &mut self.directory)?;

        if !self.directory.is_active(id) {
            return Err(Error::forbidden("User account is inactive"));
        }

        let profile = self.directory.profile(Some(id));
        let organization = self.organizations.for_sign_in(profile.organization)?;
        self.directory.profile_mut(id).organization = Some(organization);

        let mut user = SignedInUser::new(id);
        user.name = profile.name;
        user.email = profile.email;
        Ok((user, account.subject))
    }

    /// It has no profile, which only an access token carries.
    fn holder(&self, user: UserId, workspace: WorkspaceId) -> Result<Holder> {
        let Some(membership) = self.directory.membership(workspace, user) else {
            return Err(Error::forbidden("User is not a member of this workspace"));
        };

        let organization = self.directory.organization_of(user);
        Ok(Holder {
            user,
            membership,
            organization: organization.and_then(|id| self.organizations.claim(id)),
            profile: Profile::default(),
            groups: self.directory.groups_with(workspace, user).into(),
        })
    }

    fn binding(&self, holder: &Holder, scope: &str, subject: String) -> Binding {
        let workspace = holder.membership.id;
        let grantees = self.directory.grantees_for(workspace, holder.user);
        let actions = self.roles.actions_of(scope, workspace, &grantees);

        Binding {
            scope: scope.into(),
            subject,
            actions,
        }
    }
}
