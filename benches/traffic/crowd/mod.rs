//! Thousands of users on one cache, on a paused clock.

mod server;
pub(crate) mod worst;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;
use sentinel_auth::{Action, CachedBackend, Decorated, PermissionBackend, Token, Uuid, Visibility};
use sentinel_benches::DOCUMENT;
use sentinel_cache::__private::over_server;
use sentinel_mock::MockBackend;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::peak_bytes;
use server::{Document, Server, TOKEN_SECONDS, User};

const TTL: Duration = Duration::from_secs(120);
const WARM_SECONDS: u64 = 120;
const MEASURED_SECONDS: u64 = 360;
const SECONDS_BETWEEN_ACTS: usize = 10;

#[derive(Deserialize)]
pub(crate) struct CrowdPlan {
    users: usize,
    capacity: Option<usize>,
    /// The share of writes whose reply is lost.
    loss: f64,
}

struct Crowd {
    server: Arc<Server>,
    cache: CachedBackend<Decorated<MockBackend, Arc<Server>>>,
    tokens: Vec<Token>,
    rng: Rng,
    tally: Tally,
}

#[derive(Default)]
struct Tally {
    calls: usize,
    wrong: usize,
    /// The lists for viewing that needed no request, and the time that they took.
    kept_lists: u32,
    time_of_kept_lists: Duration,
}

pub(crate) async fn run(plan: &CrowdPlan) -> Value {
    tokio::time::pause();

    let server = Arc::new(Server::new(plan.users, plan.loss));
    let backend = Decorated::new(MockBackend::new(), server.clone());
    let tokens = Vec::from_iter((0..plan.users).map(|user| User(user).token(0)));

    let mut figures = Value::Null;
    let bytes = peak_bytes(async {
        let mut builder = over_server(CachedBackend::builder(backend, TTL));
        if let Some(capacity) = plan.capacity {
            builder = builder.capacity(capacity);
        }

        let crowd = Crowd {
            server,
            cache: builder.build().unwrap(),
            tokens,
            rng: Rng::with_seed(2),
            tally: Tally::default(),
        };
        figures = crowd.measure().await;
    })
    .await;

    figures["bytes"] = bytes.into();
    figures
}

impl Crowd {
    async fn measure(mut self) -> Value {
        self.act_for(WARM_SECONDS).await;
        self.server.state().requests = 0;
        self.tally = Tally {
            wrong: self.tally.wrong,
            ..Tally::default()
        };
        self.act_for(MEASURED_SECONDS).await;

        let (tally, requests) = (self.tally, self.server.state().requests);
        json!({
            "share": requests as f64 / tally.calls as f64,
            "wrong": tally.wrong,
            "kept_list": tally.time_of_kept_lists.as_secs_f64() / f64::from(tally.kept_lists),
            "early_evictions": self.cache.stats().early_evictions,
        })
    }

    async fn act_for(&mut self, seconds: u64) {
        let users = self.tokens.len();

        for _ in 0..seconds {
            for user in 0..users {
                if self.rng.u64(..TOKEN_SECONDS) == 0 {
                    self.tokens[user] = User(user).token(self.rng.u64(..));
                }
            }
            for _ in 0..users / SECONDS_BETWEEN_ACTS {
                let user = User(self.rng.usize(..users));
                self.act(user).await;
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
    }

    async fn act(&mut self, user: User) {
        let may_view = |document: &Document| document.allows(user, Action::View);

        match self.rng.u8(..100) {
            0..45 => {
                self.list(user, Action::View).await;
                self.list(user, Action::Edit).await;
            }
            45..97 => self.open(user, may_view, true).await,
            97 => self.open(user, |document| !may_view(document), false).await,
            98 => self.register(user).await,
            _ => self.share_or_unshare(user).await,
        }
    }

    async fn list(&mut self, user: User, action: Action) {
        let (token, workspace) = (&self.tokens[user.0], user.workspace_id());
        let requests = self.server.state().requests;

        let start = Instant::now();
        let list = self
            .cache
            .accessible(token, DOCUMENT, action, workspace, None);
        let list = list.await.unwrap();
        let time = start.elapsed();

        let state = self.server.state();
        self.tally.calls += 1;
        if state.requests > requests {
            return;
        }

        if action == Action::View {
            self.tally.kept_lists += 1;
            self.tally.time_of_kept_lists += time;
        }

        // Checking every list would take most of the run.
        if !self.tally.calls.is_multiple_of(20) {
            return;
        }
        let documents = state.workspaces[user.workspace()].iter();
        let allowed = documents.filter(|(_, document)| document.allows(user, action));
        self.tally.wrong += usize::from(!allowed.map(|(id, _)| id).eq(list.resource_ids()));
    }

    async fn open(&mut self, user: User, wanted: impl Fn(&Document) -> bool, is_allowed: bool) {
        let Some(id) = self.pick(user, wanted) else {
            return;
        };

        let answer = self
            .cache
            .can(&self.tokens[user.0], DOCUMENT, id, Action::View);
        self.tally.wrong += usize::from(answer.await.unwrap() != is_allowed);
        self.tally.calls += 1;
    }

    async fn register(&mut self, user: User) {
        let id = Uuid::from_u128(self.rng.u128(..));
        let visibility = [Visibility::Private, Visibility::Workspace][self.rng.usize(..2)];

        // A write fails only by losing its reply.
        let workspace = user.workspace_id();
        _ = self
            .cache
            .register_resource(DOCUMENT, id, workspace, user.id(), visibility)
            .await;
        self.tally.calls += 1;
    }

    async fn share_or_unshare(&mut self, user: User) {
        let Some(id) = self.pick(user, |document| document.owner == user) else {
            return;
        };
        let shared_with = self.server.state().workspaces[user.workspace()][&id].shared_with;

        let token = &self.tokens[user.0];
        let grantee = shared_with
            .unwrap_or(user.colleague(&mut self.rng))
            .id()
            .into();
        _ = match shared_with {
            Some(_) => self.cache.unshare(token, DOCUMENT, id, grantee).await,
            None => {
                self.cache
                    .share(token, DOCUMENT, id, grantee, Action::View)
                    .await
            }
        };
        self.tally.calls += 1;
    }

    /// A random one of the `wanted` documents in the user's workspace.
    fn pick(&mut self, user: User, wanted: impl Fn(&Document) -> bool) -> Option<Uuid> {
        let state = self.server.state();
        let documents = &state.workspaces[user.workspace()];

        let start = Uuid::from_u128(self.rng.u128(..));
        let mut around = documents.range(start..).chain(documents.range(..start));
        around
            .find(|(_, document)| wanted(document))
            .map(|(id, _)| *id)
    }
}
