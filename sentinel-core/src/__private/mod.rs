//! What the SDK's own crates share. It may change in any release, so they pin each other's version.

mod decision;
mod stack;
#[cfg(feature = "__private")]
mod tools;

#[cfg(feature = "__private")]
pub use self::tools::*;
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
