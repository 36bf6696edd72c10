//! Views of pages and a few writes, through the cache: how many requests, and how many wrong
//! answers.

use futures_util::future::try_join_all;
use sentinel_auth::{Action, Token};
use serde_json::{Value, json};

use crate::client_plan::{ClientPlan, Step, TTL};

const KIND: &str = "rust-row";

/// The mock server numbers its replies, so the difference of two counts the requests between them.
async fn request_number(plan: &ClientPlan) -> u64 {
    let reply = reqwest::get(format!("{}/health", plan.url)).await.unwrap();
    let number = reply.headers()["x-request-id"].to_str().unwrap();
    number.parse().unwrap()
}

pub(crate) async fn run(plan: &ClientPlan) -> Value {
    let sentinel = plan.builder().cache_ttl(TTL).build().unwrap();
    let permissions = sentinel.permissions();
    let owner = &Token::new(&plan.owner_token).unwrap();
    let grantee = |user: &usize| plan.users[*user].id.into();

    let before = request_number(plan).await;
    let mut wrong = 0;
    for step in &plan.mix {
        match step {
            Step::View {
                user,
                rows,
                expected,
            } => {
                let token = plan.users[*user].token();
                let view = |&row| permissions.can(&token, KIND, row, Action::View);

                let answers = try_join_all(rows.iter().map(view)).await.unwrap();
                let pairs = answers.iter().zip(expected);
                wrong += pairs.filter(|(got, expected)| got != expected).count();
            }
            Step::Share { user, row } => {
                let share = permissions.share(owner, KIND, *row, grantee(user), Action::View);
                share.await.unwrap();
            }
            Step::Unshare { user, row } => {
                let unshare = permissions.unshare(owner, KIND, *row, grantee(user));
                unshare.await.unwrap();
            }
            Step::Visibility { row, visibility } => {
                let update = permissions.update_visibility(owner, KIND, *row, *visibility);
                update.await.unwrap();
            }
        }
    }

    json!({ "requests": request_number(plan).await - before - 1, "wrong": wrong })
}
