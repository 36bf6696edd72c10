//! Random handlers behind random layers, judged by a list of what decides.

use std::{future::ready, time::Duration};

use actix_web::{App, HttpResponse, test, web};
use axum::{Router, http::StatusCode, routing::get};
use fastrand::Rng;
use futures_util::FutureExt;
use sentinel_auth::*;
use sentinel_mock::{Fault, MockBackend, Operation};
use sentinel_testkit::Row;

use crate::support::*;

/// When something that a handler does is a decision.
#[derive(Clone, Copy, Debug)]
enum Counts {
    Always,
    /// When the server answers, whether or not the user may.
    IfAnswered,
    IfAllowed,
    Never,
}

const DEEDS: &[(&str, Counts)] = &[
    ("skip_decision", Counts::Always),
    ("forward_headers", Counts::Always),
    ("realm_headers", Counts::Always),
    ("require", Counts::IfAnswered),
    ("require_role", Counts::IfAnswered),
    ("require_action", Counts::IfAnswered),
    ("require_manager", Counts::IfAnswered),
    ("resource_acl", Counts::IfAnswered),
    ("who_can", Counts::IfAnswered),
    ("share", Counts::IfAnswered),
    ("unshare", Counts::IfAnswered),
    ("update_visibility", Counts::IfAnswered),
    ("deregister", Counts::IfAnswered),
    ("accessible", Counts::IfAnswered),
    ("filter", Counts::IfAnswered),
    ("page", Counts::IfAnswered),
    ("require_manager_of", Counts::IfAnswered),
    ("bare check", Counts::IfAnswered),
    ("bare accessible", Counts::IfAnswered),
    ("bare share", Counts::IfAnswered),
    ("bare unshare", Counts::IfAnswered),
    ("bare update_visibility", Counts::IfAnswered),
    ("can", Counts::IfAllowed),
    ("can_manage", Counts::IfAllowed),
    ("check_action", Counts::IfAllowed),
    ("explain", Counts::IfAllowed),
    ("bare can", Counts::IfAllowed),
    ("bare fresh can", Counts::IfAllowed),
    ("bare check_action", Counts::IfAllowed),
    ("has_role", Counts::Never),
    ("actions", Counts::Never),
    ("register", Counts::Never),
    ("search_members", Counts::Never),
    ("until_denied", Counts::Never),
    ("bare get_user_actions", Counts::Never),
    ("bare list_groups", Counts::Never),
    ("bare can with another token", Counts::Never),
];

/// All that a check or a guarded write sends first.
const ASKING: [Operation; 7] = [
    Operation::Check,
    Operation::Accessible,
    Operation::CheckAction,
    Operation::GetResourceAcl,
    Operation::Share,
    Operation::Unshare,
    Operation::UpdateVisibility,
];

#[derive(Clone, Debug)]
struct Handler {
    /// Each with whether the user may do it.
    deeds: Vec<((&'static str, Counts), bool)>,
    /// Someone else's resources: one that the user may not view, and one that they may edit.
    hidden: Uuid,
    editable: Uuid,
    own: Uuid,
    is_outage: bool,
    is_spawned: bool,
    status: u16,
}

impl Handler {
    fn decides(&self) -> bool {
        self.deeds.iter().any(|&((_, counts), may)| match counts {
            Counts::Always => true,
            Counts::IfAnswered => !self.is_outage,
            Counts::IfAllowed => !self.is_outage && may,
            Counts::Never => false,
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
    #[rustfmt::skip]
    async fn act(self, caller: Caller, sentinel: Sentinel) {
        let bare = sentinel.permissions();
        let token = caller.token();
        let workspace = caller.workspace_id();
        let user = Grantee::User(caller.user_id());
        let (view, private) = (Action::View, Visibility::Private);

        for ((deed, _), may) in self.deeds {
            let viewed = if may { self.own } else { self.hidden };
            let managed = if may { self.own } else { self.editable };
            let action = if may { "export" } else { "import" };
            let role = if may { Role::Viewer } else { Role::Owner };
            let gone = if may { Uuid::nil() } else { self.editable };
            let no_rows = |_| ready(Result::<Vec<Row>>::Ok(vec![]));

            match deed {
                "skip_decision" => caller.skip_decision(),
                "forward_headers" => _ = caller.forward_headers(),
                "realm_headers" => _ = caller.realm_headers(),
                "require" => _ = caller.require("row", viewed, view).await,
                "require_role" => _ = caller.require_role(role).await,
                "require_action" => _ = caller.require_action(action).await,
                "require_manager" => _ = caller.require_manager("row", managed).await,
                "resource_acl" => _ = caller.resource_acl("row", viewed).await,
                "who_can" => _ = caller.who_can("row", viewed).await,
                "share" => _ = caller.share("row", managed, user, view).await,
                "unshare" => _ = caller.unshare("row", managed, user).await,
                "update_visibility" => _ = caller.update_visibility("row", managed, private).await,
                "deregister" => _ = caller.deregister("row", gone).await,
                "accessible" => _ = caller.accessible("row", view, None).await,
                "filter" => _ = caller.filter("row", view, [viewed], |id| *id).await,
                "page" => _ = caller.page("row", view, PageRequest::new(5), no_rows).await,
                "require_manager_of" => {
                    if let Ok(acl) = bare.get_resource_acl("row", managed).await {
                        _ = caller.identity().require_manager_of(&acl);
                    }
                }
                "bare check" => _ = bare.check(token, &[PermissionCheck::new("row", viewed, view)]).await,
                "bare accessible" => _ = bare.accessible(token, "row", view, workspace, None).await,
                "bare share" => _ = bare.share(token, "row", managed, user, view).await,
                "bare unshare" => _ = bare.unshare(token, "row", managed, user).await,
                "bare update_visibility" => _ = bare.update_visibility(token, "row", managed, private).await,
                "can" => _ = caller.can("row", viewed, view).await,
                "can_manage" => _ = caller.can_manage("row", managed).await,
                "check_action" => _ = caller.check_action(action).await,
                "explain" => _ = caller.explain("row", viewed, view).await,
                "bare can" => _ = bare.can(token, "row", viewed, view).await,
                "bare fresh can" => _ = sentinel.fresh().can(token, "row", viewed, view).await,
                "bare check_action" => _ = bare.check_action(token, action, workspace).await,
                "has_role" => _ = caller.has_role(role),
                "actions" => _ = caller.actions().await,
                "register" => _ = caller.register("row", viewed, private).await,
                "search_members" => _ = caller.search_members(None, None).await,
                "until_denied" => _ = caller.until_denied("row", viewed, view, Duration::MAX).now_or_never(),
                "bare get_user_actions" => _ = bare.get_user_actions(token, workspace).await,
                "bare list_groups" => _ = bare.list_groups(token, workspace).await,
                "bare can with another token" => {
                    let other = Token::new(token.expose()).unwrap();
                    _ = bare.can(&other, "row", viewed, view).await;
                }
                other => panic!("no deed is called {other}"),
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
async fn a_success_leaves_only_after_a_decision() {
    for seed in 0..2000 {
        let mut rng = Rng::with_seed(seed);
        let mock = MockBackend::new();
        let acme = mock.workspace("acme");
        let [other, user] = ["Other", "User"].map(|name| acme.member(name, Role::Editor));
        acme.role("Analysts", &["export"]).assign(&user);
        let clients = [0; 2].map(|_| Sentinel::in_process(mock.clone()).build().unwrap());

        let deeds = (0..rng.usize(..3)).map(|_| (*rng.choice(DEEDS).unwrap(), rng.bool()));
        let handler = Handler {
            deeds: deeds.collect(),
            hidden: other.resource("row", Visibility::Private),
            editable: other.resource("row", Visibility::Workspace),
            own: user.resource("row", Visibility::Private),
            is_outage: rng.u8(..3) == 0,
            is_spawned: rng.bool(),
            status: rng
                .choice([101, 200, 200, 204, 303, 399, 400, 503])
                .unwrap(),
        };
        if handler.is_outage {
            // The second is a `Forbidden` that is the deployment's fault.
            let error = rng.choice([Error::timeout(""), Error::service_forbidden("")]);
            for operation in ASKING {
                mock.on_every(operation, Fault::Fail(error.clone().unwrap()));
            }
        }

        let (mut is_closed, mut is_guarded) = (false, false);
        let layers = [0; 2].map(|_| {
            let mut layer = clients[rng.usize(..2)].layer();
            let is_public = rng.u8(..5) == 0;
            let guards = rng.u8(..10) == 0 && !handler.is_outage;

            is_closed |= !is_public;
            is_guarded |= guards && !is_public;
            if is_public {
                layer = layer.public("/");
            }
            match (guards, rng.bool()) {
                (true, true) => layer.require_role(Role::Viewer),
                (true, false) => layer.require_action("export"),
                (false, _) => layer,
            }
        });

        let is_held = is_closed && !is_guarded && !handler.decides() && handler.status < 400;
        let expected = if is_held { 500 } else { handler.status };
        let statuses = statuses(&handler, &clients[0], layers, user.headers());
        assert_eq!(statuses.await, [expected; 2], "{seed}: {handler:?}");
    }
}
