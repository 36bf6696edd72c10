//! A server that costs nothing and keeps no log, so that time and memory are the cache's own.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard},
    time::{SystemTime, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use fastrand::Rng;
use sentinel_auth::{
    Accessible, Action, Decorator, Error, Grantee, PermissionBackend, PermissionCheck,
    PermissionResult, ResourceAcl, Result, Token, UserId, Uuid, Visibility, WorkspaceId,
    async_trait,
};
use serde_json::json;

pub(super) const USERS_IN_WORKSPACE: usize = 100;
const DOCUMENTS_IN_WORKSPACE: usize = 2000;
pub(super) const TOKEN_SECONDS: u64 = 900;

/// Users are numbered through all workspaces, and every third is a viewer.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct User(pub(super) usize);

pub(super) struct Server(Mutex<State>);

pub(super) struct State {
    pub(super) workspaces: Vec<BTreeMap<Uuid, Document>>,
    pub(super) requests: usize,
    /// The share of writes that are applied, but whose reply is lost.
    loss: f64,
    rng: Rng,
}

pub(super) struct Document {
    pub(super) owner: User,
    pub(super) is_private: bool,
    pub(super) shared_with: Option<User>,
}

impl User {
    pub(super) fn id(self) -> UserId {
        Uuid::from_u128(self.0 as u128).into()
    }

    pub(super) fn workspace(self) -> usize {
        self.0 / USERS_IN_WORKSPACE
    }

    pub(super) fn workspace_id(self) -> WorkspaceId {
        Uuid::from_u128(self.workspace() as u128).into()
    }

    pub(super) fn colleague(self, rng: &mut Rng) -> Self {
        Self(self.workspace() * USERS_IN_WORKSPACE + rng.usize(..USERS_IN_WORKSPACE))
    }

    /// Its signature is the user's number, which saves the server from reading the claims.
    pub(super) fn token(self, serial: u64) -> Token {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let claims = json!({
            "sub": self.id(),
            "wid": self.workspace_id(),
            "wrole": if self.is_viewer() { "viewer" } else { "editor" },
            "groups": [],
            "exp": now.as_secs() + TOKEN_SECONDS,
            "jti": format!("{serial:020}"),
        });

        let claims = URL_SAFE_NO_PAD.encode(claims.to_string());
        Token::new(format!("e30.{claims}.{}", self.0)).unwrap()
    }

    pub(super) fn of_token(token: &Token) -> Self {
        Self(token.expose().rsplit('.').next().unwrap().parse().unwrap())
    }

    fn of_id(id: UserId) -> Self {
        Self(Uuid::from(id).as_u128().try_into().unwrap())
    }

    fn is_viewer(self) -> bool {
        self.0.is_multiple_of(3)
    }
}

impl Document {
    pub(super) fn allows(&self, user: User, action: Action) -> bool {
        let is_viewing = action == Action::View;

        self.owner == user
            || (!self.is_private && (is_viewing || !user.is_viewer()))
            || (is_viewing && self.shared_with == Some(user))
    }
}

impl Server {
    pub(super) fn new(users: usize, loss: f64) -> Self {
        let mut rng = Rng::with_seed(1);

        let mut workspace = |first_user| {
            let document = |_| {
                let document = Document {
                    owner: User(first_user).colleague(&mut rng),
                    is_private: rng.bool(),
                    shared_with: None,
                };
                (Uuid::from_u128(rng.u128(..)), document)
            };
            (0..DOCUMENTS_IN_WORKSPACE).map(document).collect()
        };
        let workspaces = (0..users).step_by(USERS_IN_WORKSPACE).map(&mut workspace);

        Self(Mutex::new(State {
            workspaces: workspaces.collect(),
            requests: 0,
            loss,
            rng,
        }))
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn request(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        state.requests += 1;
        state
    }

    fn set_share(&self, token: &Token, id: Uuid, shared_with: Option<User>) -> Result<()> {
        let mut state = self.request();
        let documents = &mut state.workspaces[User::of_token(token).workspace()];

        documents.get_mut(&id).unwrap().shared_with = shared_with;
        state.reply(())
    }
}

impl State {
    fn reply<T>(&mut self, reply: T) -> Result<T> {
        if self.rng.f64() < self.loss {
            return Err(Error::timeout("the reply was lost"));
        }
        Ok(reply)
    }
}

#[async_trait]
impl Decorator for Server {
    async fn check(
        &self,
        _: &dyn PermissionBackend,
        token: &Token,
        checks: &[PermissionCheck],
    ) -> Result<Vec<PermissionResult>> {
        let (state, user) = (self.request(), User::of_token(token));

        let answer = |check: &PermissionCheck| {
            let document = &state.workspaces[user.workspace()][&check.resource_id];
            PermissionResult::new(
                "docs",
                &check.resource_type,
                check.resource_id,
                check.action,
                document.allows(user, check.action),
            )
        };
        Ok(checks.iter().map(answer).collect())
    }

    async fn accessible(
        &self,
        _: &dyn PermissionBackend,
        token: &Token,
        _: &str,
        action: Action,
        _: WorkspaceId,
        limit: Option<u32>,
    ) -> Result<Accessible> {
        let (state, user) = (self.request(), User::of_token(token));

        let documents = state.workspaces[user.workspace()].iter();
        let allowed = documents.filter(|(_, document)| document.allows(user, action));
        let ids = Vec::from_iter(allowed.map(|(id, _)| *id));
        Ok(Accessible::new(ids, false, limit))
    }

    async fn register_resource(
        &self,
        _: &dyn PermissionBackend,
        resource_type: &str,
        id: Uuid,
        workspace: WorkspaceId,
        owner: UserId,
        visibility: Visibility,
    ) -> Result<ResourceAcl> {
        let mut state = self.request();
        let document = Document {
            owner: User::of_id(owner),
            is_private: visibility == Visibility::Private,
            shared_with: None,
        };

        state.workspaces[document.owner.workspace()].insert(id, document);
        state.reply(ResourceAcl::new(
            "docs",
            resource_type,
            id,
            workspace,
            owner,
            visibility,
        ))
    }

    async fn share(
        &self,
        _: &dyn PermissionBackend,
        token: &Token,
        _: &str,
        id: Uuid,
        grantee: Grantee,
        _: Action,
    ) -> Result<()> {
        let Grantee::User(user) = grantee else {
            unreachable!("the crowd has no groups");
        };
        self.set_share(token, id, Some(User::of_id(user)))
    }

    async fn unshare(
        &self,
        _: &dyn PermissionBackend,
        token: &Token,
        _: &str,
        id: Uuid,
        _: Grantee,
    ) -> Result<()> {
        self.set_share(token, id, None)
    }
}
