//! Who asks and writes, and the facts that their answers state.

use std::{cell::Cell, time::Duration};

use futures_util::FutureExt;
use sentinel_core::*;
use sentinel_mock::{MockRole, MockUser};

use super::steps::{DOCUMENTS, Hidden, Question, READERS, Write, Writer};
use crate::support::*;

pub(crate) const IDS: [Uuid; DOCUMENTS] = [DOC, OTHER, Uuid::from_u128(3)];
const EXPORT: &str = "export";

/// One thing that an answer says. Each can go stale by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Fact {
    Can(usize),
    /// Whether a list has a document.
    Listed(usize),
    /// All the ids of the list with this limit.
    Ids(Option<u32>),
    HasAction,
}

/// The ids of a list. For any other fact, one id means yes and none means no.
pub(crate) type Value = Vec<Uuid>;

/// What a call said, or the detail of its error.
pub(crate) type Answer = Result<Vec<(Fact, Value)>, String>;

/// A token, and the action that it always asks about.
pub(crate) struct Reader {
    pub(crate) token: Token,
    action: Action,
}

impl Reader {
    pub(crate) async fn ask(
        &self,
        backend: &dyn PermissionBackend,
        question: Question,
        is_fresh: bool,
    ) -> Answer {
        let token = match is_fresh {
            true => self.token.fresh(),
            false => self.token.clone(),
        };
        let facts = self.facts(backend, &token, question).await;
        facts.map_err(|error| error.detail().into())
    }

    /// Every fact, from a backend that answers at once.
    pub(crate) fn survey(&self, backend: &dyn PermissionBackend) -> Answer {
        // An admin's list has ids only if it has a limit.
        let lists = [Some(1000), Some(2), None].map(Question::List);
        let ask = |question| self.ask(backend, question, false).now_or_never().unwrap();

        let mut facts = Vec::new();
        for question in lists
            .into_iter()
            .chain([Question::CheckAll, Question::Actions])
        {
            facts.extend(ask(question)?);
        }

        // An admin's empty list decides nothing, yet no document is in it. These serve only then,
        // since the model takes the first of two facts.
        facts.extend((0..DOCUMENTS).map(|at| (Fact::Listed(at), Value::new())));
        Ok(facts)
    }

    async fn facts(
        &self,
        backend: &dyn PermissionBackend,
        token: &Token,
        question: Question,
    ) -> Result<Vec<(Fact, Value)>> {
        let workspace = token.unverified_workspace().unwrap();
        let yes_or_no = |fact, yes: bool| (fact, Vec::from_iter(yes.then_some(Uuid::nil())));

        Ok(match question {
            Question::Can(at) => {
                let can = backend.can(token, "document", IDS[at], self.action);
                vec![yes_or_no(Fact::Can(at), can.await?)]
            }
            Question::CheckAll => {
                let checks = IDS.map(|id| PermissionCheck::new("document", id, self.action));
                let results = backend.check(token, &checks).await?;

                let fact = |at: usize| yes_or_no(Fact::Can(at), results[at].allowed);
                (0..DOCUMENTS).map(fact).collect()
            }
            Question::List(limit) => {
                let list = backend.accessible(token, "document", self.action, workspace, limit);
                let list = list.await?;

                let fact = |at: usize| Some(yes_or_no(Fact::Listed(at), list.decision(IDS[at])?));
                let ids = (Fact::Ids(limit), list.resource_ids().to_vec());
                (0..DOCUMENTS).filter_map(fact).chain([ids]).collect()
            }
            Question::CheckAction => {
                let has_it = backend.check_action(token, EXPORT, workspace).await?;
                vec![yes_or_no(Fact::HasAction, has_it)]
            }
            Question::Actions => {
                let names = backend.get_user_actions(token, workspace).await?;
                vec![yes_or_no(Fact::HasAction, names == [EXPORT])]
            }
        })
    }
}

/// Two workspaces, a group and a custom role, and someone for each of the server's rules.
pub(crate) struct Cast<'a> {
    pub(crate) world: &'a World,
    pub(crate) readers: [Reader; READERS],
    group: GroupId,
    role: MockRole,
    is_role_given: Cell<bool>,
    outsider: MockUser,
    outsiders_token: Token,
    other_workspace: WorkspaceId,
}

impl<'a> Cast<'a> {
    pub(crate) fn new(world: &'a World) -> Self {
        world.mock.allow_public();
        let acme = world.mock.workspace_with_id("acme", world.workspace);
        let other = world.mock.workspace("other");
        let in_group = acme.member("In group", Role::Viewer);
        let group = acme.group("Reviewers", &[&in_group]);

        // The viewer has a laptop, a phone whose token soon ends, and a second workspace.
        let phone = world.viewer.token_expiring_in(Duration::from_secs(75));
        let elsewhere = other.admit(&world.viewer, Role::Viewer).token();
        let readers = [
            (world.token.clone(), Action::View),
            (world.token.clone(), Action::Edit),
            (phone, Action::View),
            (elsewhere, Action::View),
            (in_group.token(), Action::View),
            (world.author.token(), Action::Edit),
            (acme.member("Admin", Role::Admin).token(), Action::View),
        ];

        let outsider = other.member("Outsider", Role::Editor);
        let cast = Self {
            world,
            readers: readers.map(|(token, action)| Reader { token, action }),
            group,
            role: acme.role("Analysts", &[EXPORT]),
            is_role_given: false.into(),
            outsiders_token: outsider.token(),
            outsider,
            other_workspace: other.id(),
        };

        // The second document starts out shared too, so that a decorator has something to unshare.
        world
            .author
            .resource_with_id("document", Visibility::Private, OTHER);
        let share = Write::Share {
            by: Writer::Author,
            group: false,
            permission: Action::Edit,
        };
        cast.change(Hidden::Write(share, 1));
        cast
    }

    pub(crate) fn token_of(&self, writer: Writer) -> &Token {
        match writer {
            Writer::Author => &self.readers[5].token,
            Writer::Outsider => &self.outsiders_token,
        }
    }

    pub(crate) fn workspace_of(&self, reader: usize) -> WorkspaceId {
        self.readers[reader].token.unverified_workspace().unwrap()
    }

    pub(crate) fn change(&self, hidden: Hidden) {
        let mock = &self.world.mock;
        let holders = [Grantee::Group(self.group), self.world.viewer.id().into()];

        match hidden {
            Hidden::Write(write, at) => drop(self.write(mock, write, IDS[at]).now_or_never()),
            Hidden::Revoke(reader) => mock.revoke(&self.readers[reader].token),
            Hidden::ToggleRole => {
                let was_given = self.is_role_given.replace(!self.is_role_given.get());

                for holder in holders {
                    match was_given {
                        true => self.role.unassign(holder),
                        false => self.role.assign(holder),
                    };
                }
            }
        }
    }

    pub(crate) async fn write(
        &self,
        backend: &dyn PermissionBackend,
        write: Write,
        id: Uuid,
    ) -> Result<()> {
        let world = self.world;
        let grantee = |group| match group {
            true => Grantee::Group(self.group),
            false => Grantee::User(world.viewer.id()),
        };

        match write {
            Write::Register {
                elsewhere,
                visibility,
            } => {
                let (workspace, owner) = match elsewhere {
                    true => (self.other_workspace, self.outsider.id()),
                    false => (world.workspace, world.author.id()),
                };
                let acl = backend.register_resource("document", id, workspace, owner, visibility);
                acl.await.map(drop)
            }
            Write::Deregister => backend.deregister_resource("document", id).await,
            Write::Share {
                by,
                group,
                permission,
            } => {
                backend
                    .share(
                        self.token_of(by),
                        "document",
                        id,
                        grantee(group),
                        permission,
                    )
                    .await
            }
            Write::Unshare {
                by: Some(by),
                group,
            } => {
                backend
                    .unshare(self.token_of(by), "document", id, grantee(group))
                    .await
            }
            Write::Unshare { by: None, group } => {
                backend
                    .unshare_as_service("document", id, grantee(group))
                    .await
            }
            Write::Set(Some(by), visibility) => {
                let acl = backend.update_visibility(self.token_of(by), "document", id, visibility);
                acl.await.map(drop)
            }
            Write::Set(None, visibility) => {
                let acl = backend.update_visibility_as_service("document", id, visibility);
                acl.await.map(drop)
            }
        }
    }
}
