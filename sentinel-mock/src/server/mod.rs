//! The mock over HTTP.

mod extract;
mod keys;
mod rate_limit;
mod reply;
mod routes;

use std::{
    fmt, io,
    net::{Ipv4Addr, SocketAddr},
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use axum::serve::ListenerExt;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::oneshot};

use crate::MockBackend;
use keys::SigningKey;
use rate_limit::RateLimit;

/// A [`MockBackend`] served over HTTP, until this is dropped.
///
/// The backend stays in control: its members, faults and recorded calls are the server's. Tokens
/// issued **after** the start are signed with RS256 and pass verification against the JWKS.
///
/// ```
/// use sentinel_mock::{MockBackend, MockServer};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
/// let mock = MockBackend::new();
/// let server = MockServer::start(&mock).await?;
/// println!("{} takes the key {}", server.url(), mock.service_key());
/// # Ok(()) }
/// ```
pub struct MockServer {
    url: String,
    app: Arc<App>,
    _stop_on_drop: oneshot::Sender<()>,
}

/// The options of a [`MockServer`].
#[derive(Debug)]
#[must_use]
pub struct MockServerBuilder {
    mock: MockBackend,
    address: SocketAddr,
    rate_limit: Option<NonZeroU32>,
}

/// What the routes share.
struct App {
    mock: MockBackend,
    /// The last one signs. All are published.
    keys: Mutex<Vec<Arc<SigningKey>>>,
    rate_limit: Option<RateLimit>,
    requests: AtomicUsize,
}

impl MockServer {
    /// Serves `mock` on a free loopback port.
    pub async fn start(mock: &MockBackend) -> io::Result<Self> {
        Self::builder(mock).start().await
    }

    /// Like [`start`](Self::start), with options.
    pub fn builder(mock: &MockBackend) -> MockServerBuilder {
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        MockServerBuilder {
            mock: mock.clone(),
            address,
            rate_limit: None,
        }
    }

    /// The base URL, which is also the issuer of its tokens.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// How many requests have arrived, including those that were refused.
    ///
    /// [`MockBackend::calls`] lists only those that passed authentication and validation.
    pub fn request_count(&self) -> usize {
        self.app.requests.load(Ordering::SeqCst)
    }

    /// Signs later tokens with a new key, and publishes it beside the old ones.
    pub fn rotate_key(&self) -> io::Result<()> {
        let (key, issuer) = (Arc::new(SigningKey::generate()?), self.url.clone());
        self.app.keys.lock().push(key.clone());
        let signer = move |claims: &Value| {
            let mut claims = claims.clone();
            claims["iss"] = json!(issuer);
            key.sign(&claims)
        };
        self.app
            .mock
            .engine()
            .tokens
            .sign_with(Box::new(signer))
            .map_err(io::Error::other)
    }

    /// Signs any claims with the current key, to test a verifier. The routes refuse such a token.
    pub fn sign(&self, claims: &Value) -> String {
        self.app
            .keys
            .lock()
            .last()
            .expect("a key is made at the start")
            .sign(claims)
    }
}

impl MockServerBuilder {
    /// Listens here. Port 0 picks a free one.
    pub fn listen(self, address: SocketAddr) -> Self {
        Self { address, ..self }
    }

    /// Allows each client address this many requests a minute, and answers the rest with 429.
    ///
    /// Zero, the default, sets no limit. `/health` is never limited.
    pub fn rate_limit(self, per_minute: u32) -> Self {
        Self {
            rate_limit: NonZeroU32::new(per_minute),
            ..self
        }
    }

    /// Makes a signing key and starts serving. Fails if the address cannot be bound.
    pub async fn start(self) -> io::Result<MockServer> {
        let listener = TcpListener::bind(self.address).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let app = Arc::new(App {
            mock: self.mock,
            keys: Mutex::default(),
            rate_limit: self.rate_limit.map(RateLimit::new),
            requests: AtomicUsize::new(0),
        });
        let (stop, stopped) = oneshot::channel();
        let server = MockServer {
            url,
            app: app.clone(),
            _stop_on_drop: stop,
        };
        server.rotate_key()?;
        // Without TCP_NODELAY replies are only slower, so failing to set it is no reason to stop.
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let service = routes::router(app).into_make_service_with_connect_info::<SocketAddr>();
        let serving = axum::serve(listener, service).with_graceful_shutdown(async {
            let _ = stopped.await;
        });
        tokio::spawn(serving.into_future());
        Ok(server)
    }
}

impl fmt::Debug for MockServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MockServer")
            .field("url", &self.url)
            .finish_non_exhaustive()
    }
}
