//! [`CachedBackend`]: a cache around any backend that never keeps a revoked permission.
//!
//! ```
//! use std::time::Duration;
//!
//! use sentinel_cache::CachedBackend;
//!
//! # let backend = sentinel_mock::MockBackend::new();
//! let cached = CachedBackend::new(backend, Duration::from_secs(120));
//! assert_eq!(cached.stats().hits, 0);
//! ```

mod backend;
mod builder;
mod cache;
mod flight;
mod hot;
mod key;
mod ledger;
mod operations;
#[cfg(feature = "redis")]
mod peers;
mod stats;
mod store;

pub use backend::CachedBackend;
pub use builder::{CachedBackendBuilder, DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME};
#[cfg(feature = "redis")]
pub use peers::RedisConfig;
pub use stats::CacheStats;
