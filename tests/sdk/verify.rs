//! What a token must say. Key sets have a file of their own.

use crate::support::{SECOND, Served, altered, part, skip, status};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use futures_util::future::join_all;
use jsonwebtoken::{EncodingKey, Header, get_current_timestamp as now};
use sentinel_auth::*;
use serde_json::{Value, json};

const IDP: &str = "https://idp.example.com";

async fn setup() -> Served<Sentinel> {
    let s = Served::start(Role::Editor).await;
    let sentinel = s.proxy_mode().build().unwrap();
    s.with_client(sentinel)
}

/// The status for the user's access token, with these claims changed.
async fn status_with(s: &Served<Sentinel>, changes: Value) -> u16 {
    status(&s.client, &altered(&s.server, &s.token, changes), None).await
}

fn with_header(jwt: &str, header: Value) -> String {
    format!(
        "{}.{}",
        BASE64.encode(header.to_string()),
        jwt.split_once('.').unwrap().1
    )
}

#[tokio::test]
async fn a_valid_token_gives_the_same_identity_as_the_mock_does() {
    let s = setup().await;
    let workspace = s.mock.workspace("other");
    let user = workspace.admit(&s.user, Role::Admin);
    let group = workspace.group("Writers", &[&user]);
    let credentials = Credentials::new(user.token(), None);
    let caller = s.client.authenticate(&credentials).await.unwrap();
    assert_eq!(
        (caller.user_id(), caller.workspace_id()),
        (user.id(), workspace.id())
    );
    assert_eq!(
        (caller.role(), caller.groups()),
        (Role::Admin, &[group][..])
    );
    assert_eq!(
        *caller.identity(),
        s.mock.authenticate(&credentials).await.unwrap()
    );
}

#[tokio::test]
async fn both_spellings_of_the_audience_are_accepted() {
    let s = setup().await;
    for audience in ["sentinel:access", "duar:access"] {
        assert_eq!(status_with(&s, json!({ "aud": audience })).await, 200);
    }
}

#[tokio::test]
async fn alg_none_is_refused() {
    let s = setup().await;
    let token = s.user.token();
    let kid = part(token.expose(), 0)["kid"].take();
    let forged = with_header(token.expose(), json!({ "alg": "none", "kid": kid }));
    let unsigned = format!("{}.", forged.rsplit_once('.').unwrap().0);
    for token in [forged, unsigned] {
        assert_eq!(status(&s.client, &token, None).await, 401);
    }
}

#[tokio::test]
async fn hs256_signed_with_the_public_key_is_refused() {
    let s = setup().await;
    let url = format!("{}/.well-known/jwks.json", s.server.url());
    let keys: Value = reqwest::get(url).await.unwrap().json().await.unwrap();
    let jwk = &keys["keys"][0];
    let header = Header {
        kid: jwk["kid"].as_str().map(Into::into),
        ..Header::default()
    };
    let modulus = jwk["n"].as_str().unwrap();
    for secret in [
        BASE64.decode(modulus).unwrap(),
        modulus.into(),
        jwk.to_string().into(),
    ] {
        let key = EncodingKey::from_secret(&secret).unwrap();
        let forged =
            jsonwebtoken::encode(&header, &part(s.user.token().expose(), 1), &key).unwrap();
        assert_eq!(status(&s.client, &forged, None).await, 401);
    }
}

#[tokio::test]
async fn altered_claims_under_the_old_signature_are_refused() {
    let s = setup().await;
    let token = s.user.token();
    let promoted = altered(&s.server, &token, json!({ "wrole": "admin" }));
    let signature = token.expose().rsplit_once('.').unwrap().1;
    let forged = format!("{}.{signature}", promoted.rsplit_once('.').unwrap().0);
    assert_eq!(status(&s.client, &forged, None).await, 401);
}

#[tokio::test]
async fn an_expired_token_is_refused_with_no_leeway() {
    let s = setup().await;
    for exp in [json!(now()), json!(0), json!(null), json!("never")] {
        assert_eq!(status_with(&s, json!({ "exp": exp })).await, 401, "{exp}");
    }
    assert_eq!(
        status_with(&s, json!({ "exp": now() + 25, "nbf": now() + 10 })).await,
        200
    );
    assert_eq!(status_with(&s, json!({ "nbf": now() + 600 })).await, 401);
}

#[tokio::test]
async fn refresh_admin_machine_and_authz_tokens_are_refused() {
    let s = setup().await;
    for kind in ["refresh", "admin", "m2m", "authz"] {
        assert_eq!(
            status_with(&s, json!({ "aud": format!("sentinel:{kind}") })).await,
            401
        );
        assert_eq!(status_with(&s, json!({ "type": kind })).await, 401);
    }
    for claim in ["aud", "type", "sub", "wid", "wrole"] {
        assert_eq!(
            status_with(&s, json!({ claim: null })).await,
            401,
            "{claim}"
        );
    }
}

#[tokio::test]
async fn the_issuer_is_checked_when_one_is_configured() {
    let s = setup().await;
    let strict = s.proxy_mode().issuer(s.server.url()).build().unwrap();
    let token = s.user.token();
    assert_eq!(status(&strict, token.expose(), None).await, 200);
    for changes in [json!({ "iss": IDP }), json!({ "iss": null })] {
        assert_eq!(
            status(&strict, &altered(&s.server, &token, changes.clone()), None).await,
            401
        );
        assert_eq!(status_with(&s, changes).await, 200);
    }
}

#[tokio::test]
async fn the_issuer_may_be_written_with_a_trailing_slash() {
    let s = setup().await;
    let sentinel = s
        .proxy_mode()
        .issuer(format!("{}/", s.server.url()))
        .build()
        .unwrap();

    assert_eq!(status(&sentinel, s.user.token().expose(), None).await, 200);
}

#[tokio::test]
async fn an_oversized_header_is_refused_even_if_it_is_signed() {
    let s = setup().await;
    assert_eq!(
        status_with(&s, json!({ "name": "x".repeat(Token::MAX_LEN) })).await,
        401
    );
    assert_eq!(s.server.request_count(), 0);
}

#[tokio::test]
async fn a_revocation_is_seen_by_a_check_and_not_by_verification() {
    let s = setup().await;
    let credentials = Credentials::new(s.user.token(), None);
    s.mock.revoke(&credentials.bearer);
    let caller = s.client.authenticate(&credentials).await.unwrap();
    let outcome = caller.can("document", Uuid::nil(), Action::View).await;
    assert!(matches!(outcome, Err(Error::TokenRefused { .. })));
}

#[tokio::test]
async fn keys_are_fetched_once_and_again_on_rotation() {
    let s = setup().await;
    let old = s.user.token();
    assert_eq!(
        join_all((0..20).map(|_| status(&s.client, old.expose(), None))).await,
        [200; 20]
    );
    s.server.rotate_key().unwrap();
    for token in [s.user.token(), old] {
        assert_eq!(status(&s.client, token.expose(), None).await, 200);
    }
    assert_eq!(s.server.request_count(), 2);
}

#[tokio::test]
async fn a_flood_of_unknown_key_ids_causes_one_fetch() {
    let s = setup().await;
    let token = s.user.token();
    let forged = |kid: u32| {
        with_header(
            token.expose(),
            json!({ "alg": "RS256", "kid": kid.to_string() }),
        )
    };
    for round in 1..=2 {
        let flood = Vec::from_iter((0..100).map(forged));
        assert_eq!(
            join_all(flood.iter().map(|jwt| status(&s.client, jwt, None))).await,
            [401; 100]
        );
        for jwt in &flood {
            assert_eq!(status(&s.client, jwt, None).await, 401);
        }
        assert_eq!(status(&s.client, token.expose(), None).await, 200);
        assert_eq!(s.server.request_count(), round);
        skip(10 * SECOND).await;
    }
}

/// Authz mode, with a second server standing in for the identity provider.
struct Authz {
    setup: Served,
    provider: Served,
    sentinel: Sentinel,
    token: Token,
}

impl Authz {
    async fn new() -> Self {
        let setup = Served::start(Role::Editor).await;
        let provider = Served::start(Role::Editor).await;
        let keys = format!("{}/.well-known/jwks.json", provider.server.url());
        let sentinel = setup
            .proxy_mode()
            .identity_provider(IdentityProvider::new(keys, "client", IDP));
        Self {
            token: setup.user.authz_token("docs"),
            sentinel: sentinel.build().unwrap(),
            setup,
            provider,
        }
    }

    fn idp_token(&self) -> Token {
        let sub = part(self.token.expose(), 1)["idp_sub"].take();
        let claims = json!({ "sub": sub, "aud": "client", "iss": IDP, "exp": now() + 600 });
        Token::new(self.provider.server.sign(&claims)).unwrap()
    }

    async fn status_with(&self, idp_changes: Value, authz_changes: Value) -> u16 {
        let idp = altered(&self.provider.server, &self.idp_token(), idp_changes);
        status(
            &self.sentinel,
            &idp,
            Some(&altered(&self.setup.server, &self.token, authz_changes)),
        )
        .await
    }
}

#[tokio::test]
async fn authz_mode_verifies_both_tokens_and_sends_on_only_the_authz_token() {
    let a = Authz::new().await;
    let credentials = Credentials::new(a.idp_token(), Some(a.token.clone()));
    let caller = a.sentinel.authenticate(&credentials).await.unwrap();
    assert_eq!(
        (caller.user_id(), caller.token()),
        (a.setup.user.id(), &a.token)
    );
    assert_eq!(
        a.status_with(json!({}), json!({ "aud": "duar:authz" }))
            .await,
        200
    );
}

#[tokio::test]
async fn an_authz_token_for_another_service_is_forbidden() {
    let a = Authz::new().await;
    for svc in [json!("billing"), json!(null)] {
        assert_eq!(a.status_with(json!({}), json!({ "svc": svc })).await, 403);
    }
}

#[tokio::test]
async fn an_authz_token_for_another_subject_is_refused() {
    let a = Authz::new().await;
    assert_eq!(
        a.status_with(json!({ "sub": "someone else" }), json!({}))
            .await,
        401
    );
    assert_eq!(
        a.status_with(json!({}), json!({ "idp_sub": null })).await,
        401
    );
    assert_eq!(
        a.status_with(json!({ "sub": "" }), json!({ "idp_sub": "" }))
            .await,
        401
    );
}

#[tokio::test]
async fn authz_mode_refuses_a_bad_or_missing_half() {
    let a = Authz::new().await;
    for changes in [
        json!({ "aud": "other" }),
        json!({ "iss": "other" }),
        json!({ "exp": 1 }),
    ] {
        assert_eq!(a.status_with(changes, json!({})).await, 401);
    }
    let idp = a.idp_token();
    let access = a.setup.user.token();
    let signed_by_sentinel = altered(&a.setup.server, &idp, json!({}));
    let signed_by_provider = altered(&a.provider.server, &a.token, json!({}));
    for (bearer, authz) in [
        (idp.expose(), None),
        (access.expose(), None),
        (idp.expose(), Some(access.expose())),
        (&signed_by_sentinel, Some(a.token.expose())),
        (idp.expose(), Some(&signed_by_provider)),
    ] {
        assert_eq!(status(&a.sentinel, bearer, authz).await, 401);
    }
}

#[tokio::test]
async fn the_name_and_a_verified_address_come_from_the_providers_token() {
    let a = Authz::new().await;

    for (is_verified, email) in [(true, Some("user@example.com")), (false, None)] {
        let profile =
            json!({ "name": "User", "email": "user@example.com", "email_verified": is_verified });
        let bearer = Token::new(altered(&a.provider.server, &a.idp_token(), profile)).unwrap();
        let credentials = Credentials::new(bearer, Some(a.token.clone()));

        // The second time it is remembered.
        for _ in 0..2 {
            let caller = a.sentinel.authenticate(&credentials).await.unwrap();
            assert_eq!((caller.name(), caller.email()), (Some("User"), email));
            assert_eq!(caller.token(), &a.token);
        }
    }
}

#[tokio::test]
async fn the_address_is_the_claim_that_the_server_takes_and_never_an_unverified_one() {
    let a = Authz::new().await;
    let address = "user@example.com";

    for (mut claims, expected) in [
        (json!({ "email": address, "xms_edov": false }), None),
        (json!({ "email": address, "xms_edov": "0" }), None),
        (json!({ "email": address, "xms_edov": true }), Some(address)),
        (
            json!({ "tid": "t", "preferred_username": address }),
            Some(address),
        ),
        (
            json!({ "tid": "t", "email": "", "upn": address }),
            Some(address),
        ),
        (
            json!({ "tid": "t", "upn": address, "xms_edov": false }),
            None,
        ),
        (json!({ "tid": "t", "preferred_username": "user" }), None),
        (json!({ "preferred_username": address }), None),
    ] {
        for unless_given in ["email", "email_verified"] {
            claims[unless_given] = claims[unless_given].clone();
        }
        let bearer =
            Token::new(altered(&a.provider.server, &a.idp_token(), claims.clone())).unwrap();

        let credentials = Credentials::new(bearer, Some(a.token.clone()));
        let caller = a.sentinel.authenticate(&credentials).await.unwrap();

        assert_eq!(caller.email(), expected, "{claims}");
    }
}

#[tokio::test]
async fn a_caller_ends_with_the_providers_token_if_that_is_the_first_to_expire() {
    let a = Authz::new().await;
    let bearer = altered(
        &a.provider.server,
        &a.idp_token(),
        json!({ "exp": now() + 60 }),
    );
    let bearer = Token::new(bearer).unwrap();
    let credentials = Credentials::new(bearer.clone(), Some(a.token.clone()));
    let caller = a.sentinel.authenticate(&credentials).await.unwrap();
    assert_eq!(caller.expires_at(), bearer.expires_at());

    skip(61 * SECOND).await;

    let outcome = caller.can("document", Uuid::nil(), Action::View).await;
    assert!(matches!(outcome, Err(Error::TokenRefused { .. })));
}

#[tokio::test]
async fn proxy_mode_does_not_read_the_authz_header() {
    let s = setup().await;
    let in_process = Sentinel::in_process(s.mock.clone()).build().unwrap();

    for sentinel in [s.client, in_process] {
        for value in ["", " ", "garbage", "é", &"a".repeat(10_000)] {
            assert_eq!(
                status(&sentinel, s.user.token().expose(), Some(value)).await,
                200
            );
        }
    }
}
