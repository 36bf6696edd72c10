//! Writes, which are reported however they end.

use std::sync::Arc;

use async_trait::async_trait;
use sentinel_core::{
    Action, Decorator, Error, Grantee, PermissionBackend, ResourceAcl, Result, Token, UserId, Uuid,
    Visibility, WorkspaceId, validate,
};

use crate::{
    cache::Cache,
    invalidation::{Change, Invalidator, Write},
};

/// Reports the writes that pass it. Every cache has one at its own level, and the builder's stack
/// has another below its decorators.
pub(crate) struct WriteReporter {
    pub(crate) cache: Arc<Cache>,
    /// Whether a write that fails here can have reached the server unseen.
    pub(crate) may_miss_writes: bool,
    /// Whether the backend right below is known to refuse a user's write to another workspace's
    /// resource. A decorator may let one through, and so may a backend that is not the SDK's own.
    pub(crate) is_over_guard: bool,
}

/// A write whose outcome is not known yet. If it is dropped so, as when it is cancelled or panics,
/// it is reported as one that the server may still apply.
struct PendingWrite<'a> {
    invalidator: &'a Invalidator,
    resource_type: &'a str,
    id: Uuid,
    intent: Write,
    /// The only workspace whose lists it can change, if that is known.
    lists_in: Option<WorkspaceId>,
    is_settled: bool,
}

#[async_trait]
impl Decorator for WriteReporter {
    async fn register_resource(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = next.register_resource(resource_type, id, workspace, owner, visibility);
        let intent = Write::Registered {
            workspace,
            owner: Some(owner),
            visibility,
            has_shares: false,
        };

        self.write(None, resource_type, id, intent, call).await
    }

    async fn deregister_resource(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
    ) -> Result<()> {
        let call = next.deregister_resource(resource_type, id);
        let intent = Write::Deregistered;

        self.write(None, resource_type, id, intent, call).await
    }

    async fn share(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        let call = next.share(token, resource_type, id, grantee, permission);
        let workspace = self.only_workspace_of(token);
        let intent = Write::Shared { workspace, grantee };

        self.write(Some(token), resource_type, id, intent, call)
            .await
    }

    async fn unshare(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let call = next.unshare(token, resource_type, id, grantee);
        let intent = Write::Unshared { grantee };

        self.write(Some(token), resource_type, id, intent, call)
            .await
    }

    async fn unshare_as_service(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        let call = next.unshare_as_service(resource_type, id, grantee);
        let intent = Write::Unshared { grantee };

        self.write(None, resource_type, id, intent, call).await
    }

    async fn update_visibility(
        &self,
        next: &dyn PermissionBackend,
        token: &Token,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = next.update_visibility(token, resource_type, id, visibility);
        let intent = Write::VisibilitySet {
            workspace: None,
            visibility,
        };

        self.write(Some(token), resource_type, id, intent, call)
            .await
    }

    async fn update_visibility_as_service(
        &self,
        next: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let call = next.update_visibility_as_service(resource_type, id, visibility);
        let intent = Write::VisibilitySet {
            workspace: None,
            visibility,
        };

        self.write(None, resource_type, id, intent, call).await
    }
}

impl WriteReporter {
    /// The only workspace that a token can write in, if that is known. The claim is not verified,
    /// but with a forged token nothing is written at all.
    fn only_workspace_of(&self, token: &Token) -> Option<WorkspaceId> {
        token.unverified_workspace().filter(|_| self.is_over_guard)
    }

    async fn write<T: Reply>(
        &self,
        token: Option<&Token>,
        resource_type: &str,
        id: Uuid,
        intent: Write,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        validate::resource_type(resource_type)?;

        // This comes before `pass` looks whether we are closed. So either `close` sees this write,
        // or the write is never sent.
        #[cfg(feature = "redis")]
        let _under_way = self.cache.peers.as_ref().map(|peers| peers.start_write());

        let mut pending = PendingWrite {
            invalidator: &self.cache.invalidator,
            resource_type,
            id,
            intent,
            lists_in: token.and_then(|token| self.only_workspace_of(token)),
            is_settled: false,
        };
        let reply = self.cache.pass(token, call).await;

        match &reply {
            Ok(reply) => {
                let done = reply.describe(intent);

                // The reply names the resource's workspace. Another's lists have the resource only
                // if it is or was public, and then they do change.
                if let Write::VisibilitySet { .. } = done {
                    pending.lists_in = None;
                }
                pending.report(done);
            }
            // `pending` is dropped unsettled, which reports it as a cancelled write is.
            Err(error) if error.may_have_been_applied() => return reply,
            Err(error) => {
                // The error may be a decorator's, which can fail after the write was applied.
                if self.may_miss_writes {
                    pending.report(intent);
                }
                // There was nothing to change, so somebody may have removed it, unknown to us.
                if let Error::NotFound { .. } = error {
                    pending.report(Write::NotFound);
                }
            }
        }
        pending.is_settled = true;
        reply
    }
}

impl PendingWrite<'_> {
    fn report(&self, write: Write) {
        self.invalidator.invalidate(self.change(write));
    }

    fn change(&self, write: Write) -> Change {
        Change::Resource {
            resource_type: self.resource_type.into(),
            id: self.id,
            write,
            lists_in: self.lists_in,
        }
    }
}

impl Drop for PendingWrite<'_> {
    fn drop(&mut self) {
        if !self.is_settled {
            let change = self.change(self.intent);
            self.invalidator.invalidate_until_settled(change);
        }
    }
}

trait Reply {
    /// What the write has done, as far as this reply tells more than its intent.
    fn describe(&self, intent: Write) -> Write {
        intent
    }
}

impl Reply for () {}

impl Reply for ResourceAcl {
    fn describe(&self, intent: Write) -> Write {
        match intent {
            // A second registration changes nothing, whatever it asks for.
            Write::Registered { .. } => Write::Registered {
                workspace: self.workspace_id,
                owner: self.owner_id,
                visibility: self.visibility,
                has_shares: !self.shares.is_empty(),
            },
            _ => Write::VisibilitySet {
                workspace: Some(self.workspace_id),
                visibility: self.visibility,
            },
        }
    }
}
