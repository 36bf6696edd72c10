//! The options of a [`CachedBackend`].

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use sentinel_core::{Error, PermissionBackend, Result};

#[cfg(feature = "redis")]
use crate::peers::{Peers, RedisConfig};
use crate::{
    backend::{CachedBackend, Shared},
    controls::Controls,
    forgetting::{Forgetting, YEAR},
    store::{MAX_CAPACITY, Store},
};

/// How many decisions a cache holds unless told otherwise.
pub const DEFAULT_CAPACITY: usize = 200_000;

/// How long a write with an unknown outcome keeps its resource out of the cache, unless told
/// otherwise. It is three times the HTTP client's default deadline.
pub const DEFAULT_SETTLE_TIME: Duration = Duration::from_secs(30);

/// The options of a [`CachedBackend`].
#[must_use]
pub struct CachedBackendBuilder<B> {
    inner: B,
    ttl: Duration,
    capacity: usize,
    settle_time: Duration,
    #[cfg(feature = "redis")]
    redis: Option<RedisConfig>,
}

impl<B: PermissionBackend + 'static> CachedBackend<B> {
    /// Caches `inner`'s answers for `ttl`, with the default options. Zero turns the cache off.
    pub fn new(inner: B, ttl: Duration) -> Self {
        Self::builder(inner, ttl)
            .build()
            .expect("the default options are valid")
    }

    /// Like [`new`](Self::new), with options.
    pub fn builder(inner: B, ttl: Duration) -> CachedBackendBuilder<B> {
        CachedBackendBuilder {
            inner,
            ttl: ttl.min(YEAR),
            capacity: DEFAULT_CAPACITY,
            settle_time: DEFAULT_SETTLE_TIME,
            #[cfg(feature = "redis")]
            redis: None,
        }
    }
}

impl<B: PermissionBackend + 'static> CachedBackendBuilder<B> {
    /// How many decisions to hold. A list counts as one for each 128 bytes that it takes, and what
    /// the lists of a workspace have in common is kept once. Memory is taken as the cache fills.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// How long after a write with an unknown outcome the server might still apply it. Its
    /// resource, and the lists that it could change, are not cached for that long.
    pub fn settle_time(self, settle_time: Duration) -> Self {
        Self {
            settle_time: settle_time.min(YEAR),
            ..self
        }
    }

    /// Keeps several instances in step over Redis. With a TTL of zero, writes are still announced.
    #[cfg(feature = "redis")]
    pub fn redis(self, redis: RedisConfig) -> Self {
        Self {
            redis: Some(redis),
            ..self
        }
    }

    /// Makes the backend. It does not wait for Redis, which is reached in the background.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] for a capacity of zero or beyond memory, or a bad Redis setting.
    pub fn build(self) -> Result<CachedBackend<B>> {
        if self.capacity == 0 {
            return Err(Error::config(
                "cache_capacity is 0; a TTL of 0 turns the cache off",
            ));
        }

        if self.capacity > MAX_CAPACITY {
            return Err(Error::config("cache_capacity is beyond any memory"));
        }

        let forgetting = Arc::new(Forgetting::new(self.ttl, self.capacity, self.settle_time));

        #[cfg(feature = "redis")]
        let start = |redis| Peers::start(redis, self.inner.scope(), forgetting.clone());
        #[cfg(feature = "redis")]
        let peers = self.redis.as_ref().map(start).transpose()?;

        let scope = match self.inner.scope() {
            Some(scope) => OnceLock::from(scope.to_owned()),
            None => OnceLock::new(),
        };
        let controls = Controls {
            forgetting,
            store: Store::new(self.capacity),
            counters: Default::default(),
            is_closed: false.into(),
            #[cfg(feature = "redis")]
            peers,
        };
        let shared = Shared {
            inner: self.inner,
            controls: Arc::new(controls),
            scope,
            in_flight: Default::default(),
        };
        Ok(CachedBackend {
            shared: Arc::new(shared),
            is_fresh: false,
        })
    }
}

impl<B> fmt::Debug for CachedBackendBuilder<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedBackendBuilder")
            .field("ttl", &self.ttl)
            .field("capacity", &self.capacity)
            .finish_non_exhaustive()
    }
}
