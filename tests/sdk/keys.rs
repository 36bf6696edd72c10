//! Key sets as issuers publish, rotate and withdraw them.

use std::{sync::OnceLock, time::Duration};

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::{self, KeySize},
    signature::{self as crypto, EcdsaKeyPair, Ed25519KeyPair, KeyPair},
};
use base64::{
    Engine,
    prelude::{BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD as BASE64},
};
use futures_util::{FutureExt, poll};
use jsonwebtoken::get_current_timestamp as now;
use sentinel_auth::*;
use sentinel_mock::{MockBackend, MockServer, MockUser};
use serde_json::{Value, json};
use tokio::time::timeout;
use wiremock::{Mock, ResponseTemplate, matchers::any};

use crate::support::{SECOND, part, skip, status, status_of};

/// A private key of any kind that an issuer might have.
enum Key {
    Rsa(&'static rsa::KeyPair),
    Curve(EcdsaKeyPair, &'static str),
    Edwards(Ed25519KeyPair),
}

impl Key {
    /// One of three keys. They are slow to make, so all tests share them.
    fn rsa(number: usize) -> Self {
        static PAIRS: [OnceLock<rsa::KeyPair>; 3] = [const { OnceLock::new() }; 3];

        let generate = || rsa::KeyPair::generate(KeySize::Rsa2048).unwrap();
        Self::Rsa(PAIRS[number].get_or_init(generate))
    }

    fn curve(name: &'static str) -> Self {
        let algorithm = match name {
            "P-256" => &crypto::ECDSA_P256_SHA256_FIXED_SIGNING,
            _ => &crypto::ECDSA_P384_SHA384_FIXED_SIGNING,
        };
        Self::Curve(EcdsaKeyPair::generate(algorithm).unwrap(), name)
    }

    /// The public key, with these fields added.
    fn jwk(&self, extra: Value) -> Value {
        let mut jwk = match self {
            Self::Rsa(pair) => {
                let modulus = pair.public_key().modulus();
                let modulus = BASE64.encode(modulus.big_endian_without_leading_zero());
                json!({ "kty": "RSA", "n": modulus, "e": "AQAB" })
            }
            Self::Curve(pair, name) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                json!({ "kty": "EC", "crv": name, "x": BASE64.encode(x), "y": BASE64.encode(y) })
            }
            Self::Edwards(pair) => {
                json!({ "kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key()) })
            }
        };

        jwk.as_object_mut()
            .unwrap()
            .extend(extra.as_object().unwrap().clone());
        jwk
    }

    fn sign(&self, header: Value, claims: &Value) -> String {
        let message = [&header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let bytes = message.as_bytes();
        let random = SystemRandom::new();

        let signature = match self {
            Self::Rsa(pair) => {
                let padding: &dyn crypto::RsaEncoding = match header["alg"].as_str().unwrap() {
                    "PS256" => &crypto::RSA_PSS_SHA256,
                    "RS512" => &crypto::RSA_PKCS1_SHA512,
                    _ => &crypto::RSA_PKCS1_SHA256,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &random, bytes, &mut signature).unwrap();
                signature
            }
            Self::Curve(pair, _) => pair.sign(&random, bytes).unwrap().as_ref().into(),
            Self::Edwards(pair) => pair.sign(bytes).as_ref().into(),
        };
        format!("{message}.{}", BASE64.encode(signature))
    }

    /// An access token of Sentinel's, with no `kid` unless one is given.
    fn access_token(&self, kid: Option<&str>) -> String {
        self.sign(json!({ "alg": "RS256", "kid": kid }), &access_claims())
    }
}

fn access_claims() -> Value {
    let id = Uuid::new_v4();
    json!({
        "aud": "sentinel:access", "type": "access", "exp": now() + 86_400,
        "sub": id, "wid": id, "wrole": "viewer",
    })
}

struct Jwks(wiremock::MockServer);

impl Jwks {
    async fn of(keys: &[Value]) -> Self {
        let jwks = Self(wiremock::MockServer::start().await);
        jwks.publish(keys).await;
        jwks
    }

    async fn publish(&self, keys: &[Value]) {
        let set = json!({ "keys": keys });
        self.answer(ResponseTemplate::new(200).set_body_json(set))
            .await;
    }

    /// This also starts the count of fetches again.
    async fn answer(&self, reply: ResponseTemplate) {
        self.0.reset().await;
        Mock::given(any()).respond_with(reply).mount(&self.0).await;
    }

    async fn fetches(&self) -> usize {
        self.0.received_requests().await.unwrap().len()
    }

    async fn until_fetched(&self) {
        let fetched = async {
            while self.fetches().await == 0 {
                tokio::task::yield_now().await;
            }
        };
        let limit = Duration::from_secs(30);
        timeout(limit, fetched).await.expect("the keys are fetched");
    }

    /// A client in proxy mode, for which this is Sentinel's JWKS.
    fn sentinel(&self) -> Sentinel {
        Sentinel::builder(self.0.uri(), "docs", "sk_key")
            .build()
            .unwrap()
    }
}

/// A key, its JWKS, and a client that has verified a token of it.
async fn warm() -> (Key, Jwks, Sentinel, String) {
    let key = Key::rsa(0);
    let jwks = Jwks::of(&[key.jwk(json!({ "kid": "a" }))]).await;
    let sentinel = jwks.sentinel();
    let token = key.access_token(Some("a"));

    assert_eq!(status(&sentinel, &token, None).await, 200);
    (key, jwks, sentinel, token)
}

fn never() -> ResponseTemplate {
    ResponseTemplate::new(200).set_delay(Duration::from_secs(3600))
}

#[tokio::test]
async fn a_withdrawn_key_does_not_pass_even_once_after_an_idle_spell() {
    let other_kinds = [
        json!({ "kty": "oct", "kid": "a", "k": "c2VjcmV0" }),
        json!({ "kid": 7 }),
        json!(null),
    ];

    for keys in [&[][..], &other_kinds] {
        let (_, jwks, sentinel, token) = warm().await;

        jwks.publish(keys).await;
        skip(300 * SECOND).await;

        assert_eq!(status(&sentinel, &token, None).await, 401);
    }
}

#[tokio::test]
async fn a_remembered_token_goes_with_its_key_as_soon_as_a_fetch_shows_that() {
    let (_, jwks, sentinel, token) = warm().await;
    let new = Key::rsa(1);

    jwks.publish(&[new.jwk(json!({ "kid": "b" }))]).await;

    assert_eq!(
        status(&sentinel, &new.access_token(Some("b")), None).await,
        200
    );
    assert_eq!(status(&sentinel, &token, None).await, 401);
}

#[tokio::test]
async fn a_busy_service_refreshes_early_and_does_not_wait() {
    let (_, jwks, sentinel, token) = warm().await;

    jwks.answer(never()).await;
    skip(240 * SECOND).await;

    let at_once = status(&sentinel, &token, None).now_or_never();
    assert_eq!(at_once, Some(200));
    jwks.until_fetched().await;
}

#[tokio::test]
async fn a_jwks_that_hangs_delays_requests_only_briefly() {
    let (_, jwks, sentinel, token) = warm().await;
    jwks.answer(never()).await;
    skip(300 * SECOND).await;

    let mut request = Box::pin(status(&sentinel, &token, None));
    assert!(poll!(&mut request).is_pending());
    jwks.until_fetched().await;

    // The timer has fired by the second of these, and the fetch still hangs.
    skip(2 * SECOND).await;
    skip(SECOND).await;
    assert_eq!(request.now_or_never(), Some(200));

    // A later request only gives the fetch one turn.
    let mut later = Box::pin(status(&sentinel, &token, None));
    assert!(poll!(&mut later).is_pending());
    assert_eq!(later.now_or_never(), Some(200));
}

#[tokio::test]
async fn an_outage_leaves_known_keys_working_for_an_hour_and_is_never_the_users_fault() {
    let (key, jwks, sentinel, known) = warm().await;
    let unknown = key.access_token(Some("b"));

    for reply in [
        ResponseTemplate::new(500),
        ResponseTemplate::new(401).set_body_json(json!({ "detail": "no" })),
        ResponseTemplate::new(200).set_body_json(json!({ "no keys": [] })),
    ] {
        jwks.answer(reply).await;
        skip(1000 * SECOND).await;

        for (token, expected) in [
            (&known, 200),
            (&unknown, 503),
            (&unknown, 503),
            (&known, 200),
        ] {
            assert_eq!(status(&sentinel, token, None).await, expected);
        }
        assert_eq!(jwks.fetches().await, 1);
    }

    skip(600 * SECOND).await;
    assert_eq!(status(&sentinel, &known, None).await, 503);
}

#[tokio::test]
async fn a_key_id_may_be_missing_on_either_side() {
    let keys = [Key::rsa(0), Key::rsa(1)];

    for kids in [[json!("a"), json!("b")], [json!(null), json!(null)]] {
        let set = [0, 1].map(|index| keys[index].jwk(json!({ "kid": kids[index] })));
        let sentinel = Jwks::of(&set).await;

        for kid in [None, Some("b")] {
            assert_eq!(
                status(&sentinel.sentinel(), &keys[1].access_token(kid), None).await,
                200
            );
        }
    }
}

#[tokio::test]
async fn only_so_many_keys_are_tried_for_a_token_with_no_key_id() {
    let key = Key::rsa(0);
    let other = Key::rsa(1);
    let mut set = vec![other.jwk(json!({})); 10];
    set.push(key.jwk(json!({})));
    let jwks = Jwks::of(&set).await;

    assert_eq!(
        status(&jwks.sentinel(), &key.access_token(None), None).await,
        401
    );
}

#[tokio::test]
async fn a_new_key_under_the_old_id_is_picked_up_and_forgeries_cannot_hasten_fetches() {
    let (_, jwks, sentinel, _) = warm().await;
    let new = Key::rsa(1);
    let forger = Key::rsa(2);
    let token = new.access_token(Some("a"));

    for kid in [Some("a"), None, Some("a"), Some("z")] {
        assert_eq!(
            status(&sentinel, &forger.access_token(kid), None).await,
            401
        );
    }
    assert_eq!(jwks.fetches().await, 2);

    jwks.publish(&[new.jwk(json!({ "kid": "a" }))]).await;
    assert_eq!(status(&sentinel, &token, None).await, 401);
    skip(10 * SECOND).await;
    assert_eq!(
        status(&sentinel, &token, None).await,
        200,
        "a failure was remembered"
    );
}

#[tokio::test]
async fn a_modulus_may_have_a_leading_zero_or_padding() {
    let key = Key::rsa(0);
    let modulus = BASE64
        .decode(key.jwk(json!({}))["n"].as_str().unwrap())
        .unwrap();
    let signed = [&[0][..], &modulus].concat();

    for n in [
        BASE64.encode(&signed),
        BASE64_URL_SAFE.encode(&modulus),
        BASE64_URL_SAFE.encode(&signed),
    ] {
        let jwks = Jwks::of(&[key.jwk(json!({ "n": n }))]).await;
        assert_eq!(
            status(&jwks.sentinel(), &key.access_token(None), None).await,
            200
        );
    }
}

#[tokio::test]
async fn sentinels_own_tokens_must_be_rs256() {
    let rsa = Key::rsa(0);
    let curve = Key::curve("P-256");
    let jwks = Jwks::of(&[rsa.jwk(json!({})), curve.jwk(json!({}))]).await;

    for (key, alg) in [(&rsa, "PS256"), (&rsa, "RS512"), (&curve, "ES256")] {
        let token = key.sign(json!({ "alg": alg }), &access_claims());
        assert_eq!(status(&jwks.sentinel(), &token, None).await, 401);
    }
}

/// Authz mode on the mock server, with a provider of the test's own.
struct Authz {
    server: MockServer,
    user: MockUser,
}

impl Authz {
    async fn new() -> Self {
        let mock = MockBackend::new();
        let server = MockServer::start(&mock).await.unwrap();
        Self {
            server,
            user: mock.workspace("acme").member("User", Role::Viewer),
        }
    }

    fn builder(&self, jwks: &Jwks) -> SentinelBuilder {
        let provider = IdentityProvider::new(jwks.0.uri(), "web", "https://idp")
            .or_audience("mobile")
            .or_issuer("idp");
        Sentinel::builder(self.server.url(), "docs", "sk_test_docs").identity_provider(provider)
    }

    fn claims(&self) -> Value {
        let subject = part(self.user.authz_token("docs").expose(), 1)["idp_sub"].take();
        json!({ "sub": subject, "aud": "web", "iss": "https://idp", "exp": now() + 600 })
    }

    async fn status(&self, jwk: Value, providers_token: &str) -> u16 {
        let jwks = Jwks::of(&[jwk]).await;
        let sentinel = self.builder(&jwks).build().unwrap();
        status(
            &sentinel,
            providers_token,
            Some(self.user.authz_token("docs").expose()),
        )
        .await
    }
}

#[tokio::test]
async fn a_providers_algorithm_is_bound_to_its_key() {
    let a = Authz::new().await;
    let rsa = Key::rsa(0);
    let p256 = Key::curve("P-256");
    let edwards = Key::Edwards(Ed25519KeyPair::generate().unwrap());

    for (key, fields, alg, expected) in [
        (&rsa, json!({ "alg": "PS256" }), "PS256", 200),
        (&rsa, json!({}), "RS512", 200),
        (&p256, json!({}), "ES256", 200),
        (
            &Key::curve("P-384"),
            json!({ "alg": "ES384" }),
            "ES384",
            200,
        ),
        (&edwards, json!({}), "EdDSA", 200),
        (&rsa, json!({ "alg": "RS256" }), "PS256", 401),
        (&rsa, json!({ "alg": "RSA-OAEP" }), "RS256", 401),
        (&rsa, json!({ "use": "enc" }), "RS256", 401),
        (&p256, json!({}), "ES384", 401),
        (&rsa, json!({}), "none", 401),
    ] {
        let token = key.sign(json!({ "alg": alg }), &a.claims());
        assert_eq!(
            a.status(key.jwk(fields.clone()), &token).await,
            expected,
            "{alg} {fields}"
        );
    }
}

#[tokio::test]
async fn a_providers_hmac_key_verifies_nothing() {
    let a = Authz::new().await;
    let secret = [7; 32];
    let key = jsonwebtoken::EncodingKey::from_secret(&secret).unwrap();
    let token = jsonwebtoken::encode(&Default::default(), &a.claims(), &key).unwrap();

    let jwk = json!({ "kty": "oct", "alg": "HS256", "k": BASE64.encode(secret) });
    assert_eq!(a.status(jwk, &token).await, 401);
}

#[tokio::test]
async fn a_providers_token_may_be_long_and_have_any_listed_audience_and_issuer() {
    let a = Authz::new().await;
    let key = Key::curve("P-256");

    for (claim, value, expected) in [
        ("groups", json!(vec![Uuid::nil(); 300]), 200),
        ("groups", json!(vec![Uuid::nil(); 1000]), 401),
        ("aud", json!("mobile"), 200),
        ("aud", json!(["other", "web"]), 200),
        ("aud", json!("other"), 401),
        ("iss", json!("idp"), 200),
        ("iss", json!("https://idp/"), 401),
        ("name", json!(["an", "odd", "shape"]), 200),
    ] {
        let mut claims = a.claims();
        claims[claim] = value;

        let token = key.sign(json!({ "alg": "ES256" }), &claims);
        assert_eq!(
            a.status(key.jwk(json!({})), &token).await,
            expected,
            "{claim}"
        );
    }
}

#[tokio::test]
async fn a_remembered_pair_goes_with_the_providers_key_and_vouches_for_no_other_pair() {
    let a = Authz::new().await;
    let key = Key::curve("P-256");
    let jwks = Jwks::of(&[key.jwk(json!({}))]).await;
    let sentinel = a.builder(&jwks).build().unwrap();
    let bearer = key.sign(json!({ "alg": "ES256" }), &a.claims());
    let authz = a.user.authz_token("docs");
    assert_eq!(status(&sentinel, &bearer, Some(authz.expose())).await, 200);

    let for_billing = a.user.authz_token("billing");
    assert_eq!(
        status(&sentinel, "garbage", Some(authz.expose())).await,
        401
    );
    assert_eq!(
        status(&sentinel, &bearer, Some(for_billing.expose())).await,
        403
    );
    assert_eq!(status(&sentinel, &bearer, None).await, 401);

    let new = Key::curve("P-256");
    jwks.publish(&[new.jwk(json!({}))]).await;
    let new_bearer = new.sign(json!({ "alg": "ES256" }), &a.claims());
    assert_eq!(
        status(&sentinel, &new_bearer, Some(authz.expose())).await,
        200
    );
    assert_eq!(status(&sentinel, &bearer, Some(authz.expose())).await, 401);
}

#[tokio::test]
async fn connect_refuses_a_wrong_jwks_url_and_starts_through_an_outage() {
    let a = Authz::new().await;
    let jwks = Jwks::of(&[]).await;
    let no_retries = RetryConfig::default().retries(0);

    for (reply, expected) in [
        (ResponseTemplate::new(404), 500),
        (ResponseTemplate::new(302), 500),
        (ResponseTemplate::new(200).set_body_string("<html>"), 500),
        (
            ResponseTemplate::new(200).set_body_json(json!({ "jwks_uri": "elsewhere" })),
            500,
        ),
        (ResponseTemplate::new(503), 200),
        (ResponseTemplate::new(429), 200),
    ] {
        jwks.answer(reply).await;
        let of_provider = a.builder(&jwks);
        let of_sentinel =
            Sentinel::builder(a.server.url(), "docs", "sk_test_docs").directory_url(jwks.0.uri());

        for builder in [of_provider, of_sentinel] {
            assert_eq!(
                status_of(builder.retry(no_retries).connect().await),
                expected
            );
        }
    }
}

#[tokio::test]
async fn a_program_that_may_never_verify_starts_without_a_jwks() {
    let internal = wiremock::MockServer::start().await;
    let whoami = json!({ "service_name": "docs", "effective_scope": "docs" });
    Mock::given(wiremock::matchers::path("/realm/whoami"))
        .respond_with(ResponseTemplate::new(200).set_body_json(whoami))
        .mount(&internal)
        .await;
    let builder = || Sentinel::builder(internal.uri(), "docs", "sk_key");

    builder().connect().await.unwrap();

    let error = builder()
        .issuer("https://example.com")
        .connect()
        .await
        .unwrap_err();
    assert!(error.detail().contains("directory_url"), "{error}");
}

#[tokio::test]
async fn a_token_that_no_known_key_signed_is_not_the_users_fault_while_the_jwks_is_down() {
    let (_, jwks, sentinel, _) = warm().await;
    let new = Key::rsa(1);

    jwks.answer(ResponseTemplate::new(500)).await;

    for kid in [None, Some("a")] {
        assert_eq!(status(&sentinel, &new.access_token(kid), None).await, 503);
    }
}

#[tokio::test]
async fn a_token_ends_by_one_clock_whether_or_not_it_was_verified_before() {
    let mock = MockBackend::new();
    let server = MockServer::start(&mock).await.unwrap();
    let user = mock.workspace("acme").member("User", Role::Viewer);
    let sentinel = crate::support::client(&server, &mock).build().unwrap();
    let [seen, unseen] = [(); 2].map(|()| user.token_expiring_in(Duration::from_secs(60)));

    sentinel.caller(&seen).await.unwrap();
    skip(61 * SECOND).await;

    for token in [seen, unseen] {
        assert_eq!(status_of(sentinel.caller(&token).await), 401);
    }
}
