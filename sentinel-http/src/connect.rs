//! What a client learns from the server at start-up: that its settings work, and its scope.

use reqwest::Method;
use sentinel_core::{
    Error, Result, Uuid,
    validate::{self, Quoted},
};
use serde::Deserialize;

use crate::{operation::Operation, request::Request, server::Server};

#[derive(Deserialize)]
struct Whoami {
    service_name: String,
    effective_scope: String,
}

pub(crate) async fn discover_scope(server: &Server) -> Result<String> {
    let operation = server.transport.operation("connect");
    let discover = async {
        match whoami(server, &operation).await {
            Ok(whoami) => scope_from(whoami, &server.scope),
            Err(error) if is_unknown_route(&error) => probe(server, &operation).await,
            Err(error) => Err(error),
        }
    };
    operation.observe(discover).await
}

async fn whoami(server: &Server, operation: &Operation) -> Result<Whoami> {
    let request = Request::read(Method::GET, server.url.join(&["realm", "whoami"]));
    server.transport.send(operation, request).await?.json()
}

fn scope_from(whoami: Whoami, our_name: &str) -> Result<String> {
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
            "service_name is {}, but the key is for {}",
            Quoted(our_name),
            Quoted(&whoami.service_name)
        )));
    }
    Ok(whoami.effective_scope)
}

/// For a server with no `whoami`: reading a resource tests the URL, the key and the name as well.
async fn probe(server: &Server, operation: &Operation) -> Result<String> {
    match server.acl(operation, "connection-test", Uuid::nil()).await {
        Ok(_) | Err(Error::NotFound { .. }) => Ok(server.scope.clone()),
        Err(error @ Error::Forbidden { .. }) => Err(Error::config(format!(
            "service_name does not fit the key: {error}"
        ))),
        Err(error) if is_unknown_route(&error) => Err(Error::config(format!(
            "url {} is not Sentinel's: {error}",
            server.url.0
        ))),
        Err(error) => Err(error),
    }
}

/// A proxy may answer an unknown route with an HTML page and status 200.
fn is_unknown_route(error: &Error) -> bool {
    error.status_code() == Some(404) || matches!(error, Error::MalformedReply { .. })
}
