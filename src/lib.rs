//! The Rust SDK for Sentinel, a Zanzibar-style permission service that is called
//! [Duar](https://github.com/sidxz/duar) since its 1.0.
//!
//! Your code asks a [`PermissionClient`], which is the real client in production and the mock of
//! `sentinel-mock` in a test. **A failure is an [`Error`]**, never "allowed" and never "denied".
//!
//! ```
//! use sentinel_auth::{Action, Config, PermissionClient, Result, Sentinel, Token, Uuid};
//!
//! async fn may_edit(permissions: &PermissionClient, token: &Token, id: Uuid) -> Result<bool> {
//!     permissions.can(token, "document", id, Action::Edit).await
//! }
//!
//! // The setting `cache_ttl` stacks the cache on the real client.
//! async fn in_production() -> Result<Sentinel> {
//!     Config::from_env()?.into_builder().connect().await
//! }
//!
//! # use sentinel_auth::{Role, Visibility};
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
//! let mock = sentinel_mock::MockBackend::new();
//! let author = mock.workspace("acme").member("Author", Role::Editor);
//! let id = author.resource("document", Visibility::Private);
//! let in_a_test = Sentinel::in_process(mock).build()?;
//!
//! assert!(may_edit(in_a_test.permissions(), &author.token(), id).await?);
//! # Ok(()) }
//! ```
//!
//! With the feature `axum`, one layer protects a service, and a handler takes a [`Caller`].
//!
//! ```
//! use axum::{Router, extract::Path, routing::get};
//! use sentinel_auth::{Action, Caller, Result, Sentinel, Uuid};
//!
//! fn app(sentinel: Sentinel) -> Router {
//!     Router::new()
//!         .route("/documents/{id}", get(read))
//!         .layer(sentinel.layer()) // every route needs a user, and a check
//!         .with_state(sentinel)
//! }
//!
//! async fn read(caller: Caller, Path(id): Path<Uuid>) -> Result<&'static str> {
//!     caller.require("document", id, Action::View).await?; // or the caller gets 403
//!     Ok("The document")
//! }
//! ```
//!
//! # Where to go next
//!
//! | To | Start from |
//! | --- | --- |
//! | Check, share and register as a user | [`Caller`] |
//! | Close routes, or guard a group of them | `SentinelLayer` |
//! | Show a page of the rows that a user may see | [`Caller::page`] |
//! | Sign users in, in authz mode | [`IdentityProvider`] and `SignInService` |
//! | Call other services, or be called by them | [`Caller::forward_headers`] and [`ServiceCaller`] |
//! | Register the rows that you already have | [`Sentinel::register_many`] |
//! | Work with no user, as a job does | [`PermissionBackend`] |
//! | Set the cache, timeouts and the rest | [`Config`] and [`SentinelBuilder`] |
//! | Add to what every call does, as an audit trail does | [`Decorator`] |
//! | Stack the layers by hand | [`HttpBackend`] and [`CachedBackend`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `verify` | Token verification, so that [`Sentinel::authenticate`] works in any framework |
//! | `tower` | `verify`, the layer that closes an axum, tonic or hyper service, and the sign-in route |
//! | `axum` | `tower`, extractors for [`Caller`], [`ServiceCaller`] and `BearerToken`, and [`Error`] as a response |
//! | `actix-web` | `tower`, and for actix-web the layer, the sign-in route, extractors for [`Caller`] and [`ServiceCaller`], and [`Error`] as a response |
//! | `redis` | Cache invalidation across instances |
//! | `metrics` | Request and cache metrics through the `metrics` crate |
//! | `cli` | The program `sentinel`, which checks a deployment and explains a denial |

#![cfg_attr(docsrs, feature(doc_cfg))]

// Each of these imports only from those after it.
//
//   web                        the layer, the extractors and the sign-in route
//   builder, backfill          make a `Sentinel`, and register many rows with one
//   sentinel                   the whole client, which gives callers
//   caller, readiness          the API for one verified user, and the probe
//   authentication             who is calling, and who we are to other services
//   config, stack              the settings, and the backends that they stack
//   page                       what a page holds, and what to read and check next for it
//   resource_types             refuses a type that the settings do not list
//   decision_log, refresh      the log of decisions, and values that are kept fresh
mod authentication;
mod backfill;
mod builder;
mod caller;
mod config;
mod decision_log;
mod page;
mod readiness;
mod refresh;
mod resource_types;
mod sentinel;
mod stack;
#[cfg(feature = "tower")]
mod web;

#[cfg(feature = "redis")]
pub use sentinel_cache::RedisConfig;
pub use sentinel_cache::{CacheStats, CachedBackend, CachedBackendBuilder};
pub use sentinel_core::{
    Accessible, Action, ActionDefinition, Authenticator, AuthzGrant, Credentials, Decorated,
    Decorator, EnrichedResourceAcl, EnrichedShare, Error, Grantee, Group, GroupId, GroupMember,
    Identity, MachineToken, Membership, Organization, OrganizationId, PermissionBackend,
    PermissionCheck, PermissionClient, PermissionResult, RegisteredAction, ResourceAcl, Result,
    Role, Rule, Secret, ServiceIdentity, Share, SignIn, SignedInUser, Timestamp, Token, UserId,
    UserOrganization, UserWorkspaces, Uuid, Visibility, WorkspaceId, WorkspaceMember, async_trait,
    validate,
};
pub use sentinel_http::{HttpBackend, HttpBackendBuilder, RetryConfig, reqwest};

pub use authentication::ServiceCaller;
#[cfg(feature = "verify")]
pub use authentication::TokenVerifier;
pub use backfill::NewResource;
pub use builder::SentinelBuilder;
pub use caller::{Caller, Explanation, MemberAccess};
pub use config::{Config, IdentityProvider};
pub use decision_log::DECISION_LOG_TARGET;
pub use page::{Page, PageRequest, PageRow, RowQuery};
pub use sentinel::Sentinel;
#[cfg(feature = "axum")]
pub use web::BearerToken;
#[cfg(feature = "tower")]
pub use web::{SentinelLayer, SentinelService, SignInService};
