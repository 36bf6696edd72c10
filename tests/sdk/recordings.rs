//! The mock server against exchanges recorded from a real one.

use std::collections::HashMap;

use sentinel_auth::Timestamp;
use sentinel_mock::{MockBackend, MockServer};
use serde_json::{Value, json};

use crate::support::part;

const WORLD: &str = include_str!("../recordings/world.json");
const ROLES_WORLD: &str = include_str!("../recordings/roles-world.json");
/// What a recording keeps of a token that was minted.
const BOUND_CLAIMS: [&str; 8] = [
    "type", "sub", "idp_sub", "svc", "wid", "wslug", "wrole", "actions",
];

/// Blanks what a server is free to choose: its own ids, times, the order of sets, which ids a
/// limit keeps, and the wording of a 422. All other wording must match.
fn blank(value: &mut Value, limit: Option<u64>) {
    let Value::Object(fields) = value else {
        return value
            .as_array_mut()
            .into_iter()
            .flatten()
            .for_each(|item| blank(item, limit));
    };
    let is_record = ["visibility", "grantee_id", "action"]
        .iter()
        .any(|name| fields.contains_key(*name));
    let is_new_user = fields.get("email") == Some(&json!("newcomer@example.com"));
    for (name, field) in fields {
        match (name.as_str(), &mut *field) {
            ("id", _) if is_record || is_new_user => *field = json!("an id"),
            ("authz_token", Value::String(jwt)) => {
                let claims = part(jwt, 1);
                *field = Value::from_iter(BOUND_CLAIMS.map(|name| (name, claims[name].clone())));
            }
            ("detail", Value::Array(_)) => *field = json!("a list of problems"),
            ("resource_ids", Value::Array(ids)) if Some(ids.len() as u64) == limit => {
                ids.fill(json!("an id"));
            }
            ("resource_ids" | "shares" | "roles" | "actions", Value::Array(set)) => {
                set.iter_mut().for_each(|item| blank(item, limit));
                set.sort_by_key(Value::to_string);
            }
            (name, Value::String(time)) if name.ends_with("_at") => {
                time.parse::<Timestamp>().unwrap();
                *field = json!("a time");
            }
            _ => blank(field, limit),
        }
    }
}

/// Gives the number of exchanges, all of which matched.
async fn replay(world: &str, recording: &str) -> usize {
    let mock = MockBackend::from_world(world).unwrap();
    let server = MockServer::start(&mock).await.unwrap();
    let client = reqwest::Client::new();
    let mut record_ids = HashMap::<String, String>::new();
    for line in recording.lines() {
        let mut step: Value = serde_json::from_str(line).unwrap();
        let asked = step["request"].take();
        let text = |name: &str| asked[name].as_str();
        let path = text("path").unwrap().split('/');
        let path = Vec::from_iter(path.map(|part| record_ids.get(part).map_or(part, |id| id)));
        let url = format!("{}{}", server.url(), path.join("/"));
        let mut request = client.request(text("method").unwrap().parse().unwrap(), url);
        // A name that the world lacks stands for a wrong credential.
        if let Some(name) = text("service") {
            let key = match mock.service_names().iter().any(|known| known == name) {
                true => mock.for_service(name).unwrap().service_key().into(),
                false => name.to_owned(),
            };
            request = request.header("x-service-key", key);
        }
        if let Some(name) = text("token") {
            request =
                request.bearer_auth(mock.named_token(name).as_ref().map_or(name, |t| t.expose()));
        }
        if let Some(body) = asked.get("body") {
            let mut body = body.clone();
            if let Some(token) = body["idp_token"]
                .as_str()
                .and_then(|name| mock.named_token(name))
            {
                body["idp_token"] = json!(token.expose());
            }
            request = request.json(&body);
        }
        let response = request.send().await.unwrap();
        let status = response.status().as_u16();
        let mut reply: Value = response.json().await.unwrap_or_default();
        if let (Some(recorded), Some(live)) = (step["reply"]["id"].as_str(), reply["id"].as_str()) {
            let known = record_ids.entry(recorded.into()).or_insert(live.into());
            assert_eq!(known, live, "the record's id changed: {}", step["case"]);
        }
        let limit = asked["body"]["limit"].as_u64();
        blank(&mut reply, limit);
        blank(&mut step["reply"], limit);
        assert_eq!(
            (&json!(status), &reply),
            (&step["status"], &step["reply"]),
            "{}",
            step["case"]
        );
    }
    server.request_count()
}

#[tokio::test]
async fn the_walkthrough_replays() {
    assert_eq!(
        replay(WORLD, include_str!("../recordings/walkthrough.jsonl")).await,
        119
    );
}

#[tokio::test]
async fn the_random_operations_replay() {
    assert_eq!(
        replay(WORLD, include_str!("../recordings/random.jsonl")).await,
        500
    );
}

#[tokio::test]
async fn the_roles_and_sign_ins_replay() {
    let recording = include_str!("../recordings/roles.jsonl");
    assert_eq!(replay(ROLES_WORLD, recording).await, 65);
}
