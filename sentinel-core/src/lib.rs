//! The vocabulary of the Sentinel SDK: the [`PermissionBackend`] trait, its types and its
//! [`Error`].
//!
//! Applications depend on `sentinel-auth`, which re-exports these. Depend on this crate alone in a
//! domain crate, or to write a backend or a [`Decorator`]. It does no I/O and needs no runtime.
//!
//! One rule holds everywhere: **a failure is an `Err`, never "allowed" and never "denied".**

#![cfg_attr(docsrs, feature(doc_cfg))]

#[doc(hidden)]
pub mod __private;
mod accessible;
mod acl;
mod actions;
mod backend;
mod cache_stats;
mod check;
mod credentials;
mod decorator;
mod directory;
mod error;
mod identity;
mod ids;
mod machine;
mod names;
mod organization;
mod public_error;
mod quoted;
#[cfg(any(feature = "axum", feature = "actix-web"))]
mod response;
mod rules;
mod secret;
mod sign_in;
mod token;
pub mod validate;

pub use async_trait::async_trait;
pub use jiff::Timestamp;
pub use uuid::Uuid;

pub use accessible::Accessible;
pub use acl::{EnrichedResourceAcl, EnrichedShare, Grantee, ResourceAcl, Share};
pub use actions::{ActionDefinition, RegisteredAction};
pub use backend::{PermissionBackend, PermissionClient};
pub use cache_stats::CacheStats;
pub use check::{PermissionCheck, PermissionResult};
pub use credentials::Credentials;
pub use decorator::{Decorated, Decorator};
pub use directory::{Group, GroupMember, WorkspaceMember};
pub use error::{Error, Result};
pub use identity::{Authenticator, Identity};
pub use ids::{GroupId, OrganizationId, UserId, WorkspaceId};
pub use machine::{MachineToken, ServiceIdentity};
pub use names::{Action, Role, Visibility};
pub use organization::{Organization, UserOrganization};
pub use rules::Rule;
pub use secret::Secret;
pub use sign_in::{AuthzGrant, Membership, SignIn, SignedInUser, UserWorkspaces};
pub use token::{Fingerprint, Token};
