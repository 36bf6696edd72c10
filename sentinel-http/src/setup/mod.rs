//! Making an [`HttpBackend`] from its options.

mod connect;

use std::sync::Arc;

use sentinel_core::{Error, Result, Secret, validate};

use crate::{
    call::{Deployment, ServiceKey, Transport},
    checks::Checker,
    operations::HttpBackend,
    options::{HttpBackendBuilder, Options},
    request::{BaseUrl, Route, is_exposed, is_loopback},
    wire::{ClientSettings, Clients, parse_authorities},
};
use connect::identify;
pub use connect::{client_of, current_scope};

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
        identify(&mut deployment).await?;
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
