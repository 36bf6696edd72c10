//! The cache over the mock.

mod guarantees;
mod interleavings;
mod lists;
#[cfg(feature = "redis")]
mod redis;
mod support;
mod tenants;
