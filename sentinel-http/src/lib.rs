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

// The stages of a call, in the order that it passes them. Each imports only from those after it.
// `Transport::send`, in call/transport.rs, takes a request through retry, schedule and wire.
//
//   setup       makes an `HttpBackend`
//   operations  turn each method into requests
//   checks      gather concurrent checks, and answer many by one list
//   call        gives the requests of one method a deadline, a span and the key, and orders writes
//   options     hold the settings, for all of the above
//   retry       tries again, and holds back what the server would refuse with a 429
//   schedule    decides whose request goes next, and how much is at the server at once
//   wire        sends one request, and reads its reply
//   request     describes a request to all of the above
mod call;
mod checks;
mod operations;
mod options;
mod request;
mod retry;
mod schedule;
mod setup;
mod wire;

/// The version of `reqwest` that [`HttpBackendBuilder::client`] takes.
pub use reqwest;

pub use operations::HttpBackend;
pub use options::{DEFAULT_MAX_IN_FLIGHT, HttpBackendBuilder};
pub use retry::RetryConfig;
pub use wire::MAX_REPLY_BYTES;

/// What the SDK's own crates share. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::{
        operations::KeySetSource,
        options::Options,
        request::{Purpose, validate_base_url},
        setup::{client_of, current_scope},
        wire::{AddHeaders, CustomizeClient},
    };
}
