//! Who may call each path.
//!
//! A router, a handler and a server behind us may each decode and normalise a path in a way of
//! their own. Invariant: a path is public only if no reading of it leaves the public tree or enters
//! a service tree, and it is open to users only if no reading enters a service tree.

use super::{readings::Readings, tree::Tree};

/// What a request must prove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Needs {
    Nothing,
    /// A user, or no credentials at all. No path needs this, but `Option<Caller>` does.
    #[cfg_attr(not(feature = "axum"), expect(dead_code))]
    UserIfAny,
    User,
    Service,
    /// The path is in a service tree by one reading and not by another, so no token is safe.
    AnotherPath,
}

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

    pub(super) fn needs(&self, path: &str) -> Needs {
        if self.public.iter().any(|public| public == path) {
            return Needs::Nothing;
        }

        if !self.service_trees.is_empty() {
            let readings = Readings::of(path);

            if readings.is_plain && self.service_trees.iter().any(|tree| tree.holds(path)) {
                return Needs::Service;
            }
            let may_hold = |tree: &Tree| tree.holds(path) || tree.may_hold(&readings);
            if self.service_trees.iter().any(may_hold) {
                return Needs::AnotherPath;
            }
        }

        let mut below_public = self
            .public_trees
            .iter()
            .filter_map(|root| below(root, path));
        if below_public.any(|rest| Readings::of(rest).is_plain) {
            return Needs::Nothing;
        }
        Needs::User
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
