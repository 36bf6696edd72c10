//! The cache over the mock.

mod guarantees;
mod interleavings;
#[cfg(feature = "redis")]
mod redis;
mod support;
