//! Random applications, and random requests for them.

use fastrand::Rng;
use sentinel_auth::SentinelLayer;

/// Who may reach a handler. The handler answers with this as its status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Audience {
    Anyone = 200,
    Users = 201,
    Services = 202,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rule {
    None,
    Public(&'static str),
    PublicTree(&'static str),
    ServiceTree(&'static str),
    /// A service tree that only actix can route.
    Tail(&'static str),
    /// The same, and the layer cannot match it.
    Pattern(&'static str),
}

/// A rule, routes for every path that it covers, and one such path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Area {
    pub(super) rule: Rule,
    pub(super) routes: &'static [&'static str],
    pub(super) sample: &'static str,
}

/// The most specific come first, since actix takes the first route that fits.
#[rustfmt::skip]
const AREAS: &[Area] = &[
    area(Rule::Public("/"), &["/"], "/"),
    area(Rule::Public("/health"), &["/health"], "/health"),
    area(Rule::ServiceTree("/docs/keys"), &["/docs/keys", "/docs/keys/", "/docs/keys/{*rest}"], "/docs/keys/7"),
    area(Rule::PublicTree("/docs"), &["/docs", "/docs/", "/docs/{*rest}"], "/docs/intro"),
    area(Rule::ServiceTree("/internal"), &["/internal", "/internal/", "/internal/{*rest}"], "/internal/jobs"),
    area(Rule::ServiceTree("/t/{id}/sync"), &["/t/{id}/sync", "/t/{id}/sync/", "/t/{id}/sync/{*rest}"], "/t/7/sync"),
    area(Rule::ServiceTree("/queue/{*rest}"), &["/queue/{*rest}"], "/queue/a/b"),
    area(Rule::Tail("/hooks/{rest:.*}"), &["/hooks/{rest:.*}"], "/hooks/"),
    area(Rule::Tail("/tasks/{rest}*"), &["/tasks/{rest}*"], "/tasks/"),
    area(Rule::Pattern("/repos/{name:[a-z/]+}/reindex"), &["/repos/{name:[a-z/]+}/reindex"], "/repos/a/b/reindex"),
    area(Rule::Pattern(r"/n/{id:\d+}/sync"), &[r"/n/{id:\d+}/sync"], "/n/7/sync"),
    area(Rule::Pattern("/z/{area:cron|ops}"), &["/z/{area:cron|ops}"], "/z/ops"),
    area(Rule::None, &["/admin/users/{id}"], "/admin/users/7"),
    area(Rule::None, &["/{tenant}/health"], "/acme/health"),
];

const fn area(rule: Rule, routes: &'static [&'static str], sample: &'static str) -> Area {
    Area {
        rule,
        routes,
        sample,
    }
}

/// An axum nest, or an actix scope.
#[derive(Clone, Copy, Debug)]
pub(super) struct Nest {
    pub(super) pattern: &'static str,
    sample: &'static str,
    /// In axum, by `nest_service`.
    pub(super) is_service: bool,
}

/// What the layer is put on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    /// A router, or the app or scope.
    Router,
    /// A router that is then merged, or a scope with no prefix.
    Merged,
    /// A router as a plain service, or a scope with another middleware on it.
    Around,
    /// By `route_layer`, or each resource.
    Resources,
    /// Each method router or route, and the fallback.
    Handlers,
}

const PLACES: [Place; 5] = [
    Place::Router,
    Place::Merged,
    Place::Around,
    Place::Resources,
    Place::Handlers,
];

#[derive(Debug)]
pub(super) struct Plan {
    /// Those around the layer, outermost first.
    pub(super) nests: Vec<Nest>,
    pub(super) place: Place,
    pub(super) areas: Vec<Area>,
    /// How many of the innermost nests the service trees are mistakenly written with.
    pub(super) nests_in_trees: usize,
}

impl Area {
    pub(super) fn audience(&self) -> Audience {
        match self.rule {
            Rule::None => Audience::Users,
            Rule::Public(_) | Rule::PublicTree(_) => Audience::Anyone,
            Rule::ServiceTree(_) | Rule::Tail(_) | Rule::Pattern(_) => Audience::Services,
        }
    }
}

impl Plan {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let prefixes = [
            [("/api", "/api"), ("/{org}", "/acme"), ("/v{n}", "/v1")],
            [("/b/", "/b"), ("/c/{id2}", "/c/9"), ("/d/v{m}", "/d/v2")],
        ];
        let mut nests = Vec::<Nest>::new();
        for choices in &prefixes[..rng.usize(..=2)] {
            let (pattern, sample) = rng.choice(choices).copied().unwrap();
            nests.push(Nest {
                pattern,
                sample,
                is_service: rng.bool(),
            });
        }

        let place = *rng.choice(&PLACES).unwrap();

        // A router inside a nested fallback is only reached with its prefix off, and axum cannot
        // nest a fallback at `/{org}` beside its own.
        let is_only = nests.len() == 1;
        for nest in &mut nests {
            nest.is_service |= place == Place::Around || (is_only && nest.pattern == "/{org}");
        }

        let is_misrouted = is_misrouted(&nests);
        let has_patterns = rng.u8(..4) == 0;
        let is_chosen = |area: &Area| match area.rule {
            Rule::None => true,
            // Whatever a router that has gone astray runs for the nest's root is the root's handler.
            Rule::Public("/") if is_misrouted => false,
            Rule::Tail(_) | Rule::Pattern(_) => has_patterns && rng.bool(),
            _ => rng.bool(),
        };

        Self {
            areas: AREAS.iter().copied().filter(is_chosen).collect(),
            place,
            nests_in_trees: rng.usize(..=nests.len()) * usize::from(rng.u8(..3) == 0),
            nests,
        }
    }

    pub(super) fn has_patterns(&self) -> bool {
        let is_pattern = |area: &Area| matches!(area.rule, Rule::Tail(_) | Rule::Pattern(_));
        self.areas.iter().any(is_pattern)
    }

    pub(super) fn is_misrouted_by_axum(&self) -> bool {
        is_misrouted(&self.nests)
    }

    /// Below its nest, the mistaken tree `/{org}/internal` gives `/x/internal` to the services.
    pub(super) fn has_wider_trees(&self) -> bool {
        self.nests_in_trees == self.nests.len()
            && self
                .nests
                .first()
                .is_some_and(|nest| nest.pattern == "/{org}")
    }

    pub(super) fn rules(&self, layer: SentinelLayer) -> SentinelLayer {
        let mistaken = &self.nests[self.nests.len() - self.nests_in_trees..];
        let prefix = String::from_iter(mistaken.iter().map(|nest| nest.bare_pattern()));

        self.areas
            .iter()
            .fold(layer, |layer, area| match area.rule {
                Rule::None => layer,
                Rule::Public(path) => layer.public(path),
                Rule::PublicTree(root) => layer.public_tree(root),
                Rule::ServiceTree(root) | Rule::Tail(root) | Rule::Pattern(root) => {
                    layer.service_tree(&format!("{prefix}{root}"))
                }
            })
    }

    /// The path that a client of this area sends.
    pub(super) fn path_of(&self, area: &Area) -> String {
        let prefix = String::from_iter(self.nests.iter().map(|nest| nest.sample));
        let ends_in_slash = self.nests.last().map(|nest| nest.pattern.ends_with('/'));

        match (area.sample, ends_in_slash) {
            ("/", Some(false)) => prefix,
            (sample, _) => prefix + sample,
        }
    }

    pub(super) fn odd_path(&self, rng: &mut Rng) -> String {
        if rng.u8(..50) == 0 {
            return "*".into();
        }

        let path = self.path_of(rng.choice(AREAS).unwrap());
        let mut segments = Vec::from_iter(path.split('/').skip(1).map(String::from));
        for _ in 0..rng.u8(..=2) {
            respell(&mut segments, rng);
        }
        format!("/{}", segments.join("/"))
    }
}

impl Nest {
    pub(super) fn bare_pattern(&self) -> &'static str {
        self.pattern.trim_end_matches('/')
    }
}

/// axum leaves a prefix such as `/v{n}` on the path, so a second router below it goes astray.
fn is_misrouted(nests: &[Nest]) -> bool {
    let has = |is: fn(&Nest) -> bool| nests.iter().any(is);
    has(|nest| nest.pattern.contains("v{")) && has(|nest| nest.is_service)
}

fn respell(segments: &mut Vec<String>, rng: &mut Rng) {
    let words = ["", "", ".", "..", "health", "docs", "internal", "x"];
    let word = rng.choice(words).unwrap().to_owned();
    let at = rng.usize(..segments.len());
    let old = segments[at].clone();

    match rng.u8(..9) {
        0 | 1 => segments.insert(at, word),
        2 => segments.push(word),
        3 => segments[at] = word,
        4 => segments[at] = old.to_uppercase(),
        5 => segments[at] = format!("{old};a"),
        6 => segments[at] = format!("{old}%2F{word}"),
        7 if !old.is_empty() => segments[at] = format!("%{:x}{}", old.as_bytes()[0], &old[1..]),
        _ if segments.len() > 1 => drop(segments.remove(at)),
        _ => {}
    }
}
