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
//   builder, operations, backend   the public type
//   controls                       what it does whatever its backend is
//   peers                          tells other instances of changes, and hears theirs
//   read_through                   fetches what is missing, once for all who ask
//   reads                          what each kind of read keeps, and when that still holds
//   store                          where answers are kept
//   history                        what has changed, and when
//   change, key                    which answers a write can change, and what is asked
//   ids, name                      a list's ids and a name, in little memory
mod backend;
mod builder;
mod change;
mod controls;
mod history;
mod ids;
mod key;
mod name;
mod operations;
#[cfg(feature = "redis")]
mod peers;
mod read_through;
mod reads;
mod released;
mod stats;
mod store;

pub use backend::CachedBackend;
pub use builder::{CachedBackendBuilder, DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME};
#[cfg(feature = "redis")]
pub use peers::RedisConfig;
pub use stats::CacheStats;

#[doc(hidden)]
pub use released::Flights;

/// What the SDK's own crates share. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::controls::Controls;
}
