//! The paths that a layer opens to anyone.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use sentinel_core::__private::LogLimit;

/// The path of a request, as a layer sees it.
#[derive(Clone, Copy)]
pub(super) enum SeenPath<'a> {
    /// It is the whole path, and the router goes by it.
    AsSent(&'a str),
    /// A nest, a scope, a resource or a rewrite came before the layer, so no path is public.
    ///
    /// A rule could mean the whole path or only its rest, and either guess can open too much. Under
    /// `/{tenant}`, the tree `/docs` would hold all of the tenant `docs`.
    Changed,
}

#[derive(Clone, Debug, Default)]
pub(super) struct PublicPaths {
    paths: Vec<String>,
    /// The roots of the trees, with no trailing slash.
    trees: Vec<String>,
    warnings: Arc<LogLimit<()>>,
}

impl PublicPaths {
    pub(super) fn add_path(&mut self, path: &str) {
        if is_absolute(path) {
            self.paths.push(path.into());
        }
    }

    pub(super) fn add_tree(&mut self, root: &str) {
        if is_absolute(root) {
            self.trees.push(root.trim_end_matches('/').into());
        }
    }

    pub(super) fn contains(&self, path: SeenPath<'_>) -> bool {
        let SeenPath::AsSent(path) = path else {
            self.warn_of_unused_rules();
            return false;
        };

        self.paths.iter().any(|public| public == path)
            || self.trees.iter().any(|root| is_in_tree(path, root))
    }

    /// It quotes a rule and not the path, which may hold a secret.
    fn warn_of_unused_rules(&self) {
        if let Some(rule) = self.paths.iter().chain(&self.trees).next()
            && self.warnings.admit(()).is_some()
        {
            tracing::warn!(
                rule,
                "no path is public behind a nest, a scope, a resource or a rewrite; move the layer \
                 out to the outermost router, or merge the public route in outside the layer"
            );
        }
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

fn is_in_tree(path: &str, root: &str) -> bool {
    match path.strip_prefix(root) {
        Some("") => true,
        Some(rest) => rest.strip_prefix('/').is_some_and(only_descends),
        None => false,
    }
}

/// Whether a relative path stays below its start, however a handler or a server behind us decodes
/// and normalises it.
fn only_descends(path: &str) -> bool {
    let mut segments = path.split_terminator('/');
    segments.all(is_plain_name)
}

fn is_plain_name(segment: &str) -> bool {
    let Ok(name) = percent_decode_str(segment).decode_utf8() else {
        return false;
    };

    // A second decoding could make anything of a `%`, and some parsers drop control characters.
    if name.contains(['/', '\\', '%']) || name.contains(char::is_control) {
        return false;
    }

    // Some servers cut a name at these marks. An empty name can make the rest an absolute path.
    let bare_name = name.split([';', '?', '#']).next().unwrap_or_default();
    !matches!(bare_name.trim(), "" | "." | "..")
}
