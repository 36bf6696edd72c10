//! What the routes share.

use std::{
    net::IpAddr,
    num::NonZeroU32,
    sync::{Arc, LazyLock, atomic::AtomicUsize, mpsc::SyncSender},
};

use parking_lot::Mutex;

use super::{
    keys::SigningKey,
    real_limits::{RateLimit, RealLimits},
    worker::Worker,
};
use crate::backend::MockBackend;

pub(super) struct App {
    pub(super) mock: MockBackend,
    /// The last one signs. All are published.
    pub(super) keys: Mutex<Vec<Arc<SigningKey>>>,
    /// Making a key is slow, and most tests never use the provider's.
    pub(super) provider_key: Arc<LazyLock<SigningKey>>,
    /// One limit over all routes, and how many requests it allows each address in a minute.
    pub(super) rate_limit: Option<(RateLimit<IpAddr>, NonZeroU32)>,
    pub(super) real_limits: Option<RealLimits>,
    /// `None` if requests cost nothing.
    pub(super) worker: Option<Worker>,
    pub(super) requests: AtomicUsize,
    /// Takes one line for each request. A line is dropped if nobody reads the earlier ones.
    pub(super) log: Option<SyncSender<String>>,
}
