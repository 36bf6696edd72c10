//! [`CachedBackend`]: a cache around any backend. Once a write through it has returned, it serves
//! no answer that the write could have changed.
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

#![cfg_attr(docsrs, feature(doc_cfg))]

// Each of these imports only from those after it.
//
//   builder, operations   the public type, as it is made and as a backend
//   reading               the reads that are cached
//   backend               its handle
//   writing               reports writes
//   flights               one call for identical concurrent reads
//   cache                 what it does whatever its backend is
//   peers                 tells other instances of changes, and hears theirs
//   store, stats          where answers are kept
//   invalidation          decides which answers are void
//   kept, key             what is kept, and what is asked
//   ids                   a list's ids, in little memory
//   options               the settings
mod backend;
mod builder;
mod cache;
mod flights;
mod ids;
mod invalidation;
mod kept;
mod key;
mod operations;
mod options;
#[cfg(feature = "redis")]
mod peers;
mod reading;
mod stats;
mod store;
mod writing;

pub use backend::CachedBackend;
pub use builder::CachedBackendBuilder;
pub use options::{DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME};
#[cfg(feature = "redis")]
pub use peers::RedisConfig;
pub use sentinel_core::CacheStats;

/// What the SDK's own crates share. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::builder::{build_over_decorators, over_server};
    #[cfg(feature = "redis")]
    pub use crate::peers::probe_redis;
}
