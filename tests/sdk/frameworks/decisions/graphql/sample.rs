use async_graphql::{Context, Executor, Guard, Request, Response, Value};
use axum::{Extension, Json};
use sentinel_auth::{Action, Caller, Uuid};

pub(crate) struct May(pub(crate) Action, pub(crate) Uuid);

impl Guard for May {
    async fn check(&self, context: &Context<'_>) -> async_graphql::Result<()> {
        let allowed = context.data::<Caller>()?.require("document", self.1, self.0).await;
        allowed.map_err(|error| async_graphql::Error::new(error.public_detail()))
    }
}

pub(crate) async fn graphql<S: Executor>(caller: Caller, schema: Extension<S>, Json(request): Json<Request>) -> Json<Response> {
    let response = schema.execute(request.data(caller.clone())).await;
    if response.data == Value::Null {
        caller.skip_decision(); // It shows nothing, as when the query does not parse.
    }
    Json(response)
}
