//! The rate limits of the 2.x servers. Each route has buckets of its own.

use std::{
    hash::Hash,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use axum::{
    extract::{ConnectInfo, MatchedPath},
    http::{Method, request::Parts},
};
use parking_lot::Mutex;
use sentinel_core::{__private::WindowCounter, Error, Result, UserId};

use super::credentials::{forwarded_for, service_of, user_of};
use crate::engine::Engine;

const MINUTE: Duration = Duration::from_secs(60);
const MAX_BUCKETS: usize = 100_000;
const WRONG_KEYS_PER_MINUTE: u32 = 300;

/// So many requests a minute for each key.
pub(super) struct RateLimit<Key>(Mutex<WindowCounter<Key>>);

pub(super) struct RealLimits(RateLimit<Bucket>);

impl<Key: Clone + Eq + Hash> RateLimit<Key> {
    pub(super) fn new() -> Self {
        Self(WindowCounter::new(MINUTE, MAX_BUCKETS).into())
    }

    pub(super) fn admit(&self, key: Key, per_minute: u32) -> Result<()> {
        // The real server asks for the whole window, however little of it is left.
        let refusal = |_| Error::rate_limited(Some(MINUTE), "Too many requests");
        self.0.lock().take(key, per_minute).map_err(refusal)
    }
}

/// Whose requests are counted together.
#[derive(Clone, Copy)]
enum Per {
    Service,
    ServiceAndUser,
    ServiceAndAddress,
    User,
    Address,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Bucket {
    /// `None` for the requests with a wrong key, which are counted over all routes.
    route: Option<(Method, String)>,
    service: Option<String>,
    user: Option<UserId>,
    address: Option<IpAddr>,
}

/// The requests that a route allows in a minute.
fn limits(method: &Method, route: &str) -> &'static [(u32, Per)] {
    match route {
        "/permissions/check"
        | "/permissions/accessible"
        | "/roles/check-action"
        | "/roles/user-actions" => &[(600, Per::ServiceAndUser)],
        "/permissions/{record}/share" if method == Method::POST => &[(600, Per::ServiceAndUser)],
        "/roles/actions/register" | "/organizations" => &[(3000, Per::Service)],
        "/authz/resolve" => &[(60, Per::ServiceAndAddress), (600, Per::Service)],
        "/realm/whoami" | "/realm/m2m-token" => &[(60, Per::Service)],
        "/.well-known/jwks.json" => &[(120, Per::Address)],
        _ if route.starts_with("/permissions/") => &[(3000, Per::Service)],
        _ if route.starts_with("/workspaces/") => &[(60, Per::User)],
        _ => &[],
    }
}

impl RealLimits {
    pub(super) fn new() -> Self {
        Self(RateLimit::new())
    }

    /// Counts a request as it arrives, unless it has a body that must parse first.
    pub(super) fn admit_head(&self, engine: &Engine, request: &Parts) -> Result<()> {
        let path = request.uri.path();
        let reads_a_body =
            request.method != Method::GET && !path.starts_with("/permissions/resource/");

        if reads_a_body && service_of(engine, request).is_ok() {
            return Ok(());
        }
        self.admit(engine, request)
    }

    /// Counts a request. One whose user the route will refuse is not counted.
    pub(super) fn admit(&self, engine: &Engine, request: &Parts) -> Result<()> {
        let peer = request.extensions.get::<ConnectInfo<SocketAddr>>();
        let (Some(route), Some(peer)) = (request.extensions.get::<MatchedPath>(), peer) else {
            return Ok(());
        };
        let address = forwarded_for(&request.headers).unwrap_or(peer.ip());
        let service = service_of(engine, request).ok();
        let user = user_of(engine, request).ok().map(|user| user.user_id);

        for &(per_minute, per) in limits(&request.method, route.as_str()) {
            let by_service = !matches!(per, Per::User | Per::Address);
            let by_user = matches!(per, Per::User | Per::ServiceAndUser);
            let by_address = matches!(per, Per::Address | Per::ServiceAndAddress);

            if by_service && service.is_none() {
                return self.admit_wrong_key(address);
            }
            if by_user && user.is_none() {
                return Ok(());
            }

            let bucket = Bucket {
                route: Some((request.method.clone(), route.as_str().into())),
                service: service
                    .filter(|_| by_service)
                    .map(|service| service.name.clone()),
                user: user.filter(|_| by_user),
                address: by_address.then_some(address),
            };
            self.0.admit(bucket, per_minute)?;
        }
        Ok(())
    }

    fn admit_wrong_key(&self, address: IpAddr) -> Result<()> {
        let bucket = Bucket {
            address: Some(address),
            ..Bucket::default()
        };
        self.0.admit(bucket, WRONG_KEYS_PER_MINUTE)
    }
}
