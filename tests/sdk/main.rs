//! Tests that cross crates.

mod caller;
mod config;
mod documents;
mod facade;
mod handlers;
mod recordings;
mod stacks;
mod verify;
