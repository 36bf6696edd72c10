//! Work that reaches the server.

use std::time::Duration;

use cpu_time::ProcessTime;
use futures_util::future::{join_all, try_join_all};
use sentinel_auth::{Action, Grantee, Token, Uuid, Visibility};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Plan, ROUNDS, TTL, can, median, side_by_side, time};

/// The server numbers its replies, so the difference of two counts the requests between them.
async fn request_number(plan: &Plan) -> u64 {
    let reply = reqwest::get(format!("{}/health", plan.url)).await.unwrap();
    reply.headers()["x-request-id"]
        .to_str()
        .unwrap()
        .parse()
        .unwrap()
}

pub(crate) async fn uncached(plan: &Plan) -> Value {
    const CALLS: usize = 1000;
    let (sentinel, token, id) = (
        plan.sentinel(Duration::ZERO),
        plan.token(0),
        plan.documents[0],
    );
    let ours = async |_| assert!(can(&sentinel, &token, id).await);
    let (client, url) = (
        reqwest::Client::new(),
        format!("{}/permissions/check", plan.url),
    );
    let item = json!({
        "service_name": "docs", "resource_type": "document", "resource_id": id, "action": "view"
    });
    let body = json!({ "checks": [item] }).to_string();
    let bare = async |_| {
        let request = client
            .post(&url)
            .header("x-service-key", &plan.key)
            .bearer_auth(token.expose());
        let reply = request
            .header("content-type", "application/json")
            .body(body.clone())
            .send();
        reply
            .await
            .unwrap()
            .error_for_status()
            .unwrap()
            .bytes()
            .await
            .unwrap();
    };
    let [wall, bare] = side_by_side(CALLS, &ours, bare).await;
    let mut cpu = Vec::new();
    for _ in 0..ROUNDS {
        let start = ProcessTime::now();
        time(CALLS, &ours).await;
        cpu.push(start.elapsed().as_secs_f64() / CALLS as f64);
    }
    json!({ "wall": wall, "bare": bare, "cpu": median(cpu) })
}

pub(crate) async fn page(plan: &Plan) -> Value {
    let (sentinel, token) = (plan.sentinel(TTL), plan.token(0));
    let (mut seconds, mut requests) = (Vec::new(), 0);
    for rows in plan.documents.chunks(100).take(ROUNDS) {
        let before = request_number(plan).await;
        let view = async |_| {
            assert_eq!(
                join_all(rows.iter().map(|&id| can(&sentinel, &token, id))).await,
                [true; 100]
            );
        };
        seconds.push(time(1, view).await);
        requests = requests.max(request_number(plan).await - before - 1);
    }
    json!({ "wall": median(seconds), "requests": requests })
}

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "lowercase")]
pub(crate) enum Step {
    View {
        user: usize,
        rows: Vec<Uuid>,
        expected: Vec<bool>,
    },
    Share {
        user: usize,
        row: Uuid,
    },
    Unshare {
        user: usize,
        row: Uuid,
    },
    Visibility {
        row: Uuid,
        visibility: Visibility,
    },
}

pub(crate) async fn mix(plan: &Plan) -> Value {
    const KIND: &str = "rust-row";
    let (sentinel, owner) = (plan.sentinel(TTL), &Token::new(&plan.owner_token).unwrap());
    let (permissions, grantee) = (sentinel.permissions(), |user: usize| {
        Grantee::User(plan.users[user].0)
    });
    let (before, mut wrong) = (request_number(plan).await, 0);
    for step in &plan.mix {
        match *step {
            Step::View {
                user,
                ref rows,
                ref expected,
            } => {
                let token = plan.token(user);
                let views = rows
                    .iter()
                    .map(|&row| permissions.can(&token, KIND, row, Action::View));
                let answers = try_join_all(views).await.unwrap();
                wrong += answers
                    .iter()
                    .zip(expected)
                    .filter(|(got, expected)| got != expected)
                    .count();
            }
            Step::Share { user, row } => {
                permissions
                    .share(owner, KIND, row, grantee(user), Action::View)
                    .await
                    .unwrap();
            }
            Step::Unshare { user, row } => permissions
                .unshare(owner, KIND, row, grantee(user))
                .await
                .unwrap(),
            Step::Visibility { row, visibility } => {
                permissions
                    .update_visibility(owner, KIND, row, visibility)
                    .await
                    .unwrap();
            }
        }
    }
    json!({ "requests": request_number(plan).await - before - 1, "wrong": wrong })
}
