//! Who may call each path.
//!
//! A router, a handler and a server behind us may each decode and normalise a path in a way of
//! their own. Invariant: a path is public only if no reading of it leaves the public tree or enters
//! a service tree, and it is open to users only if no reading enters a service tree.

use super::{
    doubt::Doubt,
    location::{Location, Mount, depth},
    readings::Readings,
    tree::Tree,
};

/// What a request must prove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Needs {
    Nothing,
    /// A user, or no credentials at all. No path needs this, but `Option<Caller>` does.
    #[cfg_attr(not(feature = "axum"), expect(dead_code))]
    UserIfAny,
    User,
    Service,
    /// The path may be for users or for services, so no token is safe.
    AnotherPath,
}

/// What a path needs, and the doubt if that made it need more.
pub(super) type Ruling<'a> = (Needs, Option<Doubt<'a>>);

#[derive(Clone, Debug, Default)]
pub(super) struct Paths {
    /// These open, so they match letter for letter. A tree has no trailing slash.
    public: Vec<String>,
    public_trees: Vec<String>,
    /// These close, so they match as a route would.
    service_trees: Vec<Tree>,
}

impl Paths {
    pub(super) fn add_public(&mut self, path: &str) {
        if is_absolute(path) {
            self.public.push(path.into());
        }
    }

    pub(super) fn add_public_tree(&mut self, root: &str) {
        if is_absolute(root) {
            self.public_trees.push(root.trim_end_matches('/').into());
        }
    }

    pub(super) fn add_service_tree(&mut self, root: &str) {
        // An empty setting must not hand every path to the realm's services.
        if root.trim().is_empty() {
            return tracing::warn!("a service tree with no path closes nothing");
        }
        self.service_trees.push(Tree::new(root));
    }

    /// Whether it is worth asking actix for the route, which costs a second routing.
    #[cfg(feature = "actix-web")]
    pub(super) fn has_pattern(&self) -> bool {
        self.service_trees.iter().any(Tree::has_pattern)
    }

    pub(super) fn rule_on<'a>(&'a self, location: &Location<'a>) -> Ruling<'a> {
        let ruling = self.rule_on_path(location.below_mount, location);

        let (other_path, doubt) = match (location.mount, location.route) {
            (Mount::Rewritten(path), _) => (path, Doubt::Rewritten),
            // The route may begin with a scope such as `/{tenant}`, and a tenant that is called
            // `docs` must not pass for the tree `/docs`.
            (Mount::Hidden, Some(route)) if begins_with_parameter(route) => {
                (route, Doubt::Resource(route))
            }
            _ => return ruling,
        };

        match (ruling.0, self.rule_on_path(other_path, location).0) {
            (one, other) if one == other => ruling,
            (Needs::Nothing, needs) | (needs, Needs::Nothing) => (needs, Some(doubt)),
            _ => (Needs::AnotherPath, Some(doubt)),
        }
    }

    fn rule_on_path(&self, path: &str, location: &Location<'_>) -> Ruling<'_> {
        if self.public.iter().any(|public| public == path) {
            return (Needs::Nothing, None);
        }
        if let Some(ruling) = self.rule_on_services(path, location) {
            return ruling;
        }

        let mut below_public = self
            .public_trees
            .iter()
            .filter_map(|root| below(root, path));
        if below_public.any(|rest| Readings::of(rest).is_plain) {
            return (Needs::Nothing, None);
        }
        (Needs::User, self.public_rule_in_doubt(location))
    }

    /// `None` if the path is in no service tree, by any reading.
    fn rule_on_services(&self, path: &str, location: &Location<'_>) -> Option<Ruling<'_>> {
        let trees = || self.service_trees.iter();
        trees().next()?;

        let readings = Readings::of(path);
        let mount_depth = location.mount_depth;
        let is_its_route = |tree: &Tree| {
            let route = location.route.filter(|_| tree.has_pattern());
            route.is_some_and(|route| tree.is_root_of(route, mount_depth))
        };
        if readings.is_plain && trees().any(|tree| tree.holds(path) || is_its_route(tree)) {
            return Some((Needs::Service, None));
        }

        let doubt = match trees().find(|tree| tree.holds(path) || tree.may_hold(&readings, 1)) {
            Some(tree) if tree.has_pattern() => Doubt::Pattern(&tree.root),
            Some(tree) => Doubt::Spelling(&tree.root),
            None if location.mount == Mount::Hidden => {
                Doubt::Resource(self.tree_at(location.sent, depth(location.sent))?)
            }
            None if mount_depth > 0 => Doubt::Prefix(self.tree_at(location.sent, mount_depth)?),
            None => return None,
        };
        Some((Needs::AnotherPath, Some(doubt)))
    }

    /// A service tree that may begin at one of the path's first segments.
    fn tree_at(&self, path: &str, starts: usize) -> Option<&str> {
        let readings = Readings::of(path);
        let mut trees = self.service_trees.iter();

        Some(&trees.find(|tree| tree.may_hold(&readings, starts))?.root)
    }

    /// A rule that does not open the path, though its author may have meant it to.
    fn public_rule_in_doubt(&self, location: &Location<'_>) -> Option<Doubt<'_>> {
        let sent = location.sent;
        let mut paths = self.public.iter();
        let mut roots = self.public_trees.iter();

        if location.mount == Mount::Hidden {
            let path = paths.find(|path| *path == "/" || sent.ends_with(*path));
            let rule = path.or_else(|| roots.find(|root| sent.contains(*root)));
            return Some(Doubt::Resource(rule?));
        }

        let path = paths.find(|path| *path == sent);
        let rule =
            path.or_else(|| roots.find(|root| !root.is_empty() && below(root, sent).is_some()))?;
        (location.mount_depth > 0).then_some(Doubt::Prefix(rule))
    }
}

fn begins_with_parameter(route: &str) -> bool {
    route
        .split('/')
        .nth(1)
        .is_some_and(|first| first.contains('{'))
}

/// An empty setting must not open everything.
fn is_absolute(path: &str) -> bool {
    let is_absolute = path.starts_with('/');
    if !is_absolute {
        tracing::warn!(
            path,
            "a path must start with a slash; this one opens nothing"
        );
    }
    is_absolute
}

/// What follows `root` in `path`, if it starts there by whole segments.
fn below<'a>(root: &str, path: &'a str) -> Option<&'a str> {
    let rest = path.strip_prefix(root)?;
    (rest.is_empty() || rest.starts_with('/')).then_some(rest)
}
