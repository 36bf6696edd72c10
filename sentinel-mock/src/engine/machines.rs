//! Machine tokens, which name a service of a realm.

use std::time::Duration;

use sentinel_core::{Error, MachineToken, Result, ServiceIdentity, Token, Uuid};
use serde_json::json;

use super::{clock::now, issuer::Issuer, services::Service, tokens::invalid};

const LIFETIME_SECS: u32 = 5 * 60;

/// They have a table of their own, so none can be taken for a user's token.
#[derive(Default)]
pub(crate) struct MachineTokens {
    pub(crate) issuer: Issuer<Machine>,
}

#[derive(Clone)]
pub(crate) struct Machine {
    service: String,
    realm: String,
}

impl MachineTokens {
    pub(crate) fn issue(&mut self, service: &Service) -> Result<MachineToken> {
        let Some(realm) = &service.realm else {
            return Err(Error::service_forbidden(
                "Service is not a realm member; no-user tokens require a realm",
            ));
        };

        let iat = now().as_second();
        let machine = Machine {
            service: service.name.clone(),
            realm: realm.slug.clone(),
        };
        let claims = json!({
            "aud": "duar:m2m",
            "type": "m2m",
            "svc": machine.realm,
            "caller": machine.service,
            "actions": ["*"],
            "aud_target": null,
            "jti": Uuid::new_v4(),
            "iat": iat,
            "exp": iat.saturating_add(LIFETIME_SECS.into()),
        });

        let token = self.issuer.issue(claims, machine)?;
        Ok(MachineToken::new(
            token,
            Duration::from_secs(LIFETIME_SECS.into()),
        ))
    }

    /// Who the token proves to a service with this scope.
    pub(crate) fn verify(&self, scope: &str, token: &Token) -> Result<ServiceIdentity> {
        let machine = self.issuer.get_unexpired(token).ok_or_else(invalid)?;

        if machine.realm != scope {
            return Err(Error::forbidden("The machine token is for another realm"));
        }

        let mut identity = ServiceIdentity::new(&machine.service, vec!["*".into()]);
        identity.expires_at = token.expires_at();
        Ok(identity)
    }
}
