//! Who may call each path.
//!
//! A router, a handler and a server behind us may each decode and normalise a path in a way of
//! their own. Invariant: a path is public only if no reading of it leaves the public tree or enters
//! a service tree, and it is open to users only if no reading enters a service tree. For a service
//! tree, the path with any part of the mount's prefix on is a reading too.

use super::{
    doubt::Doubt,
    location::{Location, Mount, depth, first_segment},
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

        let tree = Tree::new(root);
        if tree.has_pattern() {
            tracing::warn!(
                root,
                "a service tree with a pattern admits nobody; write a plain {{id}}"
            );
        }
        self.service_trees.push(tree);
    }

    pub(super) fn rule_on(&self, location: &Location<'_>) -> Ruling<'_> {
        let (needs, doubt) = self.rule_on_path(location.below_mount, location);

        let (other, other_doubt) = match location.mount {
            Mount::Rewritten(path) if location.sent.contains("//") => {
                (self.rule_on_path(path, location).0, Doubt::Spelling)
            }
            Mount::Rewritten(path) => (self.rule_on_path(path, location).0, Doubt::Rewritten),
            // The route may begin with a scope such as `/{tenant}`, and a tenant that is called
            // `docs` must not pass for the tree `/docs`.
            Mount::Hidden(route) if first_segment(route).contains('{') => {
                let parameter = first_segment(route).split(':').next().unwrap_or_default();
                let rest = Location::below(location.sent, 1).below_mount;

                let path = format!("/{parameter}{rest}");
                (self.rule_on_path(&path, location).0, Doubt::Resource(None))
            }
            _ => return (needs, doubt),
        };

        match (needs, other) {
            _ if needs == other => (needs, doubt),
            (Needs::Nothing, more) | (more, Needs::Nothing) => (more, Some(other_doubt)),
            _ => (Needs::AnotherPath, Some(other_doubt)),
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
        if readings.is_plain && trees().any(|tree| tree.holds(path)) {
            return Some((Needs::Service, None));
        }

        let Location {
            sent, mount_depth, ..
        } = *location;
        let in_doubt = trees().find(|tree| tree.holds(path) || tree.may_hold(&readings, 1));
        let doubt = match (in_doubt, location.mount) {
            (Some(tree), _) if tree.has_pattern() => Doubt::Pattern(&tree.root),
            (Some(_), _) => Doubt::Spelling,
            (None, Mount::Hidden(_)) => Doubt::Resource(Some(self.tree_at(sent, depth(sent))?)),
            (None, _) if mount_depth > 0 => Doubt::Prefix(self.tree_at(sent, mount_depth)?),
            (None, _) => return None,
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

        if let Mount::Hidden(_) = location.mount {
            let path = paths.find(|path| *path == "/" || sent.ends_with(*path));
            let rule = path.or_else(|| roots.find(|root| sent.contains(*root)));
            return Some(Doubt::Resource(Some(rule?)));
        }

        let path = paths.find(|path| *path == sent);
        let rule =
            path.or_else(|| roots.find(|root| !root.is_empty() && below(root, sent).is_some()))?;
        (location.mount_depth > 0).then_some(Doubt::Prefix(rule))
    }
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
