//! `require_decision`, judged by a list of what allows, for random handlers behind random layers.

use actix_web::{App, HttpResponse, test, web};
use axum::{Router, http::StatusCode, response::Redirect, routing::get};
use fastrand::Rng;
use sentinel_auth::*;
use sentinel_mock::MockBackend;

use crate::support::*;

/// Something that a handler does.
#[derive(Clone, Copy, Debug)]
enum Deed {
    Can,
    CanManage,
    RequireManager,
    Explain,
    ReadAcl,
    HasRole,
    CheckAction,
    Share,
    SetVisibility,
    Accessible,
    Filter,
    Actions,
    Skip,
    Register,
    SearchMembers,
    OnTheBareTrait,
}

const DEEDS: [Deed; 16] = {
    use Deed::*;
    [
        Can,
        CanManage,
        RequireManager,
        Explain,
        ReadAcl,
        HasRole,
        CheckAction,
        Share,
        SetVisibility,
        Accessible,
        Filter,
        Actions,
        Skip,
        Register,
        SearchMembers,
        OnTheBareTrait,
    ]
};

#[derive(Clone, Debug)]
struct Handler {
    /// Each with whether the user may do it.
    deeds: Vec<(Deed, bool)>,
    /// A resource that is not the user's, and one that is.
    ids: [Uuid; 2],
    is_spawned: bool,
    status: u16,
}

impl Handler {
    fn decides(&self) -> bool {
        self.deeds.iter().any(|&(deed, may)| match deed {
            Deed::Accessible | Deed::Filter | Deed::Actions | Deed::Skip => true,
            Deed::Register | Deed::SearchMembers | Deed::OnTheBareTrait => false,
            _ => may,
        })
    }

    async fn respond(self, caller: Caller, sentinel: Sentinel) -> u16 {
        let status = self.status;

        match self.is_spawned {
            true => tokio::spawn(self.act(caller.fresh(), sentinel))
                .await
                .unwrap(),
            false => self.act(caller, sentinel).await,
        }
        status
    }

    /// It drops every answer, as a careless handler does.
    async fn act(self, caller: Caller, sentinel: Sentinel) {
        for (deed, may) in self.deeds {
            let (id, view) = (self.ids[usize::from(may)], Action::View);
            let either = |no, yes| if may { yes } else { no };

            match deed {
                Deed::Can => _ = caller.can("row", id, view).await,
                Deed::CanManage => _ = caller.can_manage("row", id).await,
                Deed::RequireManager => _ = caller.require_manager("row", id).await,
                Deed::Explain => _ = caller.explain("row", id, view).await,
                Deed::ReadAcl => _ = caller.resource_acl("row", id).await,
                Deed::HasRole => _ = caller.has_role(if may { Role::Viewer } else { Role::Owner }),
                Deed::CheckAction => _ = caller.check_action(either("import", "export")).await,
                Deed::Share => _ = caller.share("row", id, caller.user_id().into(), view).await,
                Deed::SetVisibility => {
                    _ = caller
                        .update_visibility("row", id, Visibility::Private)
                        .await
                }
                Deed::Accessible => _ = caller.accessible("row", view, None).await,
                Deed::Filter => _ = caller.filter("row", view, [id], |id| *id).await,
                Deed::Actions => _ = caller.actions().await,
                Deed::Skip => caller.skip_decision(),
                Deed::Register => {
                    _ = caller
                        .register("row", Uuid::new_v4(), Visibility::Private)
                        .await
                }
                Deed::SearchMembers => _ = caller.search_members(None, None).await,
                Deed::OnTheBareTrait => {
                    _ = sentinel
                        .permissions()
                        .can(caller.token(), "row", id, view)
                        .await
                }
            }
        }
    }
}

/// The status in axum and in actix-web.
async fn statuses(
    handler: &Handler,
    sentinel: &Sentinel,
    [outer, inner]: [SentinelLayer; 2],
    headers: Headers,
) -> [u16; 2] {
    let (handler, own) = (handler.clone(), sentinel.clone());
    let respond = move |caller| handler.clone().respond(caller, own.clone());

    let in_axum = respond.clone();
    let in_axum = async move |caller: Caller| StatusCode::from_u16(in_axum(caller).await).unwrap();
    let router = Router::new().route("/", get(in_axum));
    let router = router.layer(inner.clone()).layer(outer.clone());
    let router = router.with_state(sentinel.clone());

    let in_actix = move |caller: Caller| {
        let status = respond(caller);
        async { HttpResponse::new(status.await.try_into().unwrap()) }
    };
    let app = App::new()
        .app_data(sentinel.clone())
        .wrap(inner)
        .wrap(outer);
    let app = test::init_service(app.route("/", web::get().to(in_actix))).await;
    let request = test::TestRequest::get().insert_header(headers[0].clone());

    [
        send(&router, "GET", "/", headers).await.status().as_u16(),
        test::call_service(&app, request.to_request())
            .await
            .status()
            .as_u16(),
    ]
}

#[tokio::test]
async fn a_success_leaves_only_if_something_allowed_it() {
    let mock = MockBackend::new();
    let acme = mock.workspace("acme");
    let [other, user] = ["Other", "User"].map(|name| acme.member(name, Role::Editor));
    acme.role("Analysts", &["export"]).assign(&user);
    let ids = [&other, &user].map(|owner| owner.resource("row", Visibility::Private));
    let clients = [0; 2].map(|_| Sentinel::in_process(mock.clone()).build().unwrap());

    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let deeds = (0..rng.usize(..3)).map(|_| (rng.choice(DEEDS).unwrap(), rng.bool()));
        let handler = Handler {
            deeds: deeds.collect(),
            ids,
            is_spawned: rng.bool(),
            status: rng
                .choice([101, 200, 200, 204, 303, 399, 400, 503])
                .unwrap(),
        };

        let (mut is_required, mut is_guarded) = (false, false);
        let layers = [0; 2].map(|_| {
            let mut layer = clients[rng.usize(..2)].layer();
            let [is_public, requires, guards] = [8, 2, 6].map(|odds| rng.u8(..odds) == 0);

            is_required |= requires && !is_public;
            is_guarded |= guards && !is_public;
            if is_public {
                layer = layer.public("/");
            }
            if requires {
                layer = layer.require_decision();
            }
            match (guards, rng.bool()) {
                (true, true) => layer.require_role(Role::Viewer),
                (true, false) => layer.require_action("export"),
                (false, _) => layer,
            }
        });

        let is_held = is_required && !is_guarded && !handler.decides() && handler.status < 400;
        let expected = if is_held { 500 } else { handler.status };
        let statuses = statuses(&handler, &clients[0], layers, user.headers());
        assert_eq!(statuses.await, [expected; 2], "{seed}: {handler:?}");
    }
}

#[tokio::test]
async fn refusals_and_services_need_no_decision() {
    let mock = MockBackend::new()
        .for_service_in_realm("wiki", "suite")
        .unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let machine = mock.mint_machine_token().await.unwrap().token;
    let sentinel = Sentinel::in_process(mock).build().unwrap();

    let to_login = sentinel.layer().on_refusal(|_| Redirect::to("/login"));
    let app = Router::new()
        .route(
            "/admin",
            get("secret").layer(to_login.require_role(Role::Admin)),
        )
        .route("/grpc/denied", get([("grpc-status", "7")]))
        .route("/grpc/ok", get([("grpc-status", "0")]))
        .layer(sentinel.layer().require_decision())
        .route("/internal", get("done").layer(sentinel.service_layer()));

    for (path, headers, status) in [
        ("/admin", user.headers(), 303),
        ("/grpc/denied", user.headers(), 200),
        ("/grpc/ok", user.headers(), 500),
        ("/internal", bearer(&machine), 200),
    ] {
        assert_eq!(
            send(&app, "GET", path, headers).await.status(),
            status,
            "{path}"
        );
    }
}

#[tokio::test]
async fn the_error_names_the_method_and_the_route_and_the_body_does_not() {
    let mock = MockBackend::new();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let layer = Sentinel::in_process(mock)
        .build()
        .unwrap()
        .layer()
        .require_decision();
    let named = r#"GET "/api/notes/{id}" answered"#;

    let notes = Router::new().route("/notes/{id}", get("secret"));
    let router = Router::new().nest("/api", notes).layer(layer.clone());
    let response = send(&router, "GET", "/api/notes/7?q=x", user.headers()).await;
    assert!(
        response
            .extensions()
            .get::<Error>()
            .unwrap()
            .detail()
            .starts_with(named)
    );
    assert_eq!(
        text(response).await,
        r#"{"detail":"Authorization is unavailable"}"#
    );

    let notes = web::scope("/api").route("/notes/{id}", web::get().to(async || "secret"));
    let app = test::init_service(App::new().wrap(layer).service(notes)).await;
    let request = test::TestRequest::get().uri("/api/notes/7");
    let request = request.insert_header(user.headers().remove(0));
    let response = test::call_service(&app, request.to_request()).await;
    let extensions = response.response().extensions();
    assert!(
        extensions
            .get::<Error>()
            .unwrap()
            .detail()
            .starts_with(named)
    );
}
