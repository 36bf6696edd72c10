//! Writes, which drop what they can change, however they end.

use sentinel_core::{Error, ResourceAcl, Result, Token, Uuid, validate};
use tokio::time::Instant;

use crate::{
    backend::CachedBackend,
    change::{Change, Write},
};

/// A write to one resource, and what it is meant to do.
pub(super) struct Intent<'a> {
    pub(super) resource_type: &'a str,
    pub(super) id: Uuid,
    pub(super) write: Write,
}

/// A write under way. It invalidates when dropped, so also when it is cancelled or panics.
struct WriteGuard<'a, B> {
    backend: &'a CachedBackend<B>,
    intent: Intent<'a>,
    outcome: Outcome,
}

enum Outcome {
    /// The server may apply it at any time. Every write starts so.
    Unknown,
    Known(Write),
    /// It was refused for a reason that says nothing about the resource, or was never sent.
    NoChange,
}

impl<B> CachedBackend<B> {
    /// Makes a write. `describe` says what it has done, if its reply tells more than the intent.
    pub(super) async fn write<T>(
        &self,
        token: Option<&Token>,
        intent: Intent<'_>,
        call: impl Future<Output = Result<T>>,
        describe: impl FnOnce(&T) -> Option<Write>,
    ) -> Result<T> {
        validate::resource_type(intent.resource_type)?;

        // This comes before `pass` looks whether we are closed. So either `close` sees this write,
        // or the write is never sent.
        #[cfg(feature = "redis")]
        let _under_way = self
            .shared
            .controls
            .peers
            .as_ref()
            .map(|peers| peers.start_write());

        let mut guard = WriteGuard {
            backend: self,
            intent,
            outcome: Outcome::Unknown,
        };
        let reply = self.pass(token, call).await;

        guard.outcome = match &reply {
            Ok(reply) => Outcome::Known(describe(reply).unwrap_or(guard.intent.write)),
            Err(error) if error.may_have_been_applied() => Outcome::Unknown,
            // Somebody else may have removed it, unknown to us.
            Err(Error::NotFound { .. }) => Outcome::Known(Write::Refused),
            Err(_) => Outcome::NoChange,
        };
        reply
    }
}

impl<B> Drop for WriteGuard<'_, B> {
    fn drop(&mut self) {
        let shared = &self.backend.shared;
        let (write, hold) = match self.outcome {
            Outcome::Unknown => (self.intent.write, Some(Instant::now() + shared.settle_time)),
            Outcome::Known(write) => (write, None),
            Outcome::NoChange => return,
        };

        let change = Change::Resource {
            resource_type: self.intent.resource_type.into(),
            id: self.intent.id,
            write,
        };
        shared.controls.invalidate(change, hold);
    }
}

pub(super) fn as_intended((): &()) -> Option<Write> {
    None
}

/// This goes by the reply and not the request, since a second registration changes nothing.
pub(super) fn registered(acl: &ResourceAcl) -> Option<Write> {
    Some(Write::Registered {
        workspace: acl.workspace_id,
        owner: acl.owner_id,
        visibility: acl.visibility,
        has_shares: !acl.shares.is_empty(),
    })
}

pub(super) fn visibility_set(acl: &ResourceAcl) -> Option<Write> {
    Some(Write::VisibilitySet {
        workspace: Some(acl.workspace_id),
        visibility: acl.visibility,
    })
}
