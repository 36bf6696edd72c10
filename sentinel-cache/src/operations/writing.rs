//! Writes, which drop what they can change, however they end.

use sentinel_core::{ResourceAcl, Result, Token, Uuid, validate};
use tokio::time::Instant;

use crate::{
    backend::CachedBackend,
    change::{Change, Write},
};

/// A write under way. It invalidates when dropped, so also when it is cancelled or panics.
struct WriteGuard<'a, B> {
    backend: &'a CachedBackend<B>,
    resource_type: &'a str,
    id: Uuid,
    /// Until the write has ended, this is `Unknown`, and the server may apply it at any time.
    write: Write,
}

impl<B> CachedBackend<B> {
    /// Makes a write. `describe` says what it has done, if it succeeds.
    pub(super) async fn write<T>(
        &self,
        token: Option<&Token>,
        resource_type: &str,
        id: Uuid,
        call: impl Future<Output = Result<T>>,
        describe: impl FnOnce(&T) -> Write,
    ) -> Result<T> {
        validate::resource_type(resource_type)?;
        self.shared.controls.require_open()?;

        let mut guard = WriteGuard {
            backend: self,
            resource_type,
            id,
            write: Write::Unknown,
        };
        let outcome = self.pass(token, call).await;

        match &outcome {
            Ok(reply) => guard.write = describe(reply),
            Err(error) if !error.may_have_been_applied() => guard.write = Write::Refused,
            Err(_) => {}
        }
        outcome
    }
}

impl<B> Drop for WriteGuard<'_, B> {
    fn drop(&mut self) {
        let settled = Instant::now() + self.backend.shared.settle_time;
        let hold = (self.write == Write::Unknown).then_some(settled);

        let change = Change::Resource {
            resource_type: self.resource_type.into(),
            id: self.id,
            write: self.write,
        };
        self.backend.shared.controls.invalidate(change, hold);
    }
}

/// This goes by the reply and not the request, since a second registration changes nothing.
pub(super) fn registered(acl: &ResourceAcl) -> Write {
    Write::Registered {
        workspace: acl.workspace_id,
        owner: acl.owner_id,
        visibility: acl.visibility,
    }
}

pub(super) fn visibility_set(acl: &ResourceAcl) -> Write {
    Write::VisibilitySet {
        workspace: acl.workspace_id,
        visibility: acl.visibility,
    }
}
