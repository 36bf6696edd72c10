//! Tests that cross crates.

mod auto_resolve;
mod backfill;
mod caller;
mod config;
mod data;
mod decorators;
mod explain;
mod facade;
mod guards;
mod handlers;
mod keys;
mod layer;
mod organizations;
mod own_stacks;
mod pages;
mod python;
mod readiness;
mod real_limits;
mod recordings;
mod services;
mod sign_in;
mod stacks;
mod support;
mod turns;
mod verify;
mod writes;
