//! Making an [`HttpBackend`](crate::HttpBackend).

mod builder;
mod connect;

pub use builder::{DEFAULT_MAX_IN_FLIGHT, HttpBackendBuilder};
pub use connect::{client_of, current_scope};
