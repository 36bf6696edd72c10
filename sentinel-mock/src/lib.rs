//! A working Sentinel in memory, with the real rules, errors and statuses.
//!
//! ```
//! use sentinel_core::{Action, PermissionBackend, Role, Uuid, Visibility};
//! use sentinel_mock::MockBackend;
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> sentinel_core::Result<()> {
//! let mock = MockBackend::new();
//! let workspace = mock.workspace("acme");
//! let author = workspace.member("Author", Role::Editor);
//! let doc = Uuid::new_v4();
//! mock.register_resource("document", doc, workspace.id(), author.id(), Visibility::Private).await?;
//! assert!(mock.can(&author.token(), "document", doc, Action::Edit).await?);
//! # Ok(()) }
//! ```
//!
//! | To | Use |
//! | --- | --- |
//! | Make calls fail or wait | [`Fault`], [`Gate`] |
//! | Read back the calls made | [`MockBackend::calls`] |
//! | Set expectations | [`MockPermissionBackend`] |
//! | Start from a file | [`MockBackend::from_world_file`] |
//! | Serve it over HTTP | `MockServer`, with the feature `server` |
//! | Test a backend of your own | [`conformance`] |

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
mod world;

pub use backend::MockBackend;
pub use calls::{Call, Operation};
pub use expectations::MockPermissionBackend;
pub use faults::{Fault, Gate};
#[cfg(feature = "server")]
pub use server::{MockServer, MockServerBuilder};
pub use setup::{MockUser, MockWorkspace};
pub use world::MAX_WORLD_BYTES;
