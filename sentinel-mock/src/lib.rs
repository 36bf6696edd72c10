//! A working Sentinel (called Duar since 1.0) in memory, with the real rules, errors and statuses.
//!
//! ```
//! # use sentinel_core as sentinel_auth;
//! use sentinel_auth::{Action, PermissionBackend, Role, Visibility};
//! use sentinel_mock::MockBackend;
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> sentinel_core::Result<()> {
//! let mock = MockBackend::new();
//! let author = mock.workspace("acme").member("Author", Role::Editor);
//! let doc = author.resource("document", Visibility::Private);
//!
//! assert!(mock.can(&author.token(), "document", doc, Action::Edit).await?);
//! # Ok(()) }
//! ```
//!
//! | To | Use |
//! | --- | --- |
//! | Make calls fail or wait | [`Fault`], [`Gate`] |
//! | Read back the calls made | [`MockBackend::calls`] |
//! | Set expectations | [`MockPermissionBackend`] |
//! | Play the newest server | [`MockBackend::set_version`] |
//! | Start from a file | [`MockBackend::from_world_file`] |
//! | Serve it over HTTP | `MockServer`, with the feature `server` |
//! | Test a backend of your own | [`conformance`] |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod authenticator;
mod backend;
mod calls;
pub mod conformance;
mod engine;
mod expectations;
mod faults;
mod operations;
#[cfg(feature = "server")]
mod server;
mod setup;
mod version;
mod world;

/// The version of `mockall` whose predicates and sequences [`MockPermissionBackend`] takes.
pub use mockall;

pub use backend::MockBackend;
pub use calls::{Call, Operation};
pub use engine::{PROVIDER, PROVIDER_AUDIENCE, PROVIDER_ISSUER};
pub use expectations::MockPermissionBackend;
pub use faults::{Fault, Gate};
#[cfg(feature = "server")]
pub use server::{MockServer, MockServerBuilder};
pub use setup::{MockRole, MockUser, MockWorkspace};
pub use version::ServerVersion;
pub use world::MAX_WORLD_BYTES;

/// What the program `sentinel-mock` needs. It may change in any release.
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod __private {
    pub use crate::server::log_requests;
}
