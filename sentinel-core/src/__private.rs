//! What the SDK's own crates share. It may change in any release.

pub use crate::error::{Write, never_tried};
