//! The Rust SDK for Sentinel, a Zanzibar-style permission service.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use sentinel_auth::{Action, Grantee, Sentinel, Token, Visibility};
//! # use sentinel_auth::{Result, UserId, Uuid, WorkspaceId};
//! # async fn run(jwt: String, doc: Uuid, workspace: WorkspaceId, owner: UserId, colleague: UserId)
//! # -> Result<()> {
//!
//! let sentinel = Sentinel::builder("http://localhost:9003", "my-service", "sk_...")
//!     .cache_ttl(Duration::from_secs(120))
//!     .connect()
//!     .await?;
//! let perms = sentinel.permissions();
//!
//! let token = Token::new(jwt)?;
//! perms.register_resource("document", doc, workspace, owner, Visibility::Private).await?;
//! perms.share(&token, "document", doc, Grantee::User(colleague), Action::Edit).await?;
//! let allowed = perms.can(&token, "document", doc, Action::View).await?;
//! # Ok(()) }
//! ```
//!
//! [`PermissionBackend`] lists the operations, and [`Config`] the settings. For tests, the crate
//! `sentinel-mock` has a working Sentinel in memory. **A failure is always an `Err`**, never
//! "allowed" and never "denied".
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `verify` | Token verification, so that [`Sentinel::authenticate`] works in any framework |
//! | `axum` | `verify`, extractors for [`Caller`] and `BearerToken`, and [`Error`] as a response |
//! | `redis` | Cache invalidation across instances |
//! | `metrics` | Request and cache metrics through the `metrics` crate |

mod builder;
mod caller;
mod config;
#[cfg(feature = "axum")]
mod extract;
mod sentinel;
#[cfg(feature = "verify")]
mod verify;

#[cfg(feature = "redis")]
pub use sentinel_cache::RedisConfig;
pub use sentinel_cache::{CacheStats, CachedBackend, CachedBackendBuilder};
pub use sentinel_core::{
    Accessible, Action, Authenticator, Credentials, EnrichedResourceAcl, EnrichedShare, Error,
    Fingerprint, Grantee, Group, GroupId, GroupMember, Identity, PermissionBackend,
    PermissionCheck, PermissionClient, PermissionResult, ResourceAcl, Result, Role, Secret, Share,
    Timestamp, Token, UserId, Uuid, Visibility, WorkspaceId, WorkspaceMember, async_trait,
    validate,
};
pub use sentinel_http::{HttpBackend, HttpBackendBuilder, KeySetSource, RetryConfig, reqwest};

pub use builder::SentinelBuilder;
pub use caller::Caller;
pub use config::{Config, IdentityProvider};
#[cfg(feature = "axum")]
pub use extract::BearerToken;
pub use sentinel::Sentinel;
#[cfg(feature = "verify")]
pub use verify::TokenVerifier;
