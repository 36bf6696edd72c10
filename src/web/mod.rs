//! Callers from HTTP requests.

#[cfg(feature = "axum")]
mod extract;
mod headers;
mod layer;
mod public_paths;

#[cfg(feature = "axum")]
pub use extract::BearerToken;
pub use layer::{SentinelLayer, SentinelService};
