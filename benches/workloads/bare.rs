//! Requests with reqwest alone, whose replies are read and not parsed. Nothing can be faster.

use sentinel_auth::{Token, Uuid, WorkspaceId};
use sentinel_benches::DOCUMENT;
use serde_json::{Value, json};

pub(crate) struct Bare {
    client: reqwest::Client,
    url: String,
    key: String,
}

impl Bare {
    pub(crate) fn new(url: &str, key: &str) -> Self {
        // As the SDK does, since the server closes a connection that is idle for 5 s.
        let client =
            reqwest::Client::builder().pool_idle_timeout(std::time::Duration::from_secs(4));

        Self {
            client: client.build().unwrap(),
            url: url.into(),
            key: key.into(),
        }
    }

    pub(crate) async fn accessible(&self, token: &Token, workspace: WorkspaceId) {
        let body = json!({
            "service_name": "docs", "resource_type": DOCUMENT, "action": "view",
            "workspace_id": workspace,
        });
        self.post("accessible", token, body).await;
    }

    pub(crate) async fn check(&self, token: &Token, id: Uuid) {
        let item = json!({
            "service_name": "docs", "resource_type": DOCUMENT, "action": "view", "resource_id": id,
        });
        self.post("check", token, json!({ "checks": [item] })).await;
    }

    async fn post(&self, route: &str, token: &Token, body: Value) {
        let request = self
            .client
            .post(format!("{}/permissions/{route}", self.url))
            .header("x-service-key", &self.key)
            .bearer_auth(token.expose())
            .json(&body);

        let reply = request.send().await.unwrap().error_for_status().unwrap();
        reply.bytes().await.unwrap();
    }
}
