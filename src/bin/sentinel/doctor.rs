//! `sentinel doctor`.

use std::{
    fs,
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use sentinel_auth::{
    Config, Credentials, Error, Result, Sentinel, SentinelBuilder, Token, Uuid,
    reqwest::{self, Certificate, Client, Url, header::DATE, redirect::Policy},
    validate::Quoted,
};
use serde_json::json;

use crate::{
    log,
    report::{Exit, Report},
    why::Unverified,
};

/// With more than this between the clocks, tokens seem to end early or late.
const LARGEST_SKEW: Duration = Duration::from_secs(30);
const WAIT_FOR_REDIS: Duration = Duration::from_secs(3);

/// `{"alg":"RS256"}`, no claims, and a signature that no key made.
const UNSIGNED: &str = "eyJhbGciOiJSUzI1NiJ9.e30.AAAA";

const READ_ITS_LOG: &str = "Read the log of the server, or of its gateway.";
const ADD_WORKERS: &str = "That is slow. Give the server more workers, or raise timeout.";

const STEPS: [&str; 6] = [
    "settings",
    "server",
    "key",
    "scope",
    "signing keys",
    "redis",
];

struct Finding {
    status: &'static str,
    detail: String,
    cure: Option<&'static str>,
}

fn ok(detail: impl ToString) -> Finding {
    Finding {
        status: "ok",
        detail: detail.to_string(),
        cure: None,
    }
}

fn skipped(reason: &str) -> Finding {
    Finding {
        status: "skipped",
        ..ok(reason)
    }
}

fn failed(detail: impl ToString, cure: &'static str) -> Finding {
    Finding {
        status: "failed",
        cure: Some(cure),
        ..ok(detail)
    }
}

pub(crate) async fn examine(config: Result<Config>) -> Report {
    let findings = findings(config).await;
    let is_well = findings.iter().all(|finding| finding.cure.is_none());

    let line = |(step, finding): (&&str, &Finding)| {
        let cure = finding
            .cure
            .map(|cure| format!(". {cure}"))
            .unwrap_or_default();
        format!(
            "{:<8} {step:<13} {}{cure}",
            finding.status,
            finding.detail.trim_end_matches('.')
        )
    };
    let object = |(step, finding): (&&str, &Finding)| {
        let Finding {
            status,
            detail,
            cure,
        } = finding;
        json!({ "step": step, "status": status, "detail": detail, "cure": cure })
    };

    let steps = || STEPS.iter().zip(&findings);
    Report {
        exit: Exit::of(is_well),
        lines: steps().map(line).collect(),
        json: json!({ "ok": is_well, "steps": Vec::from_iter(steps().map(object)) }),
    }
}

/// One for each of `STEPS`.
async fn findings(config: Result<Config>) -> [Finding; 6] {
    // Building finds what reading cannot, such as a file that is missing. Redis has its own step.
    let built = config.and_then(|config| {
        let mut plain = config.clone();
        plain.redis_url = None;
        plain.clone().into_builder().build()?;
        Ok((config, plain))
    });
    let (config, plain) = match built {
        Ok(both) => both,
        Err(error) => {
            let mut findings = STEPS.map(|_| skipped("it needs the settings"));
            findings[0] = failed(
                error.detail(),
                "Give it the service's own variables, or --config FILE.",
            );
            return findings;
        }
    };

    let mode = if config.identity_provider.is_some() {
        "authz"
    } else {
        "proxy"
    };
    let warnings = log::take()
        .into_iter()
        .map(|warning| format!("; {warning}"));
    let settings = ok(format!(
        "{} at {}, in {mode} mode{}",
        Quoted(&config.service_name),
        config.url,
        String::from_iter(warnings)
    ));

    let (mut server, is_reachable) = match server(&config).await {
        Ok(finding) => (finding, true),
        Err(cause) => (
            failed(
                cause,
                "Check url, ca_file and the network, and that the server runs.",
            ),
            false,
        ),
    };

    let mut connected = None;
    if is_reachable {
        let outcome = connected.insert(keyless(&plain).connect().await);

        if let Ok(sentinel) = outcome
            && server.cure.is_none()
        {
            server = trouble_of(sentinel).await.unwrap_or(server);
        }
    }
    let [key, scope] = key_and_scope(&config, connected.as_ref());
    let signing_keys = signing_keys(plain).await;

    // All that the steps so far have logged is in their findings.
    log::take();
    let redis = redis(config, connected.is_some_and(|outcome| outcome.is_ok())).await;
    [settings, server, key, scope, signing_keys, redis]
}

/// `/health` does not show that the server's database works, and a readiness probe does.
async fn trouble_of(sentinel: &Sentinel) -> Option<Finding> {
    if let Err(error) = sentinel.ready().await {
        return Some(failed(format!("{error:#}"), READ_ITS_LOG));
    }

    let slow = log::take().into_iter().find(|line| line.contains("slow"));
    slow.map(|warning| failed(warning, ADD_WORKERS))
}

/// A client that fetches no signing keys.
fn keyless(config: &Config) -> SentinelBuilder {
    config.clone().into_builder().authenticator(Unverified)
}

/// Any reply will do, since a gateway need not pass `/health` on. It is sent with no key.
async fn server(config: &Config) -> Result<Finding, String> {
    let began = Instant::now();
    let reply = health(config).await.map_err(|error| {
        let causes = std::iter::successors(Some(&*error), |error| error.source());
        format!("no reply: {}", causes.last().unwrap_or(&*error))
    })?;
    let took = began.elapsed();

    let date = reply
        .headers()
        .get(DATE)
        .and_then(|date| date.to_str().ok());
    let theirs = date.and_then(|date| httpdate::parse_http_date(date).ok());
    let skew = theirs.map(|theirs| {
        SystemTime::now()
            .duration_since(theirs)
            .unwrap_or_else(|ahead| ahead.duration())
    });

    let clock = match skew {
        Some(skew) if skew > LARGEST_SKEW => format!("its clock is {} s off ours", skew.as_secs()),
        Some(_) => "its clock agrees with ours".into(),
        None => "it does not tell its time".into(),
    };
    let detail = format!("it answers in {} ms, and {clock}", took.as_millis());

    Ok(if reply.status().is_server_error() {
        failed(format!("it answers {}", reply.status()), READ_ITS_LOG)
    } else if skew > Some(LARGEST_SKEW) {
        failed(
            detail,
            "Set both clocks by NTP, or tokens end at the wrong time.",
        )
    } else if took > config.retry.timeout / 4 {
        failed(detail, ADD_WORKERS)
    } else {
        ok(detail)
    })
}

async fn health(config: &Config) -> Result<reqwest::Response, Box<dyn std::error::Error>> {
    let url = Url::parse(&format!("{}/health", config.url.trim_end_matches('/')))?;
    let mut client = Client::builder()
        .redirect(Policy::none())
        .timeout(config.retry.timeout);

    // As the SDK does, it reaches loopback directly.
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    if host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()) {
        client = client.no_proxy();
    }
    if url.scheme() == "http" {
        client = client.tls_certs_only([]);
    } else if let Some(path) = &config.ca_file {
        client = client.tls_certs_merge(Certificate::from_pem_bundle(&fs::read(path)?)?);
    }
    Ok(client.build()?.get(url).send().await?)
}

fn key_and_scope(config: &Config, connected: Option<&Result<Sentinel>>) -> [Finding; 2] {
    let accepted = || ok("the server accepts it");
    let key_failed = |error: &Error, cure| {
        [
            failed(format!("{error:#}"), cure),
            skipped("it needs the key"),
        ]
    };

    match connected {
        None => [0; 2].map(|_| skipped("it needs the server")),
        Some(Ok(sentinel)) => {
            let scope = sentinel.permissions().scope().unwrap_or_default();
            let scope = match scope == config.service_name {
                true => format!("{scope}, the same as service_name"),
                false => format!("the realm {scope}, so the service must start with connect()"),
            };
            [accepted(), ok(scope)]
        }
        Some(Err(Error::Config { detail, .. })) if detail.starts_with("service_name") => [
            accepted(),
            failed(
                detail,
                "Set service_name to the name that the key belongs to.",
            ),
        ],
        // The server also answers a wrong key with 429, once it has refused that often enough.
        Some(Err(error @ (Error::ServiceKeyRefused { .. } | Error::RateLimited { .. }))) => {
            key_failed(
                error,
                "Take service_key from the admin panel. A new key needs 5 seconds.",
            )
        }
        Some(Err(error)) => key_failed(
            error,
            "Check that url leads to Sentinel, with its prefix, and read its log.",
        ),
    }
}

/// A token that nobody signed is refused only once the keys are there, and fails otherwise.
async fn signing_keys(mut config: Config) -> Finding {
    let token = Token::new(UNSIGNED).expect("it is a valid header");
    let workspace = Uuid::nil().to_string();
    let credentials =
        Credentials::new(token, None).with_workspace_header(Some(workspace.as_bytes()));

    let refuses = async |config: Config| match config
        .into_builder()
        .build()?
        .authenticate(&credentials)
        .await
    {
        Err(Error::TokenRefused { .. }) | Ok(_) => Ok(()),
        Err(error) => Err(error),
    };

    // With `auto_resolve`, the provider's keys are the first that a caller needs.
    let mut of_provider = config.clone();
    of_provider.auto_resolve = Some("any".into());
    let has_provider = config.identity_provider.take().is_some();
    config.auto_resolve = None;

    if let Err(error) = refuses(config).await {
        return failed(
            error.detail(),
            "Check that url, or else directory_url, serves /.well-known/jwks.json.",
        );
    }
    if !has_provider {
        return ok("Sentinel's are there");
    }
    match refuses(of_provider).await {
        Ok(()) => ok("Sentinel's and the provider's are there"),
        Err(error) => failed(
            error.detail(),
            "Check idp_jwks_url, and that this host may reach it.",
        ),
    }
}

/// The cache is in use only once it has heard its own probe, which other instances ignore.
async fn redis(mut config: Config, can_connect: bool) -> Finding {
    const CURE: &str =
        "Check the host and the password in redis_url, which must lead to the master.";

    if config.redis_url.is_none() {
        return skipped("redis_url is not set");
    }
    config.cache_ttl = config.cache_ttl.max(Duration::from_secs(1));

    // The channel is named after the scope, which only the server knows.
    let built = match can_connect {
        true => keyless(&config).connect().await,
        false => keyless(&config).build(),
    };
    let sentinel = match built {
        Ok(sentinel) => sentinel,
        Err(error) => return failed(error.detail(), CURE),
    };

    let began = Instant::now();
    while !sentinel.is_caching() && began.elapsed() < WAIT_FOR_REDIS {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }

    let is_heard = sentinel.is_caching();
    let reason = log::take().into_iter().rfind(|line| line.contains("Redis"));
    sentinel.close().await;

    match is_heard {
        true => ok("this host hears its own announcements"),
        false => failed(reason.unwrap_or("no probe came back".into()), CURE),
    }
}
