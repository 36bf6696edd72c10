//! [`CachedBackend`]: a cache around any backend that never keeps a revoked permission.
//!
//! ```
//! use std::time::Duration;
//!
//! # use sentinel_cache as sentinel_auth;
//! use sentinel_auth::CachedBackend;
//!
//! # let backend = sentinel_mock::MockBackend::new();
//! let cached = CachedBackend::new(backend, Duration::from_secs(120));
//! assert_eq!(cached.stats().hits, 0);
//! ```

// Imports run one way:
//   builder, operations, backend → read_through → store, ledger, flights → key
//   builder, backend → peers → ledger
mod backend;
mod builder;
mod flights;
mod key;
mod ledger;
mod lru;
mod operations;
#[cfg(feature = "redis")]
mod peers;
mod read_through;
mod stats;
mod store;

pub use backend::CachedBackend;
pub use builder::{CachedBackendBuilder, DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME};
#[cfg(feature = "redis")]
pub use peers::RedisConfig;
pub use stats::CacheStats;
