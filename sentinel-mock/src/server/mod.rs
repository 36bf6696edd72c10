//! The mock over HTTP.

mod app;
mod credentials;
mod extract;
mod keys;
mod real_limits;
mod reply;
mod routes;
mod worker;

use std::{
    fmt, io,
    net::{Ipv4Addr, SocketAddr},
    num::NonZeroU32,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering},
        mpsc::SyncSender,
    },
};

use axum::serve::ListenerExt;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::oneshot};

use crate::backend::MockBackend;
use app::App;
use keys::SigningKey;
use real_limits::{RateLimit, RealLimits};
use worker::Worker;

/// A [`MockBackend`] served over HTTP, until this is dropped. It needs the feature `server`.
///
/// The backend stays in control: its members, faults and recorded calls are the server's. Tokens
/// issued **after** the start are signed with RS256 and pass verification against the JWKS. It
/// also plays the identity provider, so that authz mode needs nothing else.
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
    has_real_limits: bool,
    has_real_costs: bool,
    log: Option<SyncSender<String>>,
}

/// Makes the server send one line for each request.
pub fn log_requests(builder: MockServerBuilder, log: SyncSender<String>) -> MockServerBuilder {
    MockServerBuilder {
        log: Some(log),
        ..builder
    }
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
            has_real_limits: false,
            has_real_costs: false,
            log: None,
        }
    }

    /// The base URL, which is also the issuer of its tokens.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Where the mock's identity provider publishes its keys. Its tokens have the issuer
    /// [`PROVIDER_ISSUER`](crate::PROVIDER_ISSUER) and the audience
    /// [`PROVIDER_AUDIENCE`](crate::PROVIDER_AUDIENCE).
    pub fn provider_jwks_url(&self) -> String {
        format!("{}{}", self.url, routes::PROVIDER_JWKS_PATH)
    }

    /// How many requests have arrived, including those that were refused.
    ///
    /// [`MockBackend::calls`] lists only those that passed authentication and validation.
    pub fn request_count(&self) -> usize {
        self.app.requests.load(Ordering::SeqCst)
    }

    /// Signs later tokens with a new key, and publishes it beside the old ones.
    pub fn rotate_key(&self) -> io::Result<()> {
        let key = Arc::new(SigningKey::generate()?);
        self.app.keys.lock().push(key.clone());

        let issuer = self.url.clone();
        let sign = move |claims: &Value| {
            let mut claims = claims.clone();
            claims["iss"] = json!(issuer);
            key.sign(&claims)
        };

        let mut engine = self.app.mock.engine();
        engine.tokens.issuer.signer = Some(Box::new(sign.clone()));
        engine.machine_tokens.issuer.signer = Some(Box::new(sign));
        engine.sign_named_tokens().map_err(io::Error::other)
    }

    /// Signs any claims with the current key, to test a verifier. The routes refuse such a token.
    pub fn sign(&self, claims: &Value) -> String {
        let keys = self.app.keys.lock();
        let current = keys.last().expect("a key is made at the start");
        current.sign(claims)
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

    /// Enforces the rate limits of the 2.x servers, for each route and user, so that you meet a 429
    /// before production does.
    ///
    /// As a server behind a proxy does, it takes a client's address from `X-Forwarded-For`.
    pub fn real_limits(self, has_real_limits: bool) -> Self {
        Self {
            has_real_limits,
            ..self
        }
    }

    /// Makes requests take as long as on a real server, to load-test a service without one.
    ///
    /// One worker then spends 13 ms on a request, 3.7 ms on each item checked and 0.012 ms on each
    /// id listed. It shares its time among the requests that it has, and finishes those whose
    /// client has hung up. The time is waited for, and costs no CPU. `/health` stays free.
    pub fn real_costs(self, has_real_costs: bool) -> Self {
        Self {
            has_real_costs,
            ..self
        }
    }

    /// Makes a signing key and starts serving. Fails if the address cannot be bound.
    pub async fn start(self) -> io::Result<MockServer> {
        let listener = TcpListener::bind(self.address).await?;
        let url = format!("http://{}", listener.local_addr()?);

        let make_provider_key = || SigningKey::generate().expect("an RSA key can be made");
        let app = Arc::new(App {
            mock: self.mock,
            keys: Mutex::default(),
            provider_key: Arc::new(LazyLock::new(make_provider_key)),
            rate_limit: self.rate_limit.map(|limit| (RateLimit::new(), limit)),
            real_limits: self.has_real_limits.then(RealLimits::new),
            worker: self.has_real_costs.then(Worker::new),
            requests: AtomicUsize::new(0),
            log: self.log,
        });

        let provider_key = app.provider_key.clone();
        let sign = move |claims: &Value| provider_key.sign(claims);
        app.mock.engine().provider.issuer.signer = Some(Box::new(sign));

        let (stop, stopped) = oneshot::channel();
        let server = MockServer {
            url,
            app: app.clone(),
            _stop_on_drop: stop,
        };
        server.rotate_key()?;

        tokio::spawn(serve(listener, app, stopped));
        Ok(server)
    }
}

async fn serve(
    listener: TcpListener,
    app: Arc<App>,
    stopped: oneshot::Receiver<()>,
) -> io::Result<()> {
    // Without TCP_NODELAY replies are only slower, so failing to set it is no reason to stop.
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let service = routes::router(app).into_make_service_with_connect_info::<SocketAddr>();

    let stopped = async {
        let _ = stopped.await;
    };
    axum::serve(listener, service)
        .with_graceful_shutdown(stopped)
        .await
}

impl fmt::Debug for MockServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MockServer")
            .field("url", &self.url)
            .finish_non_exhaustive()
    }
}
