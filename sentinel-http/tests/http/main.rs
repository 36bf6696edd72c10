//! The HTTP backend against servers on loopback.

mod batching;
mod by_list;
mod connect;
mod deployment;
mod fairness;
mod gateways;
mod overload;
mod replies;
mod retries;
mod support;
mod wire;
