//! Where a request is, as far as its router tells.

use axum::extract::{MatchedPath, NestedPath, OriginalUri};
use http::request::Parts;

pub(super) struct Location<'a> {
    /// The whole path, as it was sent.
    pub(super) sent: &'a str,
    /// What follows the nests or scopes around the layer. The rules are written for this.
    pub(super) below_mount: &'a str,
    /// How many segments those have.
    pub(super) mount_depth: usize,
    pub(super) mount: Mount<'a>,
    /// The pattern of the route that actix finds for the whole path.
    pub(super) route: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mount<'a> {
    Known,
    /// The layer is on an actix resource, and actix does not say where the scopes around that end.
    /// `below_mount` is the whole path, as if there were none.
    Hidden,
    /// The path was changed to this one, and the router may have gone by either.
    Rewritten(&'a str),
}

impl<'a> Location<'a> {
    /// Asks axum's router. Outside one, as in hyper, the request's own path is all there is.
    pub(super) fn in_tower(request: &'a Parts) -> Self {
        let extensions = &request.extensions;
        let seen = request.uri.path();
        let sent = extensions
            .get()
            .map_or(seen, |uri: &OriginalUri| uri.path());
        let nest = extensions.get().map_or("", NestedPath::as_str);
        let nest = nest.trim_end_matches('/');

        // The path that we see will not do: axum makes `/health` of `/api//health`.
        let location = Self::below(sent, depth(nest));
        if location.below_mount == seen {
            return location;
        }

        // axum cannot take a prefix such as `/v{n}` off. If a second router then went by the path
        // with that prefix on, its route is deeper than the path.
        let route = extensions.get().map(MatchedPath::as_str);
        let has_prefix_on = nest.contains('{')
            && sent.ends_with(seen)
            && depth(seen) + depth(nest) > depth(sent)
            && route.is_none_or(|route| depth(route) <= depth(sent));

        // After a rewrite, a route that is the path letter for letter shows which path counted. An
        // empty segment that axum dropped is no rewrite, and actix would not drop it.
        let is_seen = |route: &&str| route.strip_prefix(nest) == Some(seen) && !sent.contains("//");

        match route.filter(is_seen) {
            _ if has_prefix_on => location,
            Some(route) => Self::below(route, depth(nest)),
            None => Self {
                mount: Mount::Rewritten(seen),
                ..location
            },
        }
    }

    /// For a mount of so many segments.
    pub(super) fn below(sent: &'a str, mount_depth: usize) -> Self {
        let below_mount = match sent.match_indices('/').nth(mount_depth) {
            _ if mount_depth == 0 => sent,
            Some((start, _)) => &sent[start..],
            None => "/",
        };

        Self {
            sent,
            below_mount,
            mount_depth,
            mount: Mount::Known,
            route: None,
        }
    }
}

/// How many segments a path has.
pub(super) fn depth(path: &str) -> usize {
    path.bytes().filter(|&byte| byte == b'/').count()
}
