//! Why the layer could not tell what a path needs, and what to write instead.

use crate::authentication::{Refusal, RefusalLog};

#[derive(Clone, Copy)]
pub(super) enum Doubt<'a> {
    /// The readings of the path differ in what they need.
    Spelling,
    /// This service tree has a pattern that only the router could match.
    Pattern(&'a str),
    /// This rule fits the path with the mount's prefix on.
    Prefix(&'a str),
    /// The answer depends on which part of the path is a scope. It has the rule, if that is known.
    Resource(Option<&'a str>),
    Rewritten,
}

impl Doubt<'_> {
    /// It quotes the rule and not the path, which may hold a secret.
    pub(super) fn note(self, log: &RefusalLog) {
        let by_rules = |reason| Refusal::by_setting(reason, "the layer's rules for paths");

        let (refusal, advice, rule) = match self {
            Self::Spelling => (
                Refusal::routine("The path can be read in more than one way"),
                "a path that is spelled as its route is",
                None,
            ),
            Self::Pattern(rule) => (
                by_rules("The layer cannot match this pattern"),
                "a plain {parameter}, or a scope of its own with service_tree(\"/\")",
                Some(rule),
            ),
            Self::Prefix(rule) => (
                by_rules("A rule matches only with the prefix of its nest or scope"),
                "the rule without that prefix, or a router of its own with service_tree(\"/\")",
                Some(rule),
            ),
            Self::Resource(rule) => (
                by_rules("The layer cannot see where the actix scopes around it end"),
                "the layer as the first wrap of a scope, or a public route outside the layer",
                rule,
            ),
            Self::Rewritten => (
                by_rules("The request has two paths, and the router may go by either"),
                "any rewriting outside the outermost Router, and only routes in a nest like /v{n}",
                None,
            ),
        };
        log.note(refusal, advice, rule);
    }
}
