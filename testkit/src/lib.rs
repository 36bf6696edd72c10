//! What the tests of the SDK's crates share: a [`Setup`] on the mock, a clock, a [`Log`] and rows.

mod clock;
mod log;
mod rows;
mod setup;

pub use clock::{SECOND, hold_clock, skip};
pub use log::Log;
pub use rows::{Row, can_view, row, rows};
pub use setup::{Served, Setup, client, provider_of};
