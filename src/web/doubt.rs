//! Why the layer could not tell what a path needs, and what to write instead.

use crate::authentication::{Refusal, RefusalLog};

#[derive(Clone, Copy)]
pub(super) enum Doubt<'a> {
    /// Only some readings of the path are in this service tree.
    Spelling(&'a str),
    /// This service tree has a regular expression, and the router did not vouch for the path.
    Pattern(&'a str),
    /// This rule fits the path with the mount's prefix on.
    Prefix(&'a str),
    /// This rule would fit if a part of the path were a scope.
    Resource(&'a str),
    Rewritten,
}

impl Doubt<'_> {
    /// It quotes the rule and not the path, which may hold a secret.
    pub(super) fn note(self, log: &RefusalLog) {
        let by_rules = |reason| Refusal::by_setting(reason, "the layer's rules for paths");

        let (refusal, advice, rule) = match self {
            Self::Spelling(rule) => (
                Refusal::routine("The path may or may not be in a service tree"),
                "a path that is spelled as its route is",
                rule,
            ),
            Self::Pattern(rule) => (
                by_rules("The layer does not evaluate a regular expression"),
                "a plain {parameter}, or a scope of its own with service_tree(\"/\")",
                rule,
            ),
            Self::Prefix(rule) => (
                by_rules("A rule fits the path only with the prefix of its nest or scope"),
                "the rule without that prefix, or a router of its own with service_tree(\"/\")",
                rule,
            ),
            Self::Resource(rule) => (
                by_rules("On an actix resource or route, the layer cannot see where a scope ends"),
                "the layer on the scope, or a public route outside the layer",
                rule,
            ),
            Self::Rewritten => (
                by_rules("The path was rewritten, and the router may have gone by either"),
                "the rewriting outside the outermost Router",
                "two paths with different rules",
            ),
        };
        log.note(refusal, advice, Some(rule));
    }
}
