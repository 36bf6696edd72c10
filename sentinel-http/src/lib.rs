//! [`HttpBackend`]: Sentinel over HTTP, in the fewest requests, trusting nothing that comes back.
//!
//! Applications usually get one through `sentinel_auth::Sentinel`.
//!
//! ```
//! use sentinel_http::HttpBackend;
//!
//! let backend = HttpBackend::builder("http://localhost:9003", "my-service", "sk_...").build()?;
//! # Ok::<(), sentinel_core::Error>(())
//! ```

mod backend;
mod base_url;
mod batch;
mod builder;
mod checks;
mod discovery;
mod operation;
mod redact;
mod reply;
mod retry;
mod transport;

/// The version of `reqwest` that [`HttpBackendBuilder::client`] takes.
pub use reqwest;

pub use backend::HttpBackend;
pub use base_url::validate_base_url;
pub use builder::HttpBackendBuilder;
pub use discovery::KeySetSource;
pub use reply::MAX_REPLY_BYTES;
pub use retry::RetryConfig;
