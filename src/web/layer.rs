//! A tower layer that lets only verified callers through.

use std::sync::Arc;

use axum_core::response::IntoResponse;
use sentinel_core::{Error, Role};

use super::{
    cookies::Cookies,
    public::PublicPaths,
    rules::{Needs, OnRefusal, Rules},
};
use crate::sentinel::Sentinel;

/// Closes a service to all but verified users. It works for axum, tonic and hyper alike, and
/// needs the feature `tower`. With the feature `actix-web` it also goes into actix's `wrap`.
///
/// It verifies each request once, and puts the [`Caller`] in the request's
/// extensions. It answers a refusal itself: with JSON, or with a gRPC status for a gRPC request.
///
/// **No HTTP method is exempt.** A browser sends no credentials with a CORS preflight, so put the
/// CORS layer outside this one.
///
/// ```
/// use axum::{Router, routing::get};
/// use sentinel_auth::{Caller, Role, Sentinel};
///
/// async fn me(caller: Caller) -> String {
///     caller.skip_decision();
///     caller.user_id().to_string()
/// }
///
/// # let sentinel = Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
/// let admin = Router::new()
///     .route("/settings", get("The settings of the caller's own workspace"))
///     .route_layer(sentinel.layer().require_role(Role::Admin));
///
/// let app: Router = Router::new()
///     .route("/me", get(me))
///     .nest("/admin", admin)
///     .layer(sentinel.layer())
///     .merge(Router::new().route("/health", get("For anyone")))
///     .with_state(sentinel);
/// # Ok::<(), sentinel_auth::Error>(())
/// ```
///
/// # A forgotten check
///
/// A response below 400 reaches a user only after a decision. Otherwise the layer answers 500, and
/// logs the route and the cure. If a check found the token revoked, it answers 401. Public paths and
/// services need no decision. These make one:
///
/// - a `require…` of a layer or a [`Caller`], when it allows or gives [`Error::Forbidden`];
/// - another check that says yes, except `has_role`;
/// - a list of resources, such as `page` or `filter`;
/// - a write that checks its user, which is any but `register`;
/// - the same calls through [`Sentinel::permissions`], with the request's token;
/// - `forward_headers`, `realm_headers` and [`Caller::skip_decision`].
///
/// **It is a net and no guard.** The handler has run by then, so what it wrote stays written. Nor
/// can it tell whether the check was about the right resource.
///
/// [`Caller`]: crate::Caller
/// [`Caller::skip_decision`]: crate::Caller::skip_decision
#[derive(Clone, Debug)]
#[must_use]
pub struct SentinelLayer {
    pub(super) rules: Arc<Rules>,
}

impl Sentinel {
    /// A layer behind which every path needs a verified user, and every response a decision.
    pub fn layer(&self) -> SentinelLayer {
        self.layer_for(Needs::User)
    }

    /// A layer that takes machine tokens of our own realm, and no user's. It puts the
    /// [`ServiceCaller`](crate::ServiceCaller) in the request's extensions.
    ///
    /// Give the services a router or an actix scope of their own, outside the layer for users. In
    /// tonic, put it around their service with `named_layer`. It reads no cookie.
    ///
    /// ```
    /// use axum::{Router, routing::post};
    /// use sentinel_auth::{Sentinel, ServiceCaller};
    ///
    /// async fn reindex(service: ServiceCaller) -> String {
    ///     format!("Reindexing for {}", service.name())
    /// }
    ///
    /// # let sentinel = Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
    /// let for_services: Router = Router::new()
    ///     .route("/internal/reindex", post(reindex))
    ///     .route_layer(sentinel.service_layer())
    ///     .with_state(sentinel);
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    pub fn service_layer(&self) -> SentinelLayer {
        self.layer_for(Needs::Service)
    }

    fn layer_for(&self, needs: Needs) -> SentinelLayer {
        let rules = Rules {
            sentinel: self.clone(),
            needs,
            public: PublicPaths::default(),
            cookies: Cookies::default(),
            role: None,
            actions: Vec::new(),
            on_refusal: None,
        };
        SentinelLayer {
            rules: rules.into(),
        }
    }
}

impl SentinelLayer {
    /// Opens this whole path, letter for letter, with any query. `/health` does not open
    /// `/health/`.
    ///
    /// **It holds only where the layer sees the path as it was sent**, as on the outermost router or
    /// the actix `App`. Behind a nest, a scope, a resource or a rewrite it opens nothing, and the log
    /// says so. There, merge the public route in outside the layer.
    ///
    /// ```
    /// use axum::{Router, routing::get};
    ///
    /// # let sentinel = sentinel_auth::Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
    /// let app: Router = Router::new()
    ///     .nest("/api", Router::new().route("/health", get("ok")))
    ///     .layer(sentinel.layer().public("/api/health"));
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    pub fn public(self, path: &str) -> Self {
        self.with(|rules| rules.public.add_path(path))
    }

    /// Like [`public`](Self::public), for this path and all below it, by whole segments. `/docs`
    /// does not open `/docsify`.
    ///
    /// A path that could be read as leaving the tree, such as `/docs/../admin`, stays closed.
    pub fn public_tree(self, root: &str) -> Self {
        self.with(|rules| rules.public.add_tree(root))
    }

    /// Requires this role or a higher one of every user, as [`Caller::require_role`] does. **A role
    /// holds in one workspace**, so it cannot guard what belongs to the whole service.
    ///
    /// Put such a layer on a group of routes. Behind another layer of the same [`Sentinel`], it
    /// verifies nothing twice. It counts as the decision, so `Role::Viewer` opens the routes to every
    /// member. It does not apply to its own public paths. A service has no role, so
    /// a [`service_layer`](Sentinel::service_layer) with one answers every service with 500.
    ///
    /// [`Caller::require_role`]: crate::Caller::require_role
    pub fn require_role(self, role: Role) -> Self {
        self.with(|rules| rules.role = rules.role.max(Some(role)))
    }

    /// Requires this action of every user, as [`Caller::require_action`] does, and of every
    /// service. Call it again to require several. Like a role, an action holds in one workspace.
    ///
    /// ```
    /// # let sentinel = sentinel_auth::Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
    /// let analysts = sentinel.layer().require_action("reports:export");
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    ///
    /// [`Caller::require_action`]: crate::Caller::require_action
    pub fn require_action(self, action: impl Into<String>) -> Self {
        self.with(|rules| rules.actions.push(action.into()))
    }

    /// Takes the user's token from this cookie when a request has no `Authorization: Bearer`.
    ///
    /// A browser sends its cookies for other sites too. So on a request from another origin, the
    /// cookie counts only for a GET, HEAD or OPTIONS that opens no WebSocket. **Those methods must
    /// change nothing.**
    ///
    /// A response that a cookie unlocked gets `Cache-Control: private`, unless it has that header.
    ///
    /// ```
    /// # let sentinel = sentinel_auth::Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
    /// let layer = sentinel.layer().cookie("__Host-token").trusted_origin("https://app.example.com");
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    pub fn cookie(self, name: impl Into<String>) -> Self {
        self.with(|rules| rules.cookies.bearer = Some(name.into()))
    }

    /// Like [`cookie`](Self::cookie), for the authz token of a request with no `X-Authz-Token`. It
    /// never overrules `X-Workspace-Id`.
    pub fn authz_cookie(self, name: impl Into<String>) -> Self {
        self.with(|rules| rules.cookies.authz = Some(name.into()))
    }

    /// Lets this layer's cookies count on every request from this origin, such as
    /// `https://app.example.com`. Call it again for each origin, since there are no wildcards.
    pub fn trusted_origin(self, origin: impl AsRef<str>) -> Self {
        self.with(|rules| rules.cookies.trusted_origins.add(origin.as_ref()))
    }

    /// Answers a refusal with your own response, here and in the layers inside this one. A gRPC
    /// request still gets a gRPC status. `WWW-Authenticate` and `Retry-After` are added where they are
    /// due, unless you have set them.
    ///
    /// Show a caller only the error's [`public_detail`](Error::public_detail). What that leaves
    /// out is logged.
    ///
    /// ```
    /// # let sentinel = sentinel_auth::Sentinel::in_process(sentinel_mock::MockBackend::new()).build()?;
    /// use axum::http::StatusCode;
    ///
    /// let layer = sentinel.layer().on_refusal(|error| {
    ///     let status = StatusCode::from_u16(error.response_status()).unwrap();
    ///     (status, format!("error: {}", error.code()))
    /// });
    /// # Ok::<(), sentinel_auth::Error>(())
    /// ```
    pub fn on_refusal<R: IntoResponse>(
        self,
        respond: impl Fn(Error) -> R + Send + Sync + 'static,
    ) -> Self {
        let respond = OnRefusal(Arc::new(move |error| respond(error).into_response()));
        self.with(|rules| rules.on_refusal = Some(respond))
    }

    fn with(mut self, change: impl FnOnce(&mut Rules)) -> Self {
        change(Arc::make_mut(&mut self.rules));
        self
    }
}
