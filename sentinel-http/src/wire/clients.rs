//! Which connection a request takes.
//!
//! Each tokio runtime has a pool of its own, since a connection is driven by the runtime that
//! opened it. "State for each runtime" in docs/architecture.md has the reason in full.
//!
//! Loopback has pools of its own too, which use no proxy. A proxy could not reach our loopback, and
//! would get the service key in the clear.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use encoding_rs::UTF_8;
use parking_lot::{Mutex, RwLock};
use reqwest::{
    Certificate, Client, ClientBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect,
};
use sentinel_core::{Error, Result};
use tokio::{
    net::lookup_host,
    runtime::{self, Handle},
};

use super::reply::root_cause;

/// The server closes a connection that is idle for 5 s. A request sent at that moment is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Nothing tells when a runtime has ended, so beyond this many the oldest client is dropped.
const MAX_RUNTIMES: usize = 256;

/// However many hosts failed, no more pooled connections than this are closed for it.
const MAX_TO_RETIRE: usize = 64;

pub(crate) struct Clients {
    settings: ClientSettings,
    /// `None` once closed.
    pools: RwLock<Option<Pools>>,
    /// A client with no pool, made for the first retry. The second is for loopback.
    for_retries: [OnceLock<Result<Client>>; 2],
    resolver: Resolver,
    /// How many pooled connections lead to a host that has just failed.
    to_retire: AtomicUsize,
}

/// The connection that one request takes.
pub(super) struct Connection {
    pub(super) client: Client,
    /// Whether it goes back into a pool afterwards.
    pub(super) is_kept: bool,
}

struct Pools {
    /// The client that was made at the start, to test the settings. The first runtime gets it.
    first: Client,
    by_runtime: VecDeque<(PoolId, Client)>,
}

#[derive(Clone, Copy, PartialEq)]
struct PoolId {
    runtime: runtime::Id,
    is_loopback: bool,
}

pub(crate) struct ClientSettings {
    pub(crate) authorities: Vec<Certificate>,
    pub(crate) is_plain_http: bool,
    /// Whether the server is on loopback, which is what the first client is made for.
    pub(crate) is_loopback: bool,
    pub(crate) connect_timeout: Duration,
    pub(crate) customize: Option<Arc<CustomizeClient>>,
}

/// The application's changes to each client that we make.
pub type CustomizeClient = dyn Fn(ClientBuilder) -> ClientBuilder + Send + Sync;

impl Clients {
    pub(crate) fn new(settings: ClientSettings) -> Result<Self> {
        let resolver = Resolver::default();
        let pools = Pools {
            first: settings.build(&resolver, usize::MAX, settings.is_loopback)?,
            by_runtime: VecDeque::new(),
        };

        Ok(Self {
            settings,
            pools: RwLock::new(Some(pools)),
            for_retries: Default::default(),
            resolver,
            to_retire: 0.into(),
        })
    }

    /// A retry takes a new connection, since a pooled one may lead to the host that just failed.
    pub(super) fn choose(&self, is_retry: bool, is_loopback: bool) -> Result<Connection> {
        if is_retry {
            self.require_open()?;

            let make = || self.settings.build(&self.resolver, 0, is_loopback);
            return Ok(Connection {
                client: self.for_retries[usize::from(is_loopback)]
                    .get_or_init(make)
                    .clone()?,
                is_kept: false,
            });
        }

        let one_less = |count: usize| count.checked_sub(1);
        let is_retired = self
            .to_retire
            .fetch_update(Relaxed, Relaxed, one_less)
            .is_ok();
        Ok(Connection {
            client: self.pooled(is_loopback)?,
            is_kept: !is_retired,
        })
    }

    /// Keeps later requests from the host that this connection led to.
    ///
    /// reqwest cannot drop one pooled connection. But its pool hands out the one that came back
    /// last, so the next request is likely to get this one, and closes it.
    pub(super) fn avoid(&self, connection: &Connection, host: Option<SocketAddr>) {
        if let Some(host) = host {
            self.resolver.avoid(host.ip());
        }

        if connection.is_kept && self.to_retire.load(Relaxed) < MAX_TO_RETIRE {
            self.to_retire.fetch_add(1, Relaxed);
        }
    }

    /// The client of the runtime that is calling.
    pub(crate) fn pooled(&self, is_loopback: bool) -> Result<Client> {
        let runtime = Handle::current().id();
        let id = PoolId {
            runtime,
            is_loopback,
        };

        if let Some(client) = self.pools.read().as_ref().and_then(|pools| pools.of(id)) {
            return Ok(client);
        }

        let mut pools = self.pools.write();
        let pools = pools.as_mut().ok_or(Error::Closed)?;
        // Another thread of this runtime may have got here first.
        if let Some(client) = pools.of(id) {
            return Ok(client);
        }

        let takes_first = pools.by_runtime.is_empty() && is_loopback == self.settings.is_loopback;
        let client = match takes_first {
            true => pools.first.clone(),
            false => self
                .settings
                .build(&self.resolver, usize::MAX, is_loopback)?,
        };
        if pools.by_runtime.len() == MAX_RUNTIMES {
            pools.by_runtime.pop_front();
        }
        pools.by_runtime.push_back((id, client.clone()));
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
    fn of(&self, wanted: PoolId) -> Option<Client> {
        let (_, client) = self.by_runtime.iter().find(|(id, _)| *id == wanted)?;
        Some(client.clone())
    }
}

impl ClientSettings {
    fn build(&self, resolver: &Resolver, max_idle: usize, is_loopback: bool) -> Result<Client> {
        let builder = || self.builder(resolver, max_idle, is_loopback);
        let mut client = self.finish(builder().tls_certs_merge(self.authorities.clone()));

        // An image with no system certificates can still speak plain HTTP.
        if client.is_err() && self.is_plain_http && self.authorities.is_empty() {
            client = self.finish(builder().tls_certs_only([]));
        }

        client.map_err(|error| {
            let cause = root_cause(&error);
            Error::config(format!("cannot set up TLS or HTTP: {cause}"))
        })
    }

    /// Redirects are turned off last, since reqwest would hand the service key to their targets.
    fn finish(&self, mut builder: ClientBuilder) -> reqwest::Result<Client> {
        if let Some(customize) = &self.customize {
            builder = customize(builder);
        }
        builder.redirect(redirect::Policy::none()).build()
    }

    fn builder(&self, resolver: &Resolver, max_idle: usize, is_loopback: bool) -> ClientBuilder {
        let builder = Client::builder()
            .tls_backend_rustls()
            // Any crate in the program can turn reqwest's HTTP/2 on. All requests would then share
            // one connection, which no retry could leave.
            .http1_only()
            .user_agent(concat!("sentinel-auth-rust/", env!("CARGO_PKG_VERSION")))
            .retry(reqwest::retry::never())
            .connect_timeout(self.connect_timeout)
            .dns_resolver(resolver.clone())
            .pool_max_idle_per_host(max_idle)
            .pool_idle_timeout(IDLE_TIMEOUT);

        match is_loopback {
            true => builder.no_proxy(),
            false => builder,
        }
    }
}

/// The certificates in a PEM bundle, of which there must be some.
pub(crate) fn parse_authorities(pem: &[u8]) -> Result<Vec<Certificate>> {
    let (pem, ..) = UTF_8.decode(pem);

    match Certificate::from_pem_bundle(pem.as_bytes()) {
        Ok(authorities) if !authorities.is_empty() => Ok(authorities),
        _ => Err(Error::config(
            "the CA must be PEM text in UTF-8, with a BEGIN CERTIFICATE block",
        )),
    }
}

/// The system's resolver, with the address that last failed put last, so that a new connection goes
/// elsewhere.
#[derive(Clone, Default)]
struct Resolver {
    failed: Arc<Mutex<Option<IpAddr>>>,
}

impl Resolver {
    fn avoid(&self, address: IpAddr) {
        *self.failed.lock() = Some(address);
    }

    fn order(&self, addresses: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
        let failed = *self.failed.lock();

        let mut addresses = Vec::from_iter(addresses);
        addresses.sort_by_key(|address| Some(address.ip()) == failed);
        addresses
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();

        Box::pin(async move {
            // reqwest replaces the port with that of the URL.
            let addresses = lookup_host((name.as_str(), 0)).await?;
            Ok(Box::new(resolver.order(addresses).into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_that_failed_is_tried_last() {
        let [a, b, c] = [1, 2, 3].map(|last| SocketAddr::from(([127, 0, 0, last], 0)));
        let resolver = Resolver::default();
        assert_eq!(resolver.order([a, b, c].into_iter()), [a, b, c]);

        resolver.avoid(a.ip());

        assert_eq!(resolver.order([a, b, c].into_iter()), [b, c, a]);
    }
}
