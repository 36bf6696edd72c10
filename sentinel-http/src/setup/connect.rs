//! What a client learns from the server at start-up: that its settings work, and its scope.

use reqwest::Client;
use sentinel_core::{
    Error, Result, Uuid,
    validate::{self, Quoted},
};
use serde::Deserialize;

use crate::{
    call::{Call, Deployment},
    operations::{HttpBackend, Record},
    request::{Purpose, Route, is_loopback},
};

#[derive(Deserialize)]
struct Whoami {
    service_name: String,
    effective_scope: String,
}

/// Checks the settings with the server, and adopts the name and the scope that it knows us by.
pub(super) async fn identify(deployment: &mut Deployment) -> Result<()> {
    let call = deployment.call("connect", None);

    if let Some(whoami) = call.in_span(whoami(&call)).await? {
        deployment.service_name = whoami.service_name;
        deployment.scope = whoami.effective_scope;
    }
    Ok(())
}

/// The scope that the server has for our key now.
pub async fn current_scope(backend: &HttpBackend) -> Result<String> {
    let deployment = &backend.deployment;
    let request = deployment.request(Route::Whoami, &[]);

    let asking = deployment.call_with::<Whoami>("whoami", request);
    Ok(Purpose::Probe.of(asking).await?.effective_scope)
}

/// The client with which this backend reaches its server. It adds no credentials to a request.
pub fn client_of(backend: &HttpBackend) -> Result<Client> {
    let deployment = &backend.deployment;
    let clients = &deployment.transport.clients;

    clients.pooled(is_loopback(&deployment.check_url))
}

/// `None` for a server that has no such route, and so no realms.
async fn whoami(call: &Call<'_>) -> Result<Option<Whoami>> {
    let deployment = call.deployment;
    let request = deployment.request(Route::Whoami, &[]);

    match call.fetch(request).await {
        Ok(whoami) => require_ours(whoami, &deployment.service_name).map(Some),
        Err(error) if is_unknown_route(&error) => probe(call).await.map(|()| None),
        Err(error) => Err(error),
    }
}

fn require_ours(whoami: Whoami, our_name: &str) -> Result<Whoami> {
    // Names that pass this are safe in a URL, and cannot be an echoed token.
    for name in [&whoami.service_name, &whoami.effective_scope] {
        if validate::service_name(name).is_err() {
            return Err(Error::malformed_reply(
                "whoami reports an invalid service name",
            ));
        }
    }

    if our_name != whoami.service_name && our_name != whoami.effective_scope {
        return Err(Error::config(format!(
            "service_name does not fit the key, which is for {}",
            Quoted(&whoami.service_name)
        )));
    }
    Ok(whoami)
}

/// For a server with no `whoami`: reading a resource tests the URL, the key and the name as well.
async fn probe(call: &Call<'_>) -> Result<()> {
    let record = Record::new(call.deployment, "connection-test", Uuid::nil())?;

    match record.acl(call).await {
        Ok(_) | Err(Error::NotFound { .. }) => Ok(()),
        Err(error @ Error::Forbidden { .. }) => Err(Error::config(format!(
            "service_name does not fit the key: {error}"
        ))),
        Err(error) if is_unknown_route(&error) => Err(error.blame_setting("url is not Sentinel's")),
        Err(error) => Err(error),
    }
}

/// A proxy may answer an unknown route with an HTML page and status 200.
fn is_unknown_route(error: &Error) -> bool {
    error.status_code() == Some(404) || matches!(error, Error::MalformedReply { .. })
}
