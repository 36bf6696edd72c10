//! Who is calling, and who we are to other services.
//!
//! This file goes from credentials to an identity, by the settings: the mode, `auto_resolve` and
//! `allowed_workspaces`. The tokens themselves are an [`Authenticator`]'s job.

// verify             the `Authenticator` that checks signatures
// own_authenticator  holds any other `Authenticator` to the settings
// accepted_issuers   whose tokens the settings accept
// auto_resolve       gets an authz token for a caller who has none
// machine_token      keeps our own token for other services
// service_caller     another service, once its token is verified
// sign_in_limit      keeps junk from using up the server's limit on sign-ins
// lifetime           how long a token is used
// refusal_log        tells the operator why callers are refused
mod accepted_issuers;
mod auto_resolve;
mod lifetime;
mod machine_token;
mod own_authenticator;
mod refusal_log;
mod service_caller;
#[cfg(feature = "tower")]
mod sign_in_limit;
#[cfg(feature = "verify")]
mod verify;

use std::{collections::HashSet, sync::Arc};

use sentinel_core::{
    Authenticator, Credentials, Error, Identity, Result, ServiceIdentity, Token, WorkspaceId,
};

use crate::decision_log;
#[cfg(feature = "verify")]
pub(crate) use accepted_issuers::AcceptedIssuers;
pub(crate) use auto_resolve::AutoResolver;
use auto_resolve::WorkspaceUser;
pub(crate) use machine_token::MachineTokenSource;
pub(crate) use own_authenticator::OwnAuthenticatorRules;
use refusal_log::MODE_SETTING;
pub(crate) use refusal_log::{Refusal, RefusalLog};
pub use service_caller::ServiceCaller;
#[cfg(feature = "tower")]
pub(crate) use sign_in_limit::SignInLimit;
#[cfg(feature = "verify")]
pub use verify::TokenVerifier;

pub(crate) struct Authentication {
    pub(crate) authenticator: Option<Arc<dyn Authenticator>>,
    /// Set if the authenticator is the user's own, such as the mock.
    pub(crate) own_rules: Option<OwnAuthenticatorRules>,
    pub(crate) is_authz_mode: bool,
    pub(crate) auto_resolver: Option<Arc<AutoResolver>>,
    /// `None` allows every workspace.
    pub(crate) allowed_workspaces: Option<HashSet<WorkspaceId>>,
    pub(crate) refusals: RefusalLog,
    #[cfg(feature = "tower")]
    pub(crate) sign_in_limit: SignInLimit,
    /// Those of the identity provider, if the settings name one and we verify its tokens ourselves.
    #[cfg(feature = "tower")]
    pub(crate) provider_issuers: AcceptedIssuers,
}

impl Authentication {
    pub(crate) async fn user(&self, credentials: &Credentials) -> Result<Identity> {
        // Boxed, so that the usual request has only a small future.
        let identity = match &self.auto_resolver {
            Some(resolver) => Box::pin(self.resolve_and_verify(resolver, credentials)).await?,
            None => self.verify(credentials).await?,
        };

        if !self.allows(identity.workspace_id) {
            decision_log::workspace_not_allowed(&identity);
            return Err(self.refuse_workspace(identity.workspace_id));
        }
        Ok(identity)
    }

    pub(crate) async fn service(&self, token: &Token) -> Result<ServiceIdentity> {
        let service = self.authenticator()?.authenticate_service(token).await?;

        if let Some(rules) = &self.own_rules {
            rules.require_issuer(token)?;
        }
        Ok(service)
    }

    /// Runs a sign-in that anyone may have sent. One with a token of our provider always goes.
    #[cfg(feature = "tower")]
    pub(crate) async fn limit_sign_in<T>(
        &self,
        sign_in: &sentinel_core::SignIn,
        resolve: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        sign_in.validate()?;

        // A token of another provider is not tried, or the log would call it refused.
        let may_be_ours = |token: &Token| {
            let claims = sentinel_core::__private::unverified_claims(token.expose());
            self.provider_issuers.accept(&claims.unwrap_or_default())
        };
        let token = Token::from_provider(sign_in.provider_token.expose());

        match token.ok().filter(may_be_ours) {
            Some(token) if self.provider_subject(&token).await.is_ok() => resolve.await,
            _ => self.sign_in_limit.run(resolve).await,
        }
    }

    pub(crate) fn allows(&self, workspace: WorkspaceId) -> bool {
        let allowed = self.allowed_workspaces.as_ref();
        allowed.is_none_or(|allowed| allowed.contains(&workspace))
    }

    pub(crate) fn require_allowed(&self, workspace: WorkspaceId) -> Result<()> {
        if self.allows(workspace) {
            return Ok(());
        }
        Err(self.refuse_workspace(workspace))
    }

    fn refuse_workspace(&self, workspace: WorkspaceId) -> Error {
        let refusal = Refusal::by_setting(
            "This workspace may not use this service",
            "allowed_workspaces",
        );
        self.refusals
            .note(refusal, "a listed workspace", Some(&workspace.to_string()));
        Error::forbidden(refusal.reason)
    }

    async fn resolve_and_verify(
        &self,
        resolver: &Arc<AutoResolver>,
        credentials: &Credentials,
    ) -> Result<Identity> {
        let workspace = credentials.workspace_to_resolve();
        let Some(workspace) = workspace.inspect_err(|error| self.note_headers(error))? else {
            return self.verify(credentials).await;
        };

        // Both come before the server is asked, so that a forged request costs it nothing.
        let bearer = &credentials.bearer;
        let subject = self.provider_subject(bearer).await?;
        self.require_allowed(workspace)?;

        let user = WorkspaceUser::new(bearer, subject, workspace);
        let both = |grant: &Token| Credentials::new(bearer.clone(), Some(grant.clone()));

        let grant = resolver.token_for(&user, bearer).await?;
        let refusal = match self.authenticate(&both(&grant)).await {
            Err(refusal @ Error::TokenRefused { .. }) => refusal,
            outcome => return outcome,
        };

        // The bearer token has just verified, so the grant is at fault: its key was withdrawn, or
        // it expired while the machine was suspended.
        resolver.discard(&user, &grant);
        match resolver.token_for(&user, bearer).await {
            Err(Error::RateLimited { .. }) => Err(refusal),
            grant => self.authenticate(&both(&grant?)).await,
        }
    }

    async fn verify(&self, credentials: &Credentials) -> Result<Identity> {
        self.authenticator()?;

        if self.is_authz_mode {
            credentials
                .require_authz()
                .inspect_err(|error| self.note_headers(error))?;
        }
        if self.is_authz_mode && self.own_rules.is_some() {
            match self.provider_subject(&credentials.bearer).await {
                Ok(_) | Err(Error::Unsupported { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        self.authenticate(credentials).await
    }

    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        let user = self.authenticator()?.authenticate(credentials).await?;

        if let Some(rules) = &self.own_rules {
            rules.require_issuer(&user.token)?;
            if self.is_authz_mode {
                rules.require_authz_mode(credentials, &user)?;
            }
        }
        Ok(user)
    }

    async fn provider_subject(&self, token: &Token) -> Result<String> {
        let subject = self.authenticator()?.provider_subject(token).await?;

        if let Some(rules) = &self.own_rules {
            rules.require_provider(token)?;
        }
        Ok(subject)
    }

    fn note_headers(&self, error: &Error) {
        let expected = match self.auto_resolver {
            Some(_) => "X-Authz-Token or X-Workspace-Id beside the provider's token",
            None => "X-Authz-Token beside the provider's token, or the setting auto_resolve",
        };

        let refusal = Refusal::by_setting("The headers are not those of authz mode", MODE_SETTING);
        self.refusals.note(refusal, expected, Some(error.detail()));
    }

    fn authenticator(&self) -> Result<&dyn Authenticator> {
        self.authenticator.as_deref().ok_or_else(|| {
            Error::config(
                "tokens cannot be verified: over HTTP, turn on the feature `verify`; for the \
                 mock, call `in_process`; around another backend, call \
                 `SentinelBuilder::authenticator`",
            )
        })
    }
}
