//! A path and all below it, written as a route is.

use super::readings::{Readings, decode};

/// A tree is tried at no more starts than this one by one, so that a long path costs linear time.
const MAX_STARTS: usize = 32;

#[derive(Clone, Debug)]
pub(super) struct Tree {
    pub(super) root: String,
    segments: Vec<Segment>,
}

/// Text with a gap in it, such as `v{version}.json`.
#[derive(Clone, Debug)]
struct Segment {
    before: String,
    gap: Gap,
    after: String,
    /// `before` and `after` in their barest form, as in [`Readings`].
    barest: [String; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Gap {
    None,
    /// Anything that is not empty.
    Parameter,
    /// Anything at all, as `{rest:.*}` at the end.
    Tail,
    /// Such as a regular expression, which may span segments. Only the router knows what it matches.
    Pattern,
}

impl Tree {
    /// Ignoring a root that is written oddly would let users into the tree, so this makes the best
    /// of anything: a missing slash, a whole URL, a query, and the routes of axum and actix-web.
    pub(super) fn new(root: &str) -> Self {
        let root = root.trim();
        let path = match root.split_once("://") {
            Some((scheme, rest)) if !scheme.contains(['/', '{']) => {
                rest.split_once('/').map_or("", |(_, path)| path)
            }
            _ => root,
        };

        let mut kept = Vec::new();
        for part in parts(path) {
            match part {
                "" | "." => {}
                ".." => drop(kept.pop()),
                _ => kept.push(part),
            }

            // A wildcard takes any number of segments, so the tree is all that is below its first.
            if part.starts_with('*') || part.contains("{*") {
                break;
            }
        }

        let to_segment =
            |(index, part): (usize, &&str)| Segment::new(part, index + 1 == kept.len());
        Self {
            root: root.into(),
            segments: kept.iter().enumerate().map(to_segment).collect(),
        }
    }

    pub(super) fn has_pattern(&self) -> bool {
        let mut segments = self.segments.iter();
        segments.any(|segment| segment.gap == Gap::Pattern)
    }

    /// Whether a router is sure to find the path in this tree.
    pub(super) fn holds(&self, path: &str) -> bool {
        let mut parts = path.split('/').skip(1);
        let mut segments = self.segments.iter();
        segments.all(|segment| parts.next().is_some_and(|part| segment.matches(part)))
    }

    /// Whether any reading of a path might have this tree begin at one of its first segments.
    pub(super) fn may_hold(&self, readings: &Readings<'_>, starts: usize) -> bool {
        if !readings.is_plain || starts > MAX_STARTS {
            return self.may_begin(readings, 0, false);
        }
        (0..starts).any(|start| self.may_begin(readings, start, true))
    }

    /// While the two are aligned, each of our segments stands for the next of the path.
    fn may_begin(&self, readings: &Readings<'_>, start: usize, mut is_aligned: bool) -> bool {
        let mut parts = readings.segments().skip(start);

        self.segments.iter().all(|segment| {
            let fits = |part: &str| segment.may_match(part, readings.has_cut_segments);
            let is_found = match is_aligned {
                true => parts.next().is_some_and(fits),
                // A gap could be any run of the segments, joined by escaped slashes.
                false => segment.gap != Gap::None || parts.any(fits),
            };

            is_aligned &= segment.gap != Gap::Pattern;
            is_found
        })
    }
}

impl Segment {
    fn new(part: &str, is_last: bool) -> Self {
        // Doubled braces are how axum writes a brace.
        let has_gap = part.replace("{{", "").contains(['{', '*']);
        let (before, rest) = part.split_at(part.find(['{', '*']).unwrap_or_default());
        let (inside, after) = rest.split_once('}').unwrap_or_default();
        let pattern = inside.split_once(':').map(|(_, pattern)| pattern);
        let is_single = inside.starts_with('{') && !after.contains(['{', '}']);

        let literal = part.replace("{{", "{").replace("}}", "}");
        let (before, gap, after) = match (pattern, after) {
            _ if part.starts_with([':', '*']) => ("", Gap::Parameter, ""),
            _ if !has_gap => (&*literal, Gap::None, ""),
            (None, "*") | (Some(".*"), "") if is_single && is_last => (before, Gap::Tail, ""),
            (Some(".+"), "") if is_single && is_last => (before, Gap::Parameter, ""),
            (None | Some("[^/]+"), _) if is_single && !after.contains('*') => {
                (before, Gap::Parameter, after)
            }
            _ => (before.trim_end_matches('.'), Gap::Pattern, ""),
        };

        let barest = |text: &str| Readings::of(text).segments().take(1).collect();
        Self {
            before: before.into(),
            gap,
            after: after.into(),
            barest: [before, after].map(barest),
        }
    }

    fn matches(&self, part: &str) -> bool {
        let inside = part.strip_prefix(&self.before);
        let inside = inside.and_then(|rest| rest.strip_suffix(&self.after));

        match self.gap {
            // A request can spell a space or a letter beyond ASCII only with escapes.
            Gap::None if !self.before.bytes().all(|byte| byte.is_ascii_graphic()) => {
                decode(part) == self.before
            }
            Gap::None => inside == Some(""),
            Gap::Parameter => inside.is_some_and(|inside| !inside.is_empty()),
            Gap::Tail => inside.is_some(),
            Gap::Pattern => false,
        }
    }

    /// `part` is in its barest form, so if `is_cut` its end may have gone with what follows a `;`.
    fn may_match(&self, part: &str, is_cut: bool) -> bool {
        let [before, after] = &self.barest;

        match self.gap {
            Gap::None => part == before,
            Gap::Parameter if !is_cut => {
                !part.is_empty() && part.starts_with(before) && part.ends_with(after)
            }
            _ => part.starts_with(before),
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
