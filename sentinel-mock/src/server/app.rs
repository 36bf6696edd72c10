//! What the routes share.

use std::sync::{Arc, LazyLock, atomic::AtomicUsize};

use parking_lot::Mutex;

use super::{keys::SigningKey, rate_limit::RateLimit, worker::Worker};
use crate::backend::MockBackend;

pub(super) struct App {
    pub(super) mock: MockBackend,
    /// The last one signs. All are published.
    pub(super) keys: Mutex<Vec<Arc<SigningKey>>>,
    /// Making a key is slow, and most tests never use the provider's.
    pub(super) provider_key: Arc<LazyLock<SigningKey>>,
    pub(super) rate_limit: Option<RateLimit>,
    /// `None` if requests cost nothing.
    pub(super) worker: Option<Worker>,
    pub(super) requests: AtomicUsize,
}
