//! What the users of one workspace can cost those of another, and where the cache cannot rule that out.

use std::sync::Arc;

use futures_util::FutureExt;
use sentinel_cache::{__private::build_over_decorators, CachedBackend};
use sentinel_core::*;
use sentinel_mock::{Fault, Gate, MockPermissionBackend, Operation};

use crate::support::*;

/// A user of another workspace than the viewer's, and a document of their own.
pub(crate) fn outsider(world: &World) -> (Token, Uuid) {
    let outsider = world.mock.workspace("other").member("Eve", Role::Editor);
    let own = outsider.resource("document", Visibility::Private);
    (outsider.token(), own)
}

/// How many of two lists for the viewer reach the server.
async fn list_misses(world: &World, cached: &impl PermissionBackend) -> usize {
    world.reads();
    for _ in 0..2 {
        _ = world.list(cached, "document").await;
    }
    world.reads()
}

#[tokio::test]
async fn a_users_write_spares_other_workspaces_lists_however_it_ends() {
    let (world, cached) = World::cached().await;
    let (token, own) = outsider(&world);
    let viewer = Grantee::User(world.viewer.id());
    assert_eq!(list_misses(&world, &cached).await, 1);

    for id in [own, DOC] {
        for fault in [
            Fault::Hold(Gate::new()),
            Fault::Fail(Error::timeout("slow")),
            Fault::FailReply(Error::timeout("slow")),
            Fault::Fail(Error::from_status(404, "Share not found")),
        ] {
            let set = |to| {
                cached
                    .update_visibility(&token, "document", id, to)
                    .map(drop)
            };
            let writes = [
                set(Visibility::Workspace).boxed(),
                set(Visibility::Private).boxed(),
                set(Visibility::Public).boxed(),
                cached
                    .unshare(&token, "document", id, viewer)
                    .map(drop)
                    .boxed(),
            ];

            for write in writes {
                world.mock.on_next_call(fault.clone());
                write.now_or_never();
                assert_eq!(list_misses(&world, &cached).await, 0, "{id}: {fault:?}");
            }
        }
    }

    let done = cached.update_visibility(&token, "document", own, Visibility::Workspace);
    done.await.unwrap();
    assert_eq!(list_misses(&world, &cached).await, 0);
}

#[tokio::test(start_paused = true)]
async fn thousands_of_a_users_writes_spare_other_workspaces_lists() {
    for fault in [None, Some(Fault::Fail(Error::timeout("slow")))] {
        let (world, cached) = World::cached().await;
        let (token, _) = outsider(&world);
        assert_eq!(list_misses(&world, &cached).await, 1);

        if let Some(fault) = fault {
            world.mock.on_every(Operation::Unshare, fault);
        }
        flood(&cached, &token).await;

        assert_eq!(list_misses(&world, &cached).await, 0);
    }
}

#[tokio::test]
async fn a_users_write_still_voids_its_resources_decisions_for_everyone() {
    let (world, cached) = World::cached().await;
    let (token, _) = outsider(&world);
    assert!(world.can(&cached, DOC).await);

    world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
    let write = cached.update_visibility(&token, "document", DOC, Visibility::Private);
    write.await.unwrap_err();

    world.reads();
    assert!(world.can(&cached, DOC).await);
    assert_eq!(world.reads(), 1);
}

#[tokio::test]
async fn a_lost_write_keeps_lists_out_if_its_workspace_is_theirs_or_is_not_known() {
    for writer in ["author", "opaque", "service"] {
        let (world, cached) = World::cached().await;
        let token = match writer {
            "author" => world.author.token(),
            _ => Token::new("opaque").unwrap(),
        };

        world.mock.on_next_call(Fault::Fail(Error::timeout("slow")));
        let write = match writer {
            "service" => {
                cached.update_visibility_as_service("document", OTHER, Visibility::Workspace)
            }
            _ => cached.update_visibility(&token, "document", OTHER, Visibility::Workspace),
        };
        assert!(write.await.unwrap_err().may_have_been_applied());

        assert_eq!(list_misses(&world, &cached).await, 2, "{writer}");
    }
}

#[tokio::test]
async fn a_public_document_that_is_hidden_leaves_other_workspaces_lists() {
    let (world, cached) = World::cached().await;
    let (token, own) = outsider(&world);
    world.mock.allow_public();

    for (visibility, listed) in [(Visibility::Public, 2), (Visibility::Private, 1)] {
        _ = world.list(&cached, "document").await;
        let write = cached.update_visibility(&token, "document", own, visibility);
        write.await.unwrap();

        let list = world.list(&cached, "document").await;
        assert_eq!(list.resource_ids().len(), listed);
    }
}

/// Lets any user unshare in any workspace, through a client of its own.
struct Support(PermissionClient);

#[async_trait]
impl Decorator for Support {
    async fn unshare(
        &self,
        _: &dyn PermissionBackend,
        _: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
    ) -> Result<()> {
        self.0.unshare_as_service(resource_type, id, grantee).await
    }
}

#[tokio::test]
async fn a_decorator_below_the_cache_may_let_a_user_write_in_another_workspace() {
    for is_by_hand in [false, true] {
        let world = World::new().await;
        let (token, _) = outsider(&world);
        let server: PermissionClient = Arc::new(world.mock.clone());
        let decorate =
            |next| -> PermissionClient { Arc::new(Decorated::new(next, Support(server.clone()))) };
        let cached = if is_by_hand {
            CachedBackend::new(decorate(server.clone()), TTL)
        } else {
            build_over_decorators(CachedBackend::builder(server.clone(), TTL), decorate).unwrap()
        };
        assert_eq!(world.list(&cached, "document").await.resource_ids(), [DOC]);

        let write = cached.unshare(&token, "document", DOC, world.viewer.id().into());
        write.await.unwrap();

        assert!(
            world
                .list(&cached, "document")
                .await
                .resource_ids()
                .is_empty()
        );
    }
}

/// Shares with this token, whoever asks.
struct OnBehalf(Token);

#[async_trait]
impl Decorator for OnBehalf {
    async fn share(
        &self,
        next: &dyn PermissionBackend,
        _: &Token,
        resource_type: &str,
        id: Uuid,
        grantee: Grantee,
        permission: Action,
    ) -> Result<()> {
        next.share(&self.0, resource_type, id, grantee, permission)
            .await
    }
}

#[tokio::test]
async fn a_decorator_below_the_cache_may_let_a_user_share_in_another_workspace() {
    let world = World::new().await;
    let (token, _) = outsider(&world);
    let server = Decorated::new(world.mock.clone(), OnBehalf(world.author.token()));
    let cached = CachedBackend::new(server, TTL);
    world.unshare(&cached).await.unwrap();
    assert!(!world.list(&cached, "document").await.is_listed(DOC));

    let viewer = world.viewer.id().into();
    let write = cached.share(&token, "document", DOC, viewer, Action::View);
    write.await.unwrap();

    assert!(world.list(&cached, "document").await.is_listed(DOC));
}

#[tokio::test]
async fn a_backend_of_ones_own_may_let_a_user_write_in_another_workspace() {
    let world = World::new().await;
    let (token, _) = outsider(&world);
    let mut backend = MockPermissionBackend::new();
    let list = Accessible::new([DOC], false, None);
    backend.expect_accessible().times(2).return_const(Ok(list));
    backend.expect_unshare().return_const(Ok(()));
    let cached = CachedBackend::new(backend, TTL);
    _ = world.list(&cached, "document").await;

    let write = cached.unshare(&token, "document", DOC, world.viewer.id().into());
    write.await.unwrap();

    _ = world.list(&cached, "document").await;
}
