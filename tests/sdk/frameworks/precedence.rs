//! The law of cookies, on random mixes of headers and cookies in each mode.
//!
//! The reference is the same application with no cookie setting.

use axum::{Router, routing::any};
use fastrand::Rng;
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockUser, PROVIDER, PROVIDER_AUDIENCE, PROVIDER_ISSUER};

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Proxy,
    Authz,
    AutoResolve,
}

/// What a request has in each place that a credential can be.
#[derive(Debug)]
struct Mix {
    bearer: Option<String>,
    authz: Option<String>,
    workspace: Option<String>,
    /// Headers that hold no credential, as gateways add them.
    noise: Headers,
    bearer_cookies: Vec<String>,
    authz_cookies: Vec<String>,
    is_cross_site: bool,
}

impl Mix {
    fn random(rng: &mut Rng, mode: Mode, members: &[(MockUser, WorkspaceId)]) -> Self {
        let pick = |rng: &mut Rng, odds: u8, of: &dyn Fn(&MockUser, WorkspaceId) -> String| {
            let (user, workspace) = rng.choice(members).unwrap();
            let value = match rng.u8(..8) {
                0 => "junk".into(),
                _ => of(user, *workspace),
            };
            (rng.u8(..10) < odds).then_some(value)
        };
        let bearer_of = |user: &MockUser, _| match mode {
            Mode::Proxy => user.token().expose().to_owned(),
            _ => user.provider_token().expose().to_owned(),
        };
        let authz_of = |user: &MockUser, _| user.authz_token("docs").expose().to_owned();

        let bearer = pick(rng, 5, &bearer_of);
        let authz = pick(rng, 3, &authz_of);
        let workspace = pick(rng, 4, &|_, workspace| workspace.to_string());

        let mut noise = Headers::new();
        for (name, is_free, values) in [
            (
                "authorization",
                bearer.is_none(),
                &["Basic YQ==", "", "Bearer "][..],
            ),
            ("x-authz-token", authz.is_none(), &["", " "]),
            ("x-workspace-id", workspace.is_none(), &[""]),
        ] {
            if is_free && rng.bool() {
                noise.push((name, rng.choice(values).unwrap().to_string()));
            }
        }

        let cookies = |rng: &mut Rng, of| {
            let mut values = Vec::from_iter([8, 1].iter().filter_map(|&odds| pick(rng, odds, of)));
            values.dedup();
            values
        };
        Self {
            bearer,
            authz,
            workspace,
            noise,
            bearer_cookies: cookies(rng, &bearer_of),
            authz_cookies: cookies(rng, &authz_of),
            is_cross_site: rng.u8(..5) == 0,
        }
    }

    fn as_sent(&self) -> Headers {
        let mut headers = self.headers(self.bearer.as_ref(), self.authz.as_ref());
        headers.extend(self.noise.clone());

        for (name, values) in [("t", &self.bearer_cookies), ("a", &self.authz_cookies)] {
            headers.extend(
                values
                    .iter()
                    .map(|value| ("cookie", format!("{name}={value}"))),
            );
        }
        if self.is_cross_site {
            headers.push(("sec-fetch-site", "cross-site".into()));
        }
        headers
    }

    /// The headers, with each usable cookie moved into a header that is missing.
    fn filled_in(&self, with_authz: bool) -> Headers {
        let usable = |values: &[String]| match values {
            [only] if !self.is_cross_site => Some(only.clone()),
            _ => None,
        };
        let bearer = self.bearer.clone().or(usable(&self.bearer_cookies));
        let authz_cookie = usable(&self.authz_cookies).filter(|_| with_authz);

        self.headers(
            bearer.as_ref(),
            self.authz.clone().or(authz_cookie).as_ref(),
        )
    }

    fn headers(&self, bearer: Option<&String>, authz: Option<&String>) -> Headers {
        let all = [
            (
                "authorization",
                bearer.map(|token| format!("Bearer {token}")),
            ),
            ("x-authz-token", authz.cloned()),
            ("x-workspace-id", self.workspace.clone()),
        ];
        let present = all.into_iter().map(|(name, value)| Some((name, value?)));
        present.flatten().collect()
    }
}

fn who(caller: Caller) -> String {
    caller.skip_decision();
    format!("{} {}", caller.user_id(), caller.workspace_id())
}

fn app(sentinel: &Sentinel, layer: SentinelLayer) -> Router {
    let login = async move |caller: Option<Caller>| caller.map(who).unwrap_or_default();

    Router::new()
        .route("/user", any(async move |caller| who(caller)))
        .route("/login", any(login))
        .layer(layer.public("/login"))
        .with_state(sentinel.clone())
}

/// Who the handler ran for, and in which workspace.
async fn ran_for(app: &Router, path: &str, headers: Headers) -> Option<String> {
    let response = send(app, "POST", path, headers).await;
    assert!(response.status().as_u16() < 500);

    match response.status().is_success() {
        true => Some(text(response).await),
        false => None,
    }
}

async fn ran_for_in_actix(layer: SentinelLayer, headers: Headers) -> Option<String> {
    use actix_web::{App, test, web};

    let app = App::new().default_service(web::to(async |caller| who(caller)));
    let app = test::init_service(app.wrap(layer)).await;
    let request = headers
        .into_iter()
        .fold(test::TestRequest::post(), test::TestRequest::append_header);
    let response = test::call_service(&app, request.to_request()).await;

    match response.status().is_success() {
        true => String::from_utf8(test::read_body(response).await.into()).ok(),
        false => None,
    }
}

#[tokio::test]
async fn a_cookie_fills_in_only_what_the_headers_left_out() {
    let mock = MockBackend::new();
    let [acme, globex] = ["acme", "globex"].map(|slug| mock.workspace(slug));
    let user = acme.member("User", Role::Editor);
    let members = [
        (globex.admit(&user, Role::Editor), globex.id()),
        (user, acme.id()),
        (acme.member("Other", Role::Editor), acme.id()),
    ];
    let keys = "https://idp.example.com/keys";
    let provider = IdentityProvider::new(keys, PROVIDER_AUDIENCE, PROVIDER_ISSUER);

    for seed in 0..1500 {
        let mut rng = Rng::with_seed(seed);
        let mode = rng
            .choice([Mode::Proxy, Mode::Authz, Mode::AutoResolve])
            .unwrap();
        let mix = Mix::random(&mut rng, mode, &members);

        let builder = Sentinel::in_process(mock.clone());
        let sentinel = match mode {
            Mode::Proxy => builder,
            Mode::Authz => builder.identity_provider(provider.clone()),
            Mode::AutoResolve => builder.auto_resolve(PROVIDER),
        };
        let sentinel = sentinel.build().unwrap();
        let plain = app(&sentinel, sentinel.layer());
        let layer = sentinel.layer().cookie("t").authz_cookie("a");
        let with_cookies = app(&sentinel, layer.clone());

        // The authz cookie is the last resort, and only for the workspace that the headers name.
        let is_as_named = |ran: &String| mix.workspace.as_ref().is_none_or(|id| ran.ends_with(id));
        let expected = match ran_for(&plain, "/user", mix.filled_in(false)).await {
            None => ran_for(&plain, "/user", mix.filled_in(true))
                .await
                .filter(is_as_named),
            complete => complete,
        };
        let actual = ran_for(&with_cookies, "/user", mix.as_sent()).await;
        assert_eq!(actual, expected, "seed {seed}, {mode:?}: {mix:?}");
        assert_eq!(ran_for_in_actix(layer, mix.as_sent()).await, expected);

        // Only a token in a header can keep somebody from the login page.
        let is_anonymous = mix.bearer.is_none() && mix.authz.is_none();
        let expected = expected.or(is_anonymous.then(String::new));
        let actual = ran_for(&with_cookies, "/login", mix.as_sent()).await;
        assert_eq!(actual, expected, "seed {seed}, {mode:?}: {mix:?}");
    }
}
