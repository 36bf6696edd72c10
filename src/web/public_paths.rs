//! The paths that need no user.

#[derive(Clone, Debug, Default)]
pub(super) struct PublicPaths {
    exact: Vec<String>,
    /// Without a trailing slash.
    trees: Vec<String>,
}

impl PublicPaths {
    pub(super) fn add(&mut self, path: &str) {
        if is_absolute(path) {
            self.exact.push(path.into());
        }
    }

    pub(super) fn add_tree(&mut self, root: &str) {
        if is_absolute(root) {
            self.trees.push(root.trim_end_matches('/').into());
        }
    }

    pub(super) fn contains(&self, path: &str) -> bool {
        let is_exact = self.exact.iter().any(|public| public == path);
        is_exact || self.trees.iter().any(|root| is_in_tree(root, path))
    }
}

/// An empty setting must not open everything.
fn is_absolute(path: &str) -> bool {
    let is_absolute = path.starts_with('/');
    if !is_absolute {
        tracing::warn!(
            path,
            "a public path must start with a slash; this one opens nothing"
        );
    }
    is_absolute
}

fn is_in_tree(root: &str, path: &str) -> bool {
    let Some(rest) = path.strip_prefix(root) else {
        return false;
    };

    let starts_a_segment = rest.is_empty() || rest.starts_with('/');
    starts_a_segment && !may_leave_the_tree(rest)
}

/// Whether a server behind us, which decodes and normalises paths, might read it as another.
fn may_leave_the_tree(path: &str) -> bool {
    let path = path.to_ascii_lowercase().replace("%2e", ".");

    // `%25` is a `%`, which a second decoding could make anything of.
    let has_odd_separator = ["//", "\\", "%2f", "%5c", "%25"]
        .iter()
        .any(|odd| path.contains(odd));
    let has_dot_segment = path
        .split(['/', ';'])
        .any(|segment| segment == "." || segment == "..");

    has_odd_separator || has_dot_segment
}
