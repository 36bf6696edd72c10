//! The parts that need more crates. They are behind the feature `__private`, so that an application's
//! domain crate can depend on the core and get no runtime.

mod clock;
pub mod document;
mod expiring;
mod log_limit;
mod shared_call;
mod span_scope;
mod toml_limits;

pub use self::{
    clock::{has_expired, wall_time},
    expiring::{Expiring, ExpiringMap, WindowCounter},
    log_limit::LogLimit,
    shared_call::{SharedCall, WeakCall},
    span_scope::SpanScope,
};
