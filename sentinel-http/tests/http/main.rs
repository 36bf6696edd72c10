//! The HTTP backend against servers on loopback.

mod batching;
mod connect;
mod deployment;
mod replies;
mod retries;
mod support;
mod wire;
