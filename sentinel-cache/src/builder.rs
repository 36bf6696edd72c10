//! Making a [`CachedBackend`].

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use sentinel_core::{Decorated, Error, PermissionBackend, PermissionClient, Result};

#[cfg(feature = "redis")]
use crate::peers::{Peers, RedisConfig};
use crate::{
    backend::{CachedBackend, Shared},
    cache::Cache,
    invalidation::Invalidator,
    options::{DEFAULT_CAPACITY, DEFAULT_SETTLE_TIME, Options, YEAR},
    store::{MAX_CAPACITY, Store},
    writing::WriteReporter,
};

/// The options of a [`CachedBackend`].
#[must_use]
pub struct CachedBackendBuilder<B> {
    inner: B,
    is_over_server: bool,
    options: Options,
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
            is_over_server: inner.__stack_info().is_server(),
            inner,
            options: Options {
                ttl: ttl.min(YEAR),
                capacity: DEFAULT_CAPACITY,
                settle_time: DEFAULT_SETTLE_TIME,
            },
            #[cfg(feature = "redis")]
            redis: None,
        }
    }
}

impl<B: PermissionBackend + 'static> CachedBackendBuilder<B> {
    /// How many decisions to hold. A list counts as one for each 128 bytes that it takes, and what
    /// the lists of a workspace have in common is kept once. Memory is taken as the cache fills.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.options.capacity = capacity;
        self
    }

    /// How long after a write with an unknown outcome the server might still apply it. Its
    /// resource, and the lists that it could change, are not cached for that long.
    pub fn settle_time(mut self, settle_time: Duration) -> Self {
        self.options.settle_time = settle_time.min(YEAR);
        self
    }

    /// Keeps several instances in step over Redis. With a TTL of zero, writes are still announced.
    #[cfg(feature = "redis")]
    pub fn redis(mut self, redis: RedisConfig) -> Self {
        self.redis = Some(redis);
        self
    }

    /// Makes the backend. It does not wait for Redis, which is reached in the background.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] for a capacity of zero or beyond memory, or a bad Redis setting.
    pub fn build(self) -> Result<CachedBackend<B>> {
        let writes = self.reporter(self.is_over_server)?;
        Ok(assemble(self.inner, writes))
    }

    /// Makes the parts of the cache, and a reporter that stands right above `inner`.
    fn reporter(&self, lists_answer_checks: bool) -> Result<WriteReporter> {
        if self.options.capacity == 0 {
            return Err(Error::config(
                "cache_capacity is 0; a TTL of 0 turns the cache off",
            ));
        }

        if self.options.capacity > MAX_CAPACITY {
            return Err(Error::config("cache_capacity is beyond any memory"));
        }

        let invalidator = Arc::new(Invalidator::new(self.options));

        #[cfg(feature = "redis")]
        let start = |redis| Peers::start(redis, self.inner.scope(), invalidator.clone());
        #[cfg(feature = "redis")]
        let peers = self.redis.as_ref().map(start).transpose()?;

        let cache = Cache {
            invalidator,
            store: Store::new(self.options.capacity),
            lists_answer_checks,
            counters: Default::default(),
            is_closed: false.into(),
            #[cfg(feature = "redis")]
            peers,
        };
        Ok(WriteReporter {
            cache: Arc::new(cache),
            may_miss_writes: !self.is_over_server,
            is_over_guard: self.is_over_server,
        })
    }
}

/// Like `build`, with decorators between the cache and its backend.
///
/// The cache then sees each write twice: as it is asked for, since a decorator may keep state of its
/// own, and as it leaves the decorators, which may add, change or fail writes. Only the second is
/// known to meet the backend's guard.
pub fn build_over_decorators(
    builder: CachedBackendBuilder<PermissionClient>,
    decorate: impl FnOnce(PermissionClient) -> PermissionClient,
) -> Result<CachedBackend<PermissionClient>> {
    let below = builder.reporter(false)?;
    let above = WriteReporter {
        cache: below.cache.clone(),
        may_miss_writes: false,
        is_over_guard: false,
    };

    let inner = decorate(Arc::new(Decorated::new(builder.inner, below)));
    Ok(assemble(inner, above))
}

/// Treats a backend as the server, for a benchmark's model of one.
pub fn over_server<B>(builder: CachedBackendBuilder<B>) -> CachedBackendBuilder<B> {
    CachedBackendBuilder {
        is_over_server: true,
        ..builder
    }
}

fn assemble<B: PermissionBackend>(inner: B, writes: WriteReporter) -> CachedBackend<B> {
    let scope = inner.scope().map(str::to_owned);
    let shared = Shared {
        scope: scope.map(OnceLock::from).unwrap_or_default(),
        inner,
        cache: writes.cache.clone(),
        writes,
        in_flight: Default::default(),
    };

    CachedBackend {
        shared: Arc::new(shared),
        is_fresh: false,
    }
}

impl<B> fmt::Debug for CachedBackendBuilder<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedBackendBuilder")
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
