//! How to reach Redis.
//!
//! Connecting must take less than a heartbeat. An instance that stops hearing Redis serves its cache for
//! at most two more heartbeats, and one whose `redis_url` has moved to another server for about four.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use encoding_rs::UTF_8;
use redis::{Client, ConnectionAddr, IntoConnectionInfo, TlsCertificates};
use rustls::{
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, pem::PemObject},
};
use sentinel_core::{Error, Result, Secret};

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
        require_escaped_password(self.url.expose())?;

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
            None if uses_tls => Client::build_with_tls(info, system_authorities()),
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

/// One of these characters ends a URL's host, so the rest of the password would be lost, or taken
/// for another host.
fn require_escaped_password(url: &str) -> Result<()> {
    let rest = ["redis://", "rediss://"]
        .iter()
        .find_map(|scheme| url.trim().strip_prefix(scheme));
    let credentials = rest
        .and_then(|rest| rest.rsplit_once('@'))
        .unwrap_or_default()
        .0;

    if credentials.contains(['#', '/', '?']) {
        return Err(Error::config(
            "redis_url has a bare #, / or ? in its password; write them as %23, %2F and %3F",
        ));
    }
    Ok(())
}

/// `redis` loads these itself only while no crate in the program turns on its native TLS.
fn system_authorities() -> TlsCertificates {
    let mut pem = String::new();
    for certificate in rustls_native_certs::load_native_certs().certs {
        // `redis` refuses a whole bundle for one certificate that rustls cannot use.
        if rustls::RootCertStore::empty()
            .add(certificate.clone())
            .is_ok()
        {
            let encoded = BASE64_STANDARD.encode(&certificate);
            pem += &format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n");
        }
    }

    TlsCertificates {
        client_tls: None,
        root_cert: Some(pem.into()),
    }
}

fn authorities(pem: &[u8]) -> Result<TlsCertificates> {
    let (pem, ..) = UTF_8.decode(pem);
    if CertificateDer::from_pem_slice(pem.as_bytes()).is_err() {
        return Err(Error::config(
            "the Redis CA must be PEM text in UTF-8, with a BEGIN CERTIFICATE block",
        ));
    }

    Ok(TlsCertificates {
        client_tls: None,
        root_cert: Some(pem.as_bytes().into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_character_in_the_password_is_named_with_its_cure() {
        for password in ["hush#1", "12#hush", "hush/1", "hush?1"] {
            let config = RedisConfig::new(format!("redis://user:{password}@localhost"));
            let error = config.client().unwrap_err();
            assert!(error.detail().contains("%23") && !error.detail().contains("hush"));
        }
        RedisConfig::new("rediss://:hush%231@localhost/0")
            .client()
            .unwrap();
    }
}
