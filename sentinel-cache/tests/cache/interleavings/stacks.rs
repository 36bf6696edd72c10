//! The stacks that a run can have: a cache, with a decorator of any kind in any place.

use std::sync::Arc;

use proptest::{prelude::*, sample::select};
use sentinel_cache::{__private::build_over_decorators, CachedBackend, CachedBackendBuilder};
use sentinel_core::*;

use crate::support::*;

pub(crate) type Cache = CachedBackend<PermissionClient>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// Unsharing the first document unshares the second too.
    AddsAWrite,
    /// Every `unshare` fails after it was applied, with an error that says it was not.
    FailsAfterwards,
    /// `check` denies the second document. Lists still have it.
    Denies,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Above,
    /// As `SentinelBuilder::decorate_below_cache` puts it.
    Below,
    BelowByHand,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stack {
    pub(crate) capacity: usize,
    pub(crate) decorator: Option<(Kind, Place)>,
}

pub(crate) struct Instance {
    pub(crate) cache: Cache,
    /// What the application calls.
    pub(crate) top: PermissionClient,
}

pub(crate) fn stacks() -> impl Strategy<Value = Stack> {
    let kind = select(&[Kind::AddsAWrite, Kind::FailsAfterwards, Kind::Denies]);
    let place = select(&[Place::Above, Place::Below, Place::Below, Place::BelowByHand]);

    let capacity = select(&[2, 16, 40, 5000, 5000, 5000]);
    (capacity, prop::option::of((kind, place))).prop_map(|(capacity, decorator)| Stack {
        capacity,
        decorator,
    })
}

impl Stack {
    pub(crate) fn instance(
        self,
        world: &World,
        options: impl Fn(
            CachedBackendBuilder<PermissionClient>,
        ) -> CachedBackendBuilder<PermissionClient>,
    ) -> Instance {
        let server = self.decorated(Arc::new(world.mock.clone()), Place::BelowByHand);
        let builder = options(CachedBackend::builder(server, TTL).capacity(self.capacity));

        let cache = match self.decorator {
            Some((_, Place::Below)) => {
                build_over_decorators(builder, |server| self.decorated(server, Place::Below))
            }
            _ => builder.build(),
        };
        let cache = cache.unwrap();

        Instance {
            top: self.decorated(Arc::new(cache.clone()), Place::Above),
            cache,
        }
    }

    /// Whether the cache stands right on the mock, and so knows that a user's write is guarded.
    pub(crate) fn is_over_guard(self) -> bool {
        matches!(self.decorator, None | Some((_, Place::Above)))
    }

    /// The same stack without its cache.
    pub(crate) fn reference(self, world: &World) -> PermissionClient {
        let place = self.decorator.map_or(Place::Above, |(_, place)| place);
        self.decorated(Arc::new(world.mock.clone()), place)
    }

    fn decorated(self, backend: PermissionClient, here: Place) -> PermissionClient {
        match self.decorator {
            Some((kind, place)) if place == here => Arc::new(Decorated::new(backend, kind)),
            _ => backend,
        }
    }
}

#[async_trait]
impl Decorator for Kind {
    async fn check(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let mut results = next.check(token, checks).await?;

        for result in &mut results {
            result.allowed &= *self != Self::Denies || result.resource_id != OTHER;
        }
        Ok(results)
    }

    async fn unshare(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        next.unshare(token, resource_type, id, grantee).await?;

        match self {
            Self::AddsAWrite if id == DOC => {
                _ = next.unshare(token, resource_type, OTHER, grantee).await;
                Ok(())
            }
            Self::FailsAfterwards => Err(Error::overloaded("the audit's queue is full")),
            _ => Ok(()),
        }
    }
}
