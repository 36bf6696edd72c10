//! The `reqwest` clients, one for each tokio runtime.
//!
//! A connection is driven by the runtime that opened it. If another runtime took it from a shared
//! pool while the first was idle, its request would hang.

use std::{collections::VecDeque, time::Duration};

use parking_lot::RwLock;
use reqwest::{Certificate, Client, ClientBuilder, redirect};
use sentinel_core::{Error, Result};
use tokio::runtime::{self, Handle};

use crate::reply::root_cause;

/// The server closes a connection that is idle for 5 s. A request sent at that moment is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Nothing tells when a runtime has ended, so beyond this many the oldest client is dropped.
const MAX_RUNTIMES: usize = 256;

pub(crate) struct Clients {
    /// `None` for the user's own client, which cannot be made again.
    settings: Option<ClientSettings>,
    /// `None` once closed.
    pools: RwLock<Option<Pools>>,
}

struct Pools {
    /// The client that was made or given at the start.
    first: Client,
    by_runtime: VecDeque<(runtime::Id, Client)>,
}

pub(crate) struct ClientSettings {
    pub(crate) authorities: Vec<Certificate>,
    pub(crate) is_plain_http: bool,
    pub(crate) connect_timeout: Duration,
}

impl Clients {
    pub(crate) fn new(settings: ClientSettings) -> Result<Self> {
        let mut clients = Self::only(settings.build()?);
        clients.settings = Some(settings);
        Ok(clients)
    }

    /// Uses one client on every runtime.
    pub(crate) fn only(client: Client) -> Self {
        let pools = Pools {
            first: client,
            by_runtime: VecDeque::new(),
        };
        Self {
            settings: None,
            pools: RwLock::new(Some(pools)),
        }
    }

    /// The client of the runtime that is calling.
    pub(crate) fn current(&self) -> Result<Client> {
        let runtime = Handle::current().id();

        if let Some(client) = self
            .pools
            .read()
            .as_ref()
            .and_then(|pools| pools.of(runtime))
        {
            return Ok(client);
        }

        let mut pools = self.pools.write();
        let pools = pools.as_mut().ok_or(Error::Closed)?;
        // Another thread of this runtime may have got here first.
        if let Some(client) = pools.of(runtime) {
            return Ok(client);
        }

        let client = match &self.settings {
            Some(settings) if !pools.by_runtime.is_empty() => settings.build()?,
            _ => pools.first.clone(),
        };
        if pools.by_runtime.len() == MAX_RUNTIMES {
            pools.by_runtime.pop_front();
        }
        pools.by_runtime.push_back((runtime, client.clone()));
        Ok(client)
    }

    pub(crate) fn require_open(&self) -> Result<()> {
        match *self.pools.read() {
            Some(_) => Ok(()),
            None => Err(Error::Closed),
        }
    }

    /// The connections go when the requests in flight have ended.
    pub(crate) fn close(&self) {
        self.pools.write().take();
    }
}

impl Pools {
    fn of(&self, runtime: runtime::Id) -> Option<Client> {
        let (_, client) = self.by_runtime.iter().find(|(id, _)| *id == runtime)?;
        Some(client.clone())
    }
}

impl ClientSettings {
    fn build(&self) -> Result<Client> {
        let mut client = self
            .builder()
            .tls_certs_merge(self.authorities.clone())
            .build();

        // An image with no system certificates can still speak plain HTTP.
        if client.is_err() && self.is_plain_http && self.authorities.is_empty() {
            client = self.builder().tls_certs_only([]).build();
        }

        client.map_err(|error| Error::config(format!("cannot set up TLS: {}", root_cause(&error))))
    }

    fn builder(&self) -> ClientBuilder {
        Client::builder()
            .tls_backend_rustls()
            .user_agent(concat!("sentinel-auth-rust/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
            .connect_timeout(self.connect_timeout)
            .pool_idle_timeout(IDLE_TIMEOUT)
    }
}

/// The certificates in a PEM bundle, of which there must be some.
pub(crate) fn parse_authorities(pem: &[u8]) -> Result<Vec<Certificate>> {
    let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem);

    match Certificate::from_pem_bundle(pem) {
        Ok(authorities) if !authorities.is_empty() => Ok(authorities),
        _ => Err(Error::config(
            "the CA must be PEM text in UTF-8, with a BEGIN CERTIFICATE block",
        )),
    }
}
