//! What the SDK's own crates share. It may change in any release, so they pin each other's version.
//!
//! The parts that need more crates are behind the feature `__private`, so that an application's domain
//! crate can depend on the core and get no runtime.

#[cfg(feature = "__private")]
mod clock;
mod decision;
#[cfg(feature = "__private")]
pub mod document;
#[cfg(feature = "__private")]
mod expiring;
#[cfg(feature = "__private")]
mod log_limit;
#[cfg(feature = "__private")]
mod shared_call;
#[cfg(feature = "__private")]
mod span_scope;
mod stack;
#[cfg(feature = "__private")]
mod toml_limits;

#[cfg(feature = "__private")]
pub use {
    clock::{has_expired, wall_time},
    expiring::{Expiring, ExpiringMap, WindowCounter},
    log_limit::LogLimit,
    shared_call::{SharedCall, WeakCall},
    span_scope::SpanScope,
};

pub use self::{
    decision::{DecisionMark, Progress},
    stack::{CacheControls, StackInfo},
};
pub use crate::{
    accessible::{into_sorted_ids, list_of_sorted},
    acl::{SHARE_NOT_FOUND, require_registered_as},
    error::{in_operation, missing_token, never_tried, tried_before},
    token::{time_of_claim, unverified_claims},
};
