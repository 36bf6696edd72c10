//! TLS, proxies, the user's changes to the client, and split listeners.

use std::{env, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use sentinel_core::*;
use sentinel_http::{HttpBackend, reqwest};
use serde_json::Value;
use tokio::{net::TcpListener, sync::watch};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{ServerConfig, crypto::aws_lc_rs},
};

use crate::support::*;

/// Serves "allowed" over TLS as `name`. Gives the URL, and the PEM of the CA behind it.
async fn tls_server(name: &str) -> (String, String) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new([name.into()])
        .unwrap()
        .signed_by(&key, &authority);
    let url = serve_tls(certificate.unwrap(), key).await;
    (url, authority.pem())
}

#[tokio::test]
async fn a_server_certificate_that_is_marked_as_a_ca_is_explained() {
    let mut own = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let key = KeyPair::generate().unwrap();
    let certificate = own.self_signed(&key).unwrap();
    let pem = certificate.pem();
    let url = serve_tls(certificate, key).await;

    let error = can(&builder(&url).ca_pem(pem).build().unwrap())
        .await
        .unwrap_err();
    assert!(error.detail().contains("CA:FALSE"), "{error}");
}

async fn serve_tls(certificate: rcgen::Certificate, key: KeyPair) -> String {
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key.into());
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            if let Ok(stream) = acceptor.accept(listener.accept().await.unwrap().0).await {
                answer(stream, allowed(), &watch::Sender::default()).await;
            }
        }
    });
    url
}

#[tokio::test]
async fn a_private_ca_is_trusted_only_when_given() {
    let (url, ca) = tls_server("127.0.0.1").await;
    for pem in [ca.clone(), format!("\u{feff}{}", ca.replace('\n', "\r\n"))] {
        assert!(
            can(&builder(&url).ca_pem(pem).build().unwrap())
                .await
                .unwrap()
        );
    }
    let error = can(&builder(&url).build().unwrap()).await.unwrap_err();
    assert!(error.detail().contains("certificate"), "{error}");
}

#[tokio::test]
async fn a_certificate_for_another_host_is_refused() {
    let (url, ca) = tls_server("other.example").await;
    let error = can(&builder(&url).ca_pem(ca).build().unwrap())
        .await
        .unwrap_err();
    assert!(error.detail().contains("not valid for name"), "{error}");
}

#[test]
fn bad_settings_are_named() {
    let url = "https://localhost";
    let mut retry = sentinel_http::RetryConfig::default();
    retry.deadline = std::time::Duration::MAX;
    let junk = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    for (builder, expected) in [
        (
            builder(url).ca_pem("not a certificate"),
            "the CA must be PEM",
        ),
        (builder(url).ca_pem(junk), "cannot set up TLS"),
        (
            builder(url).client(|client| client.user_agent("a\nb")),
            "cannot set up TLS or HTTP",
        ),
        (
            builder(url).directory_url("localhost"),
            "directory_url must start with",
        ),
        (builder(url).retry(retry), "deadline must be"),
        (
            HttpBackend::builder(url, "Docs", KEY),
            "service_name must match",
        ),
        (
            HttpBackend::builder(url, "docs", "sk_a\nb"),
            "service_key must be printable",
        ),
    ] {
        let error = builder.build().unwrap_err();
        assert!(
            matches!(error, Error::Config { .. }) && error.detail().contains(expected),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_users_changes_hold_for_a_retry_too() {
    let server = Scripted::start([refusal(503, "busy"), allowed()]).await;
    let backend = builder(&server.url).client(|client| client.user_agent("ours"));

    assert!(can(&backend.build().unwrap()).await.unwrap());

    let is_ours = |request: &String| request.contains("user-agent: ours");
    assert_eq!(
        Vec::from_iter(server.requests().iter().map(is_ours)),
        [true; 2]
    );
}

#[tokio::test]
async fn the_users_changes_go_with_a_private_ca() {
    let (url, ca) = tls_server("127.0.0.1").await;
    let backend = builder(&url)
        .ca_pem(ca)
        .client(|client| client.https_only(true));

    assert!(can(&backend.build().unwrap()).await.unwrap());
}

#[tokio::test]
async fn no_change_to_the_client_makes_it_follow_a_redirect() {
    let changes: [fn(reqwest::ClientBuilder) -> reqwest::ClientBuilder; 2] = [
        |client| client.redirect(reqwest::redirect::Policy::limited(5)),
        |_| reqwest::Client::builder().no_proxy(),
    ];

    for change in changes {
        let target = Scripted::start([allowed()]).await;
        let redirect = reply_with(307, &format!("location: {}", target.url), "");
        let server = Scripted::start([redirect.clone(), refusal(503, "busy"), redirect]).await;
        let backend = builder(&server.url).client(change).build().unwrap();

        // The second call meets the redirect on a retry, which has a client of its own.
        for _ in 0..2 {
            assert_eq!(can(&backend).await.unwrap_err().status_code(), Some(307));
        }
        assert_eq!(target.requests(), [""; 0]);
    }
}

#[tokio::test]
async fn the_directory_and_the_keys_can_live_at_a_second_url() {
    let internal = Scripted::start([allowed()]).await;
    let public = Scripted::start([reply(200, "[]")]).await;
    let backend = builder(&internal.url).directory_url(format!("{}/auth", public.url));
    let backend = backend.build().unwrap();
    assert!(can(&backend).await.unwrap());
    backend.list_groups(&token(), DOC.into()).await.unwrap();
    backend.key_set().fetch::<Value>().await.unwrap();
    let [groups, keys] = public.requests().try_into().unwrap();
    assert!(groups.starts_with("get /auth/workspaces/"));
    assert!(keys.starts_with("get /auth/.well-known/jwks.json") && !keys.contains(KEY));
}

/// The variables are global, so the test runs itself again in a process that has them.
#[tokio::test]
async fn proxy_variables_are_honoured() {
    if let Ok(url) = env::var("PROXY_TEST_URL") {
        assert!(can(&builder(&url).build().unwrap()).await.unwrap());
        return;
    }

    // Only the proxy would look this name up, and it answers by itself.
    let proxy = Scripted::start([allowed()]).await;
    let mut child = std::process::Command::new(env::current_exe().unwrap());
    child
        .args(["--exact", "deployment::proxy_variables_are_honoured"])
        .env_clear();
    child.envs([
        ("PROXY_TEST_URL", "http://sentinel.invalid"),
        ("HTTP_PROXY", &proxy.url),
    ]);

    let output = tokio::task::spawn_blocking(move || child.output())
        .await
        .unwrap();
    assert!(output.unwrap().status.success());
    assert_eq!(proxy.requests().len(), 1);
}

#[test]
fn a_second_runtime_works_while_the_first_is_idle() {
    use sentinel_mock::{MockBackend, MockServer};
    use tokio::runtime::{Builder, Runtime};

    let mock = MockBackend::new();
    let servers_runtime = Runtime::new().unwrap();
    let server = servers_runtime.block_on(MockServer::start(&mock)).unwrap();
    let user = mock.workspace("acme").member("Author", Role::Editor);
    let token = user.token();

    let retry = sentinel_http::RetryConfig::default().retries(0);
    let backend = builder(server.url()).retry(retry).build().unwrap();
    let runtimes = [0; 3].map(|_| Builder::new_current_thread().enable_all().build().unwrap());

    for runtime in runtimes.iter().chain(&runtimes) {
        let doc = user.resource("document", Visibility::Private);
        let read = backend.can(&token, "document", doc, Action::View);
        let write = backend.deregister_resource("document", doc);

        assert!(runtime.block_on(read).unwrap());
        runtime.block_on(write).unwrap();
    }
}
