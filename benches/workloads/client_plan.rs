//! The free mock server and its work, as `benches/comparison/client_plan.py` wrote them down.

use std::time::Duration;

use sentinel_auth::{Sentinel, SentinelBuilder, Token, UserId, Uuid, Visibility};
use serde::Deserialize;

pub(crate) const TTL: Duration = Duration::from_secs(600);

#[derive(Deserialize)]
pub(crate) struct ClientPlan {
    pub(crate) url: String,
    pub(crate) key: String,
    /// Open to all the users.
    pub(crate) document: Uuid,
    pub(crate) owner_token: String,
    pub(crate) users: Vec<User>,
    pub(crate) mix: Vec<Step>,
}

#[derive(Deserialize)]
pub(crate) struct User {
    pub(crate) id: UserId,
    pub(crate) jwt: String,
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

impl ClientPlan {
    pub(crate) fn builder(&self) -> SentinelBuilder {
        Sentinel::builder(&self.url, "docs", &self.key)
    }
}

impl User {
    pub(crate) fn token(&self) -> Token {
        Token::new(&self.jwt).unwrap()
    }
}
