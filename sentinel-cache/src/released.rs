//! A name that was hidden from the docs but released, so programs may use it. The SDK does not.

use std::{fmt, hash::Hash};

use sentinel_core::__private as shared;

/// One call for identical concurrent reads.
pub struct Flights<K, T, S = ()>(shared::Flights<K, T, S>);

impl<K, T> Flights<K, T>
where
    K: Clone + Eq + Hash + Send + 'static,
    T: Clone + Send + Sync + 'static,
{
    /// Joins the flight for `key`. If there is none, `read` becomes that flight.
    pub async fn share(&self, key: K, read: impl Future<Output = T> + Send + 'static) -> T {
        self.0.join_or_start(key, (), |()| true, read).await
    }
}

impl<K, T, S> Default for Flights<K, T, S> {
    fn default() -> Self {
        Self(shared::Flights::default())
    }
}

impl<K, T, S> fmt::Debug for Flights<K, T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
