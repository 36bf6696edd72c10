//! What actix's router knows of where a request is.

use std::any::type_name;

use actix_web::{
    HttpRequest, Scope,
    dev::{ServiceFactory, ServiceRequest},
    web,
};

use crate::web::location::{Location, Mount, depth};

/// `route` is from [`route_of`], and `Inner` the service that the layer wraps.
pub(super) fn of<'a, Inner>(request: &'a HttpRequest, route: Option<&'a str>) -> Location<'a> {
    let routing = request.match_info();
    let sent = routing.get_ref().uri().path();

    // A resource matches all of the path, and so does a scope at its root.
    if let Some(route) = route.filter(|_| !is_scope::<Inner, _>(web::scope)) {
        return Location {
            mount: Mount::Hidden(route),
            ..Location::below(sent, 0)
        };
    }

    // actix routes on a path in which it has decoded all but `%25`, `%2F` and `%2B`. That path has
    // the same slashes as the one that was sent.
    Location::below(
        sent,
        depth(sent).saturating_sub(depth(routing.unprocessed())),
    )
}

/// The pattern of the resource that the layer may be on.
pub(super) fn route_of(request: &HttpRequest) -> Option<String> {
    let is_all_matched = request.match_info().unprocessed().is_empty();
    is_all_matched.then(|| request.match_pattern())?
}

/// Whether a service is a scope's router, or middleware around one. Middleware that hides what it
/// wraps, as `from_fn` does, gives `false`. The scope's root is then judged by its whole path.
///
/// The request does not show this, and actix does not export that type, so it is inferred.
fn is_scope<Inner, Routes: ServiceFactory<ServiceRequest>>(_: fn(&str) -> Scope<Routes>) -> bool {
    type_name::<Inner>().contains(type_name::<Routes::Service>())
}
