//! A plan, built with each real router.

use actix_web::{App, HttpResponse, Scope, middleware::DefaultHeaders, test, web};
use axum::{Extension, Router, handler::Handler, http::StatusCode, routing::any};
use sentinel_auth::{Caller, SentinelLayer};
use tower::Layer;

use super::plan::{Audience, Place, Plan};
use crate::support::{Headers, send};

#[derive(Debug)]
pub(super) struct Request {
    pub(super) method: &'static str,
    pub(super) path: String,
    pub(super) headers: Headers,
}

pub(super) async fn in_axum(plan: &Plan, layer: &SentinelLayer, requests: &[Request]) -> Vec<u16> {
    let handler = |audience| {
        async move |caller: Option<Extension<Caller>>| {
            caller.inspect(|caller| caller.skip_decision());
            StatusCode::from_u16(audience as u16).unwrap()
        }
    };
    let fallback = handler(plan.audience);

    let mut app = Router::new();
    for area in &plan.areas {
        for route in area.routes {
            let methods = any(handler(plan.audience_of(area)));
            app = match plan.place {
                Place::Handlers => app.route(route, methods.layer(layer.clone())),
                _ => app.route(route, methods),
            };
        }
    }

    app = match plan.place {
        Place::Outermost => app.fallback(fallback),
        Place::Router => app.fallback(fallback).layer(layer.clone()),
        Place::Merged => Router::new().merge(app.fallback(fallback).layer(layer.clone())),
        Place::Around => Router::new().fallback_service(layer.layer(app.fallback(fallback))),
        Place::Resources => app.route_layer(layer.clone()),
        Place::Handlers => app.fallback(fallback.layer(layer.clone())),
    };
    for nest in plan.nests.iter().rev() {
        app = match nest.is_service {
            true => Router::new().nest_service(nest.pattern, app),
            false => Router::new().nest(nest.pattern, app),
        };
    }
    if plan.place == Place::Outermost {
        app = app.layer(layer.clone());
    }

    let mut statuses = Vec::new();
    for request in requests {
        let response = send(&app, request.method, &request.path, request.headers.clone());
        statuses.push(response.await.status().as_u16());
    }
    statuses
}

pub(super) async fn in_actix(plan: &Plan, layer: &SentinelLayer, requests: &[Request]) -> Vec<u16> {
    macro_rules! statuses_of {
        ($app:expr) => {{
            let app = test::init_service($app).await;
            let mut statuses = Vec::new();
            for request in requests {
                let response = test::call_service(&app, for_actix(request).to_request());
                statuses.push(response.await.status().as_u16());
            }
            statuses
        }};
    }

    let app = App::new().configure(|config| add_scopes(config, plan, layer, 0));
    match plan.place {
        Place::Outermost => statuses_of!(app.wrap(layer.clone())),
        _ => statuses_of!(app),
    }
}

fn for_actix(request: &Request) -> test::TestRequest {
    let start = test::TestRequest::with_uri(&request.path).method(request.method.parse().unwrap());
    let headers = request.headers.iter().cloned();
    headers.fold(start, test::TestRequest::append_header)
}

fn add_scopes(config: &mut web::ServiceConfig, plan: &Plan, layer: &SentinelLayer, depth: usize) {
    let prefix = plan.nests.get(depth).map_or("", |nest| nest.bare_pattern());
    let scope = web::scope(prefix);

    if depth + 1 < plan.nests.len() {
        config.service(scope.configure(|config| add_scopes(config, plan, layer, depth + 1)));
        return;
    }

    let with_routes = |scope: Scope| scope.configure(|config| add_routes(config, plan, layer));
    let layer = layer.clone();
    match plan.place {
        Place::Router => config.service(with_routes(scope).wrap(layer)),
        Place::Merged => config.service(scope.service(with_routes(web::scope("")).wrap(layer))),
        Place::Around => config.service(with_routes(scope).wrap(DefaultHeaders::new()).wrap(layer)),
        Place::Outermost | Place::Resources | Place::Handlers => config.service(with_routes(scope)),
    };
}

fn add_routes(config: &mut web::ServiceConfig, plan: &Plan, layer: &SentinelLayer) {
    let handler = |audience: Audience| {
        let status = (audience as u16).try_into().unwrap();
        let route = web::to(move |caller: Option<web::ReqData<Caller>>| async move {
            caller.inspect(|caller| caller.skip_decision());
            HttpResponse::new(status)
        });

        match plan.place {
            Place::Handlers => route.wrap(layer.clone()),
            _ => route,
        }
    };

    for area in &plan.areas {
        for route in area.routes {
            // A scope's root is two routes in actix.
            let routes = match *route {
                "/" => vec!["/".to_owned(), String::new()],
                _ => vec![route.replace("{*rest}", "{rest:.+}")],
            };

            for route in routes {
                let resource = web::resource(route).route(handler(plan.audience_of(area)));
                match plan.place {
                    Place::Resources => config.service(resource.wrap(layer.clone())),
                    _ => config.service(resource),
                };
            }
        }
    }
    if plan.place != Place::Resources {
        config.default_service(handler(plan.audience));
    }
}
