//! A path and all below it, written as a route is.

use super::readings::{Readings, decode};

#[derive(Clone, Debug)]
pub(super) struct Tree(Vec<Segment>);

#[derive(Clone, Debug)]
enum Segment {
    Literal(String),
    /// Such as `{id}`, or `v{version}.json`. It matches anything that is not empty in between.
    Parameter {
        before: String,
        after: String,
    },
}

impl Tree {
    /// Ignoring a root that is written oddly would let users into the tree, so this makes the best
    /// of anything: a missing slash, a whole URL, a query, and the routes of axum and actix-web.
    pub(super) fn new(root: &str) -> Self {
        let root = root.trim();
        let path = match root.split_once("://") {
            Some((_, rest)) => rest.split_once('/').map_or("", |(_, path)| path),
            None => root,
        };

        let mut segments = Vec::new();
        for part in parts(path) {
            match part {
                "" | "." => {}
                ".." => drop(segments.pop()),
                _ => segments.push(Segment::new(part)),
            }

            // A wildcard takes any number of segments, so the tree is all that is below its first.
            if part.starts_with('*') || ["{*", ".*", ".+"].iter().any(|wild| part.contains(wild)) {
                break;
            }
        }
        Self(segments)
    }

    /// Whether a router would find the path in this tree.
    pub(super) fn holds(&self, path: &str) -> bool {
        let mut parts = path.split('/').skip(1);
        self.0
            .iter()
            .all(|segment| parts.next().is_some_and(|part| segment.matches(part)))
    }

    /// Whether any reading of a path might be in this tree.
    pub(super) fn may_hold(&self, readings: &Readings) -> bool {
        let mut parts = readings.segments.iter();

        self.0.iter().all(|segment| {
            if readings.has_cut_segments && segment.has_suffix() && readings.is_plain {
                return parts.next().is_some();
            }
            if readings.is_plain {
                return parts.next().is_some_and(|part| segment.may_match(part));
            }
            // A parameter could be any run of the segments, joined by escaped slashes.
            matches!(segment, Segment::Parameter { .. })
                || parts.any(|part| segment.may_match(part))
        })
    }
}

impl Segment {
    fn new(part: &str) -> Self {
        if part.starts_with([':', '*']) {
            return Self::new("{any}");
        }

        // Doubled braces are how axum writes a brace.
        let bare = part.replace("{{", "").replace("}}", "");
        match (
            bare.contains('{'),
            part.split_once('{'),
            part.rsplit_once('}'),
        ) {
            (true, Some((before, _)), Some((_, after))) => Self::Parameter {
                before: before.into(),
                after: after.trim_end_matches('*').into(),
            },
            _ => Self::Literal(part.replace("{{", "{").replace("}}", "}")),
        }
    }

    /// Such a suffix may have gone with what follows a `;`.
    fn has_suffix(&self) -> bool {
        matches!(self, Self::Parameter { after, .. } if !after.is_empty())
    }

    fn matches(&self, part: &str) -> bool {
        match self {
            // A request can spell a space or a letter beyond ASCII only with escapes.
            Self::Literal(text) if !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                decode(part) == *text
            }
            Self::Literal(text) => part == text,
            Self::Parameter { before, after } => {
                part.len() > before.len() + after.len()
                    && part.starts_with(before)
                    && part.ends_with(after)
            }
        }
    }

    /// `part` is in its barest form, as in [`Readings`].
    fn may_match(&self, part: &str) -> bool {
        let barest = |text: &str| Readings::of(text).segments.pop().unwrap_or_default();

        match self {
            Self::Literal(text) => part == barest(text),
            Self::Parameter { before, after } => {
                part.starts_with(&barest(before)) && part.ends_with(&barest(after))
            }
        }
    }
}

/// The segments up to any query. A slash or a `?` inside braces belongs to a pattern.
fn parts(path: &str) -> Vec<&str> {
    let mut parts = Vec::new();
    let mut start = 0;
    let mut depth = 0_usize;

    for (at, character) in path.char_indices() {
        match character {
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            '/' if depth == 0 => {
                parts.push(&path[start..at]);
                start = at + 1;
            }
            '?' | '#' if depth == 0 => {
                parts.push(&path[start..at]);
                return parts;
            }
            _ => {}
        }
    }
    parts.push(&path[start..]);
    parts
}
