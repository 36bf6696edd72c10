//! Making an [`HttpBackend`] from its options, and what it learns from the server at start-up: that
//! its settings work, and its scope.

use std::sync::Arc;

use reqwest::Client;
use sentinel_core::{
    Error, Result, Secret, Uuid,
    validate::{self, Quoted},
};
use serde::Deserialize;

use crate::{
    call::{Call, Deployment, ServiceKey, Transport},
    checks::Checker,
    operations::{HttpBackend, Record},
    options::{HttpBackendBuilder, Options},
    request::{BaseUrl, Purpose, Route, is_exposed, is_loopback},
    wire::{ClientSettings, Clients, parse_authorities},
};

#[derive(Deserialize)]
struct Whoami {
    service_name: String,
    effective_scope: String,
}

impl HttpBackend {
    /// Starts a backend for the server at `url`, which may have a path prefix.
    pub fn builder(
        url: impl Into<String>,
        service_name: impl Into<String>,
        service_key: impl Into<Secret>,
    ) -> HttpBackendBuilder {
        Options::new(url.into(), service_name.into(), service_key.into()).into_builder()
    }
}

impl HttpBackendBuilder {
    /// Makes the backend, without a request. Its scope is the service's name.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting that is bad.
    pub fn build(self) -> Result<HttpBackend> {
        let deployment = deployment(&self.options)?;
        Ok(backend_on(deployment, &self.options))
    }

    /// Like [`build`](Self::build), and also checks the URL and the key with the server, and
    /// adopts the scope of the service's realm. A server without `whoami` has no realms.
    ///
    /// # Errors
    ///
    /// Those of `build`; [`Error::ServiceKeyRefused`] for a wrong key; [`Error::Config`] for a URL
    /// that is not Sentinel's or another service's key; or the failure to reach the server.
    pub async fn connect(self) -> Result<HttpBackend> {
        let mut deployment = deployment(&self.options)?;

        let call = deployment.call("connect", None);
        if let Some(whoami) = call.in_span(whoami(&call)).await? {
            deployment.service_name = whoami.service_name;
            deployment.scope = whoami.effective_scope;
        }
        Ok(backend_on(deployment, &self.options))
    }
}

fn backend_on(deployment: Deployment, options: &Options) -> HttpBackend {
    let deployment = Arc::new(deployment);

    HttpBackend {
        checker: Arc::new(Checker::new(deployment.clone(), options)),
        deployment,
    }
}

fn deployment(options: &Options) -> Result<Deployment> {
    let url = BaseUrl::parse("url", &options.url)?;
    let directory_url = match &options.directory_url {
        Some(text) => BaseUrl::parse("directory_url", text)?,
        None => url.clone(),
    };

    validate::name_setting("service_name", &options.service_name)?;
    let key = ServiceKey::new(&options.service_key, options.service_key_file.as_deref())?;
    options.retry.validate()?;
    if options.max_in_flight == 0 {
        return Err(Error::config("max_in_flight must be at least 1"));
    }

    let mut authorities = Vec::new();
    for pem in &options.ca_bundles {
        authorities.extend(parse_authorities(pem)?);
    }

    let urls = [&url.0, &directory_url.0];
    let clients = Clients::new(ClientSettings {
        authorities,
        is_plain_http: urls.iter().all(|url| url.scheme() == "http"),
        is_loopback: is_loopback(&url.0),
        connect_timeout: options.retry.connect_timeout(),
        customize: options.client.clone(),
    })?;
    if let Some(url) = urls.into_iter().find(|url| is_exposed(url)) {
        tracing::warn!(%url, "Sentinel is reached over plain HTTP, which exposes keys and tokens");
    }

    Ok(Deployment {
        transport: Arc::new(Transport::new(clients, key, options)),
        check_url: url.join(Route::Check.path(&[])),
        url,
        directory_url,
        service_name: options.service_name.clone(),
        scope: options.service_name.clone(),
        unknown_providers: Default::default(),
    })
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
