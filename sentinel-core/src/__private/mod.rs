//! What the SDK's own crates share. It may change in any release, so they pin each other's version.
//!
//! The parts that need more crates are behind the feature `__private`, so that an application's domain
//! crate can depend on the core and get no runtime.

#[cfg(feature = "__private")]
mod expiring;
#[cfg(feature = "__private")]
mod expiry;
#[cfg(feature = "__private")]
mod flights;
#[cfg(feature = "__private")]
pub mod text;

#[cfg(feature = "__private")]
pub use {
    expiring::{Expiring, ExpiringMap, WindowCounter},
    expiry::has_expired,
    flights::Flights,
};

pub use crate::{
    accessible::{into_sorted_ids, list_of_sorted},
    error::{Write, never_tried, tried_before},
    token::{time_of_claim, unverified_claims},
};
