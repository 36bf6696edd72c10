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
}

#[derive(Clone, Copy)]
pub(super) enum Mount<'a> {
    Known,
    /// The layer may be on the actix resource with this pattern, and actix does not say where the
    /// scopes around that end. `below_mount` is the whole path, as if there were none.
    #[cfg_attr(not(feature = "actix-web"), expect(dead_code))]
    Hidden(&'a str),
    /// The request now has this path, and the router may go by either.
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

        // The path that we see will not do alone: axum makes `/health` of `/api//health`.
        let location = Self::below(sent, depth(nest));
        let below = location.below_mount;
        if below == seen {
            return location;
        }

        // Only the route that was chosen can show which of the two counted.
        let route = extensions.get().map(MatchedPath::as_str);
        if let Some(route) = route.and_then(|route| route.strip_prefix(nest)) {
            let begins_as = |path| first_segment(route) == first_segment(path);

            // axum cannot take a prefix such as `/v{n}` off. A second router would go by the path
            // with that on, and its route would be of another depth.
            let has_prefix_on =
                nest.contains('{') && sent.ends_with(seen) && seen.len() > below.len();
            let is_as_deep = depth(nest) + depth(route) == depth(sent) && !route.contains("{*");
            if has_prefix_on && (is_as_deep || (begins_as(below) && !begins_as(seen))) {
                return location;
            }

            // An empty segment that axum dropped is no rewrite, and actix would not drop it.
            let is_of_seen = route == seen || (begins_as(seen) && !begins_as(below));
            if is_of_seen && !sent.contains("//") {
                return Self {
                    below_mount: seen,
                    ..location
                };
            }
        }

        Self {
            mount: Mount::Rewritten(seen),
            ..location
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
        }
    }
}

/// How many segments a path has.
pub(super) fn depth(path: &str) -> usize {
    path.bytes().filter(|&byte| byte == b'/').count()
}

pub(super) fn first_segment(path: &str) -> &str {
    path.split('/').nth(1).unwrap_or_default()
}
