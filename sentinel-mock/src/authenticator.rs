//! The mock as an [`Authenticator`].

use async_trait::async_trait;
use sentinel_core::{Authenticator, Credentials, Error, Identity, Result, ServiceIdentity, Token};

use crate::{backend::MockBackend, engine::has_expired};

/// Knows the mock's own tokens, so a handler's test needs no keys.
///
/// Like verification by signature, it sees expiry and not revocation. With an access token as the
/// bearer it acts as in proxy mode, and otherwise as in authz mode. A bearer token of the mock's
/// provider must then be live and the same user's, and gives the name and email. Any other bearer
/// token will do, unless the `Sentinel` has the setting `identity_provider`.
#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Authenticator for MockBackend {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Identity> {
        let engine = self.engine();
        let bearer = &credentials.bearer;

        let is_proxy_mode = engine.tokens.is_access_token(bearer);
        let authz = credentials.authz.as_ref().filter(|_| !is_proxy_mode);
        let token = authz.unwrap_or(bearer);

        let claims = engine.tokens.verify(token)?;
        if claims.binding.is_some() != authz.is_some() {
            return Err(Error::token_refused("Wrong kind of token"));
        }
        let mut user = claims.identity(self.own_scope(), token)?;
        require_unexpired(bearer)?;

        if let Some(binding) = &claims.binding
            && let Some(account) = engine.provider.issuer.get(bearer)
        {
            if account.subject != binding.subject {
                return Err(Error::token_refused(
                    "The two tokens are for different users",
                ));
            }

            user.name = Some(account.name.clone());
            user.email = account.is_email_verified.then(|| account.email.clone());
            user.expires_at = user.expires_at.min(bearer.expires_at());
        }
        Ok(user)
    }

    async fn provider_subject(&self, token: &Token) -> Result<String> {
        require_unexpired(token)?;

        match self.engine().provider.issuer.get(token) {
            Some(account) => Ok(account.subject.clone()),
            None => Err(Error::token_refused(
                "The bearer token is not the identity provider's",
            )),
        }
    }

    async fn authenticate_service(&self, token: &Token) -> Result<ServiceIdentity> {
        self.engine().machine_tokens.verify(self.own_scope(), token)
    }
}

fn require_unexpired(token: &Token) -> Result<()> {
    if has_expired(token) {
        return Err(Error::token_refused("The token has expired"));
    }
    Ok(())
}
