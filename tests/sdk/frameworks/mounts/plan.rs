//! Random applications, and random requests for them.

use fastrand::Rng;
use sentinel_auth::{Sentinel, SentinelLayer};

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
    area(Rule::PublicTree("/docs"), &["/docs", "/docs/", "/docs/{*rest}"], "/docs/intro"),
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
    /// The outermost router or the app, with the nests inside it.
    Outermost,
    /// The innermost router or scope.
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

const PLACES: [Place; 6] = [
    Place::Outermost,
    Place::Router,
    Place::Merged,
    Place::Around,
    Place::Resources,
    Place::Handlers,
];

#[derive(Debug)]
pub(super) struct Plan {
    /// Those around the routes, outermost first.
    pub(super) nests: Vec<Nest>,
    pub(super) place: Place,
    pub(super) areas: Vec<Area>,
    /// Whom the layer is for.
    pub(super) audience: Audience,
    /// Whether the rules are written with the prefix of the nests.
    has_whole_paths: bool,
}

impl Plan {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let prefixes = [
            // The tenant is named like the public tree.
            [("/api", "/api"), ("/{org}", "/docs"), ("/v{n}", "/v1")],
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
        let is_chosen = |area: &Area| match area.rule {
            Rule::None => true,
            // A router that has gone astray runs any handler for a path that is public.
            _ if is_misrouted && place == Place::Outermost => false,
            _ => rng.bool(),
        };

        Self {
            areas: AREAS.iter().copied().filter(is_chosen).collect(),
            audience: rng.choice([Audience::Users, Audience::Services]).unwrap(),
            has_whole_paths: place == Place::Outermost || rng.bool(),
            place,
            nests,
        }
    }

    pub(super) fn is_misrouted_by_axum(&self) -> bool {
        is_misrouted(&self.nests)
    }

    pub(super) fn is_layer_nested(&self) -> bool {
        !self.nests.is_empty() && self.place != Place::Outermost
    }

    pub(super) fn audience_of(&self, area: &Area) -> Audience {
        match area.rule {
            Rule::None => self.audience,
            Rule::Public(_) | Rule::PublicTree(_) => Audience::Anyone,
        }
    }

    pub(super) fn layer(&self, sentinel: &Sentinel) -> SentinelLayer {
        let layer = match self.audience {
            Audience::Services => sentinel.service_layer(),
            _ => sentinel.layer(),
        };
        let written = |path: &str| match self.has_whole_paths {
            true => self.whole(path),
            false => path.to_owned(),
        };

        self.areas
            .iter()
            .fold(layer, |layer, area| match area.rule {
                Rule::None => layer,
                Rule::Public(path) => layer.public(&written(path)),
                Rule::PublicTree(root) => layer.public_tree(&written(root)),
            })
    }

    /// What a client sends for this path of the innermost router.
    pub(super) fn whole(&self, path: &str) -> String {
        let prefix = String::from_iter(self.nests.iter().map(|nest| nest.sample));
        let ends_in_slash = self.nests.last().map(|nest| nest.pattern.ends_with('/'));

        match (path, ends_in_slash) {
            ("/", Some(false)) => prefix,
            _ => prefix + path,
        }
    }

    pub(super) fn odd_path(&self, rng: &mut Rng) -> String {
        if rng.u8(..50) == 0 {
            return "*".into();
        }

        let path = self.whole(rng.choice(AREAS).unwrap().sample);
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
    let words = ["", "", ".", "..", "health", "docs", "admin", "x"];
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
