use axum::{Router, http::header::SET_COOKIE, response::IntoResponse, routing::post};
use sentinel_auth::{Caller, Sentinel};

pub(crate) fn app(pages: Router<Sentinel>, sentinel: Sentinel) -> Router {
    pages
        .route("/session", post(start_session))
        .layer(sentinel.layer().cookie("__Host-token"))
        .with_state(sentinel)
}

// The page calls this with its token in `Authorization`, and again whenever it renews the token.
async fn start_session(caller: Caller) -> impl IntoResponse {
    caller.skip_decision(); // It gives the user only their own token.

    let token = caller.token().expose();
    let cookie = format!("__Host-token={token}; Path=/; Secure; HttpOnly; SameSite=Lax");
    [(SET_COOKIE, cookie)]
}
