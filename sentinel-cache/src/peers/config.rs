//! How to reach Redis.

use std::time::Duration;

use redis::{Client, ConnectionAddr, IntoConnectionInfo, TlsCertificates};
use rustls::{
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, pem::PemObject},
};
use sentinel_core::{__private::text::without_byte_order_mark, Error, Result, Secret};

/// How to reach the Redis over which instances announce their writes. It needs the feature `redis`.
///
/// ```
/// # use sentinel_cache as sentinel_auth;
/// let redis = sentinel_auth::RedisConfig::new("rediss://:password@cache.example.com:6380");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RedisConfig {
    url: Secret,
    ca_pem: Option<Vec<u8>>,
    scope: Option<String>,
    heartbeat: Duration,
}

impl RedisConfig {
    /// `redis://[[user]:password@]host[:port]`, or `rediss://` for TLS.
    ///
    /// It must lead to the master, also after a failover.
    ///
    /// For TLS, aws-lc becomes the process's `rustls` provider unless one is installed by then.
    pub fn new(url: impl Into<Secret>) -> Self {
        Self {
            url: url.into(),
            ca_pem: None,
            scope: None,
            heartbeat: Duration::from_secs(1),
        }
    }

    /// Trusts the certificate authorities in this PEM bundle, in place of the system's.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self {
            ca_pem: Some(pem.into()),
            ..self
        }
    }

    /// The scope in the channel's name, `sentinel:invalidate:{scope}`. It defaults to the
    /// backend's.
    pub fn scope(self, scope: impl Into<String>) -> Self {
        Self {
            scope: Some(scope.into()),
            ..self
        }
    }

    /// How often the instance checks that it hears its own announcements: 1 second by default.
    ///
    /// Each check opens a new connection, so this must be longer than connecting takes. The cache
    /// is bypassed at most two heartbeats after the instance stops hearing the others.
    pub fn heartbeat(self, heartbeat: Duration) -> Self {
        Self { heartbeat, ..self }
    }

    pub(super) fn client(&self) -> Result<Client> {
        // The parser's own message might quote the password.
        let Ok(info) = self.url.expose().trim().into_connection_info() else {
            return Err(Error::config(
                "redis_url must look like redis://[[user]:password@]host[:port] or rediss://…",
            ));
        };

        // `redis` takes the process's provider, and panics if crate features do not settle it.
        let uses_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        if uses_tls && CryptoProvider::get_default().is_none() {
            let _ = aws_lc_rs::default_provider().install_default();
        }

        let client = match &self.ca_pem {
            None => Client::open(info),
            Some(pem) => Client::build_with_tls(info, authorities(pem)?),
        };
        client.map_err(|error| Error::config(format!("redis_url and its CA are unusable: {error}")))
    }

    pub(super) fn channel(&self, backend_scope: Option<&str>) -> Result<String> {
        let scope = self.scope.as_deref().or(backend_scope).ok_or_else(|| {
            Error::config("the backend does not tell its scope; set it with `RedisConfig::scope`")
        })?;
        Ok(format!("sentinel:invalidate:{scope}"))
    }

    pub(super) fn checked_heartbeat(&self) -> Result<Duration> {
        if (Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&self.heartbeat) {
            return Ok(self.heartbeat);
        }
        Err(Error::config(
            "the Redis heartbeat must be from 10 ms to an hour",
        ))
    }
}

fn authorities(pem: &[u8]) -> Result<TlsCertificates> {
    let pem = without_byte_order_mark(pem);
    if CertificateDer::from_pem_slice(pem).is_err() {
        return Err(Error::config(
            "the Redis CA must be PEM text in UTF-8, with a BEGIN CERTIFICATE block",
        ));
    }

    Ok(TlsCertificates {
        client_tls: None,
        root_cert: Some(pem.into()),
    })
}
