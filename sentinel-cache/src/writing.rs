//! Writes, which are reported however they end.

use sentinel_core::{Error, ResourceAcl, Result, Token, Uuid, validate};

use crate::{
    backend::CachedBackend,
    forgetting::{Event, Forgetting, Outcome, Write},
};

/// A write to one resource, and what it is meant to do.
pub(crate) struct Intent<'a> {
    pub(crate) resource_type: &'a str,
    pub(crate) id: Uuid,
    pub(crate) write: Write,
}

/// A write under way. It is reported when dropped, so also when it is cancelled or panics.
struct WriteGuard<'a> {
    forgetting: &'a Forgetting,
    intent: Intent<'a>,
    outcome: Outcome,
}

impl<B> CachedBackend<B> {
    /// Makes a write. `describe` says what it has done, if its reply tells more than the intent.
    pub(crate) async fn write<T>(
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
            forgetting: &self.shared.controls.forgetting,
            intent,
            outcome: Outcome::Unknown,
        };
        let reply = self.shared.controls.pass(token, call).await;

        guard.outcome = match &reply {
            Ok(reply) => Outcome::Done(describe(reply).unwrap_or(guard.intent.write)),
            Err(error) if error.may_have_been_applied() => Outcome::Unknown,
            Err(error) => Outcome::Failed {
                is_missing: matches!(error, Error::NotFound { .. }),
                is_from_server: true,
            },
        };
        reply
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        self.forgetting.record(Event::Write {
            resource_type: self.intent.resource_type,
            id: self.intent.id,
            intent: self.intent.write,
            outcome: self.outcome,
        });
    }
}

pub(crate) fn as_intended((): &()) -> Option<Write> {
    None
}

/// This goes by the reply and not the request, since a second registration changes nothing.
pub(crate) fn registered(acl: &ResourceAcl) -> Option<Write> {
    Some(Write::Registered {
        workspace: acl.workspace_id,
        owner: acl.owner_id,
        visibility: acl.visibility,
        has_shares: !acl.shares.is_empty(),
    })
}

pub(crate) fn visibility_set(acl: &ResourceAcl) -> Option<Write> {
    Some(Write::VisibilitySet {
        workspace: Some(acl.workspace_id),
        visibility: acl.visibility,
    })
}
