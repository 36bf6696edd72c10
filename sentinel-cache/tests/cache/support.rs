//! A private document that is shared with a viewer.

use std::time::Duration;

use sentinel_cache::CachedBackend;
use sentinel_core::*;
use sentinel_mock::{MockBackend, MockUser, Operation};

pub(crate) type Cached = CachedBackend<MockBackend>;

pub(crate) const TTL: Duration = Duration::from_secs(120);
pub(crate) const DOC: Uuid = Uuid::from_u128(1);
pub(crate) const OTHER: Uuid = Uuid::from_u128(2);

pub(crate) struct World {
    pub(crate) mock: MockBackend,
    pub(crate) workspace: WorkspaceId,
    pub(crate) author: MockUser,
    pub(crate) viewer: MockUser,
    /// The viewer's.
    pub(crate) token: Token,
}

impl World {
    pub(crate) async fn new() -> Self {
        let mock = MockBackend::new();
        let workspace = mock.workspace("acme");
        let author = workspace.member("Author", Role::Editor);
        let viewer = workspace.member("Viewer", Role::Viewer);
        let workspace = workspace.id();
        let token = viewer.token();
        let world = Self {
            mock,
            workspace,
            author,
            viewer,
            token,
        };
        world
            .register(&world.mock, DOC, Visibility::Private)
            .await
            .unwrap();
        world.share(&world.mock).await.unwrap();
        world
    }

    pub(crate) async fn cached() -> (Self, Cached) {
        let world = Self::new().await;
        let cached = CachedBackend::new(world.mock.clone(), TTL);
        (world, cached)
    }

    pub(crate) async fn register(
        &self,
        backend: &impl PermissionBackend,
        id: Uuid,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        backend
            .register_resource("document", id, self.workspace, self.author.id(), visibility)
            .await
    }

    pub(crate) async fn share(&self, backend: &impl PermissionBackend) -> Result<()> {
        let grantee = Grantee::User(self.viewer.id());
        backend
            .share(&self.author.token(), "document", DOC, grantee, Action::View)
            .await
    }

    pub(crate) async fn unshare(&self, backend: &impl PermissionBackend) -> Result<()> {
        backend
            .unshare(
                &self.author.token(),
                "document",
                DOC,
                Grantee::User(self.viewer.id()),
            )
            .await
    }

    pub(crate) async fn can(&self, backend: &impl PermissionBackend, id: Uuid) -> bool {
        backend
            .can(&self.token, "document", id, Action::View)
            .await
            .unwrap()
    }

    pub(crate) async fn list(&self, backend: &impl PermissionBackend, kind: &str) -> Accessible {
        backend
            .accessible(&self.token, kind, Action::View, self.workspace, None)
            .await
            .unwrap()
    }

    /// How many reads reached the mock since this was last asked.
    pub(crate) fn reads(&self) -> usize {
        let reads =
            self.mock.call_count(Operation::Check) + self.mock.call_count(Operation::Accessible);
        self.mock.clear_calls();
        reads
    }
}

/// Unshares more documents than the cache's log of writes holds. None of them exists.
pub(crate) async fn flood(backend: &dyn PermissionBackend, token: &Token) {
    let nobody = Grantee::User(Uuid::nil().into());

    for id in (1000..5200).map(Uuid::from_u128) {
        let unshare = backend.unshare(token, "document", id, nobody);
        unshare.await.unwrap_err();
    }
}
