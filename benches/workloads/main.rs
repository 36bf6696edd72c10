//! The Rust half of `benches/compare`: `workloads PLAN NAME` runs one workload, and prints JSON.

mod cached;
mod local;
mod network;

use std::{
    env, fs,
    time::{Duration, Instant},
};

use sentinel_auth::{Action, Sentinel, Token, UserId, Uuid, WorkspaceId};
use serde::Deserialize;
use tokio::runtime::{Builder, Runtime};

const ROUNDS: usize = 21;
const TTL: Duration = Duration::from_secs(600);

/// The server and the work, as `benches/comparison` wrote them down for both clients.
#[derive(Deserialize)]
struct Plan {
    url: String,
    key: String,
    workspace: WorkspaceId,
    /// Of the type `document`, and open to the workspace. The first 10 are also of the type `few`.
    documents: Vec<Uuid>,
    owner_token: String,
    users: Vec<(UserId, String)>,
    mix: Vec<network::Step>,
}

impl Plan {
    fn sentinel(&self, ttl: Duration) -> Sentinel {
        Sentinel::builder(&self.url, "docs", &self.key)
            .cache_ttl(ttl)
            .build()
            .unwrap()
    }

    fn token(&self, user: usize) -> Token {
        Token::new(&self.users[user].1).unwrap()
    }
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

async fn can(sentinel: &Sentinel, token: &Token, id: Uuid) -> bool {
    sentinel
        .permissions()
        .can(token, "document", id, Action::View)
        .await
        .unwrap()
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Seconds for each of `calls` calls in one round.
async fn time(calls: usize, mut call: impl AsyncFnMut(usize)) -> f64 {
    let start = Instant::now();
    for index in 0..calls {
        call(index).await;
    }
    start.elapsed().as_secs_f64() / calls as f64
}

/// The medians of two things that take turns, so that the machine's drift hits both alike.
async fn side_by_side(
    calls: usize,
    mut first: impl AsyncFnMut(usize),
    mut second: impl AsyncFnMut(usize),
) -> [f64; 2] {
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        samples[0].push(time(calls, &mut first).await);
        samples[1].push(time(calls, &mut second).await);
    }
    samples.map(median)
}

fn main() {
    let Ok([plan, name]) = <[String; 2]>::try_from(Vec::from_iter(env::args().skip(1))) else {
        return println!("Run benches/compare, which starts this with a server and a plan.");
    };
    let plan: Plan = serde_json::from_slice(&fs::read(plan).unwrap()).unwrap();
    let figures = runtime().block_on(async {
        match name.as_str() {
            "hit" => cached::hit(&plan).await,
            "threads" => cached::threads(&plan).await,
            "lists" => cached::lists(&plan).await,
            "uncached" => network::uncached(&plan).await,
            "page" => network::page(&plan).await,
            "mix" => network::mix(&plan).await,
            "memory" => local::memory().await,
            "mock" => local::mock().await,
            _ => panic!("no workload is called {name}"),
        }
    });
    println!("{figures}");
}
