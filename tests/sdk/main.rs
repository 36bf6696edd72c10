//! Tests that cross crates.

mod caller;
mod config;
#[cfg(feature = "axum")]
mod documents;
mod facade;
#[cfg(feature = "axum")]
mod handlers;
mod recordings;
mod stacks;
#[cfg(feature = "verify")]
mod verify;
