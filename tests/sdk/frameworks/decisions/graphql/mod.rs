//! The manual's GraphQL route, which answers a denial with 200.

#[rustfmt::skip]
mod sample;

use async_graphql::{EmptyMutation, EmptySubscription, Object, Schema};
use axum::{Extension, Router, body::Body, http::Request, routing::post};
use sentinel_auth::{Action, Role, Uuid, Visibility};
use serde_json::json;
use tower::ServiceExt;

use super::setup;
use crate::support::text;
use sample::{May, graphql};

struct Query(Uuid);

#[Object]
impl Query {
    #[graphql(guard = "May(Action::View, self.0)")]
    async fn text(&self) -> Option<&str> {
        Some("the text")
    }

    async fn unguarded(&self) -> &str {
        "the text"
    }
}

#[test]
fn the_sample_is_that_of_the_manual() {
    let manual = include_str!("../../../../../docs/protecting.md");
    assert!(manual.contains(&include_str!("sample.rs").replace("pub(crate) ", "")));
}

#[tokio::test]
async fn denials_and_bad_queries_leave_and_an_unguarded_field_does_not() {
    let (mock, author, app) = setup();
    let stranger = mock.workspace("other").member("Stranger", Role::Owner);
    let id = author.resource("document", Visibility::Private);

    let handler = graphql::<Schema<Query, EmptyMutation, EmptySubscription>>;
    let schema = Schema::new(Query(id), EmptyMutation, EmptySubscription);
    let router = Router::new()
        .route("/", post(handler))
        .layer(app.sentinel.layer())
        .layer(Extension(schema))
        .with_state(app.sentinel);

    for (user, query, status, shown) in [
        (&author, "{ text }", 200, "the text"),
        (&stranger, "{ text }", 200, "You may not view"),
        (&stranger, "{ text __typename }", 200, "You may not view"),
        (&stranger, "{ txet }", 200, "Unknown field"),
        (&stranger, "{ unguarded }", 500, "unavailable"),
    ] {
        let request = Request::post("/")
            .header("authorization", &user.headers()[0].1)
            .header("content-type", "application/json")
            .body(Body::from(json!({ "query": query }).to_string()));
        let response = router.clone().oneshot(request.unwrap()).await.unwrap();

        assert_eq!(response.status(), status, "{query}");
        assert!(text(response).await.contains(shown), "{query}");
    }
}
