//! What actix's router knows of where a request is.

use std::any::type_name;

use actix_web::{
    HttpRequest, Scope,
    dev::{ServiceFactory, ServiceRequest},
    web,
};

use crate::web::location::{Location, Mount, depth};

/// `route` is the request's `match_pattern`, and `Inner` the service that the layer wraps.
pub(super) fn of<'a, Inner>(request: &'a HttpRequest, route: Option<&'a str>) -> Location<'a> {
    let routing = request.match_info();
    let sent = routing.get_ref().uri().path();
    let rest = routing.unprocessed();

    // A resource matches all of the path, and so does a scope at its root.
    let may_be_on_resource =
        rest.is_empty() && route.is_some() && !is_scope::<Inner, _>(web::scope);
    let (mount, mount_depth) = match may_be_on_resource {
        true => (Mount::Hidden, 0),
        // actix routes on a path in which it has decoded all but `%25`, `%2F` and `%2B`. That path
        // has the same slashes as the one that was sent.
        false => (Mount::Known, depth(sent).saturating_sub(depth(rest))),
    };

    Location {
        mount,
        route,
        ..Location::below(sent, mount_depth)
    }
}

/// Whether a service is a scope's router, or middleware around one. Middleware that hides what it
/// wraps gives `false`, which is the stricter answer.
///
/// The request does not show this, and actix does not export that type, so it is inferred.
fn is_scope<Inner, Routes: ServiceFactory<ServiceRequest>>(_: fn(&str) -> Scope<Routes>) -> bool {
    type_name::<Inner>().contains(type_name::<Routes::Service>())
}
