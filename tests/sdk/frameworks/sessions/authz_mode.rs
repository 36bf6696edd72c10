use axum::{
    Router,
    http::header::{AUTHORIZATION, SET_COOKIE},
    response::{AppendHeaders, IntoResponse},
    routing::post,
};
use sentinel_auth::{Caller, Sentinel};

pub(crate) fn app(pages: Router<Sentinel>, sentinel: Sentinel) -> Router {
    let layer = sentinel.layer().cookie("__Host-idp");

    pages
        .route("/session", post(start_session))
        .layer(layer.authz_cookie("__Host-authz"))
        .with_state(sentinel)
}

// The page calls this with both tokens in their headers, and again whenever it renews one.
async fn start_session(caller: Caller) -> impl IntoResponse {
    caller.skip_decision(); // It gives the user only their own tokens.

    let verified = caller.forward_headers();
    let bearer = verified[AUTHORIZATION].to_str().unwrap_or_default();
    let idp = bearer.trim_start_matches("Bearer ");
    let authz = caller.token().expose();

    let attributes = "Path=/; Secure; HttpOnly; SameSite=Lax";
    AppendHeaders([
        (SET_COOKIE, format!("__Host-idp={idp}; {attributes}")),
        (SET_COOKIE, format!("__Host-authz={authz}; {attributes}")),
    ])
}
