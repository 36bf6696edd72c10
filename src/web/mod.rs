//! Callers from HTTP requests.

#[cfg(feature = "actix-web")]
mod actix;
mod cookies;
mod credentials;
mod decision;
#[cfg(feature = "axum")]
mod extract;
mod layer;
mod origins;
mod public;
mod refusal;
mod rules;
mod service;
mod sign_in;
mod verdict;

#[cfg(feature = "axum")]
pub use extract::BearerToken;
pub use layer::SentinelLayer;
pub use service::SentinelService;
pub use sign_in::SignInService;
