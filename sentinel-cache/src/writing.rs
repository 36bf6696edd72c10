//! Writes, which are reported however they end.

use std::sync::Arc;

use async_trait::async_trait;
use sentinel_core::{
    Action, Decorator, Error, Grantee, PermissionBackend, ResourceAcl, Result, Token, UserId, Uuid,
    Visibility, WorkspaceId, validate,
};

use crate::{
    controls::Controls,
    forgetting::{Event, Forgetting, Outcome, Write},
};

/// Reports the writes that pass it. Every cache has one at its own level, and the builder's stack
/// has another below its decorators.
pub(crate) struct WriteWatch {
    pub(crate) controls: Arc<Controls>,
    /// Whether a write that fails here can have reached the server unseen.
    pub(crate) may_miss_writes: bool,
    /// Whether the backend right below is known to refuse a user's write to another workspace's
    /// resource. A decorator may let one through, and so may a backend that is not the SDK's own.
    pub(crate) is_over_guard: bool,
}

/// A write under way. It is reported when dropped, so also when it is cancelled or panics.
struct WriteGuard<'a> {
    forgetting: &'a Forgetting,
    resource_type: &'a str,
    id: Uuid,
    intent: Write,
    outcome: Outcome,
    lists_in: Option<WorkspaceId>,
}

#[async_trait]
impl Decorator for WriteWatch {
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

        // The server lets a user share only what is in their token's workspace.
        let workspace = token.unverified_workspace();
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

impl WriteWatch {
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
        let _under_way = self
            .controls
            .peers
            .as_ref()
            .map(|peers| peers.start_write());

        // The claim is not verified, but with a forged token nothing is written at all.
        let guarded = token.filter(|_| self.is_over_guard);
        let mut guard = WriteGuard {
            forgetting: &self.controls.forgetting,
            resource_type,
            id,
            intent,
            outcome: Outcome::Unknown,
            lists_in: guarded.and_then(Token::unverified_workspace),
        };
        let reply = self.controls.pass(token, call).await;

        guard.outcome = match &reply {
            Ok(reply) => Outcome::Done(reply.describe(intent)),
            Err(error) if error.may_have_been_applied() => Outcome::Unknown,
            Err(error) => Outcome::Failed {
                is_missing: matches!(error, Error::NotFound { .. }),
                is_certain: !self.may_miss_writes,
            },
        };

        // The reply names the resource's workspace. Another's lists have the resource only if it is
        // or was public, and then they do change.
        if let Outcome::Done(Write::VisibilitySet { .. }) = guard.outcome {
            guard.lists_in = None;
        }
        reply
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        self.forgetting.record(Event::Write {
            resource_type: self.resource_type,
            id: self.id,
            intent: self.intent,
            outcome: self.outcome,
            lists_in: self.lists_in,
        });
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
