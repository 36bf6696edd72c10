//! Compiles and runs the code in the README and the manual, as doc tests.
#![cfg(doctest)]

#[doc = include_str!("../README.md")]
mod readme {}

#[doc = include_str!("../docs/architecture.md")]
mod architecture {}

#[doc = include_str!("../docs/browsers.md")]
mod browsers {}

#[doc = include_str!("../docs/caching.md")]
mod caching {}

#[doc = include_str!("../docs/configuration.md")]
mod configuration {}

#[doc = include_str!("../docs/decorators.md")]
mod decorators {}

#[doc = include_str!("../docs/errors-and-retries.md")]
mod errors_and_retries {}

#[doc = include_str!("../docs/from-python.md")]
mod from_python {}

#[doc = include_str!("../docs/getting-started.md")]
mod getting_started {}

#[doc = include_str!("../docs/listing.md")]
mod listing {}

#[doc = include_str!("../docs/mock-server.md")]
mod mock_server {}

#[doc = include_str!("../docs/modelling.md")]
mod modelling {}

#[doc = include_str!("../docs/performance.md")]
mod performance {}

#[doc = include_str!("../docs/protecting.md")]
mod protecting {}

#[doc = include_str!("../docs/running.md")]
mod running {}

#[doc = include_str!("../docs/servers.md")]
mod servers {}

#[doc = include_str!("../docs/services.md")]
mod services {}

#[doc = include_str!("../docs/testing.md")]
mod testing {}

#[doc = include_str!("../docs/tokens.md")]
mod tokens {}

#[doc = include_str!("../docs/troubleshooting.md")]
mod troubleshooting {}
