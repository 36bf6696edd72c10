//! [`HttpBackend`]: Sentinel over HTTP, with the least work for it, trusting nothing that comes
//! back.
//!
//! Applications usually get one through `sentinel_auth::Sentinel`.
//!
//! ```
//! # use sentinel_http as sentinel_auth;
//! use sentinel_auth::HttpBackend;
//!
//! let backend = HttpBackend::builder("http://localhost:9003", "my-service", "sk_...").build()?;
//! # Ok::<(), sentinel_core::Error>(())
//! ```

mod backend;
mod base_url;
mod builder;
mod checks;
mod clients;
mod connect;
mod cost;
mod key_set;
mod limiter;
mod lists;
mod operation;
mod redact;
mod reply;
mod request;
mod retry;
mod server;
mod sign_in;
mod transport;

/// The version of `reqwest` that [`HttpBackendBuilder::client`] takes.
pub use reqwest;

pub use backend::HttpBackend;
pub use base_url::validate_base_url;
pub use builder::{DEFAULT_MAX_IN_FLIGHT, HttpBackendBuilder};
pub use key_set::KeySetSource;
pub use reply::MAX_REPLY_BYTES;
pub use retry::RetryConfig;
