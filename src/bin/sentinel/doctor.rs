//! `sentinel doctor`.

use std::time::{Duration, Instant, SystemTime};

use sentinel_auth::{
    Config, Error, HttpBackend, Result, Sentinel, TokenVerifier,
    reqwest::{Response, header::DATE},
    validate::Quoted,
};
use sentinel_cache::__private::probe_redis;
use sentinel_http::__private::client_of;
use serde_json::json;

use crate::{
    log,
    report::{Exit, Report},
    why::Unverified,
};

/// With more than this between the clocks, tokens seem to end early or late.
const LARGEST_SKEW: Duration = Duration::from_secs(30);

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

    let mut lines = Vec::new();
    let mut steps = Vec::new();

    for (step, finding) in STEPS.iter().zip(findings) {
        let status = finding.status;
        let detail = finding.detail.trim_end_matches('.');

        lines.push(match finding.cure {
            Some(cure) => format!("{status:<8} {step:<13} {detail}. {cure}"),
            None => format!("{status:<8} {step:<13} {detail}"),
        });
        steps.push(
            json!({ "step": step, "status": status, "detail": finding.detail, "cure": finding.cure }),
        );
    }

    Report {
        exit: Exit::of(is_well),
        lines,
        json: json!({ "ok": is_well, "steps": steps }),
    }
}

/// One for each of `STEPS`.
async fn findings(config: Result<Config>) -> [Finding; 6] {
    // Building finds what reading cannot, such as a file that is missing.
    let built = config.and_then(|config| {
        without_redis(&config).into_builder().build()?;
        let settings = settings(&config);
        let http = config.clone().into_builder().__http_backend()?;
        Ok((config, settings, http))
    });
    let (config, settings, http) = match built {
        Ok(built) => built,
        Err(error) => {
            let cure = "Give it the service's own variables, or --config FILE.";

            let mut findings = STEPS.map(|_| skipped("it needs the settings"));
            findings[0] = failed(error.detail(), cure);
            return findings;
        }
    };

    let (server, connected) = server_and_client(&config, &http).await;
    let [key, scope] = key_and_scope(&config, connected.as_ref());
    let signing_keys = signing_keys(&config, &http).await;
    let redis = redis(&config, connected.and_then(Result::ok)).await;

    // What the steps have logged is in their findings.
    log::take();
    [settings, server, key, scope, signing_keys, redis]
}

/// Redis has a step of its own, and must not fail the others.
fn without_redis(config: &Config) -> Config {
    let mut config = config.clone();
    config.redis_url = None;
    config
}

fn settings(config: &Config) -> Finding {
    let name = Quoted(&config.service_name);
    let mode = match config.identity_provider {
        Some(_) => "authz",
        None => "proxy",
    };

    let mut parts = vec![format!("{name} at {}, in {mode} mode", config.url)];
    parts.extend(log::take());
    ok(parts.join("; "))
}

/// Also gives the outcome of connecting, unless the server is out of reach.
async fn server_and_client(
    config: &Config,
    http: &HttpBackend,
) -> (Finding, Option<Result<Sentinel>>) {
    let health = match health(config, http).await {
        Ok(finding) => finding,
        Err(cause) => {
            let cure = "Check url, ca_file and the network, and that the server runs.";
            return (failed(cause, cure), None);
        }
    };

    // The signing keys have a step of their own, so this client fetches none.
    let builder = without_redis(config).into_builder();
    let connected = builder.authenticator(Unverified).connect().await;

    let trouble = match &connected {
        Ok(sentinel) if health.cure.is_none() => database_trouble(config, sentinel).await,
        _ => None,
    };
    (trouble.unwrap_or(health), Some(connected))
}

/// `/health` does not show that the server's database works, and a readiness probe does.
async fn database_trouble(config: &Config, sentinel: &Sentinel) -> Option<Finding> {
    let began = Instant::now();
    if let Err(error) = sentinel.ready().await {
        return Some(failed(format!("{error:#}"), READ_ITS_LOG));
    }
    let took = began.elapsed();

    let detail = format!("it reads a record in {} ms", took.as_millis());
    is_slow(config, took).then(|| failed(detail, ADD_WORKERS))
}

fn is_slow(config: &Config, took: Duration) -> bool {
    took > config.retry.timeout / 4
}

/// Any reply will do, since a gateway need not pass `/health` on. It is sent with no key.
async fn health(config: &Config, http: &HttpBackend) -> Result<Finding, String> {
    let began = Instant::now();
    let reply = get_health(config, http).await.map_err(|error| {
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
    } else if is_slow(config, took) {
        failed(detail, ADD_WORKERS)
    } else {
        ok(detail)
    })
}

async fn get_health(
    config: &Config,
    http: &HttpBackend,
) -> Result<Response, Box<dyn std::error::Error>> {
    let client = client_of(http)?;

    let url = format!("{}/health", config.url.trim_end_matches('/'));
    Ok(client.get(url).timeout(config.retry.timeout).send().await?)
}

fn key_and_scope(config: &Config, connected: Option<&Result<Sentinel>>) -> [Finding; 2] {
    let accepted = || ok("the server accepts it");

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
        // Building has passed, so with no failed request behind it, this is about whose key it is.
        Some(Err(Error::Config {
            detail,
            source: None,
            ..
        })) => [
            accepted(),
            failed(
                detail,
                "Set service_name to the name that the key belongs to.",
            ),
        ],
        Some(Err(error)) => {
            let cure = match error {
                // The server also answers a wrong key with 429, once it has refused that often enough.
                Error::ServiceKeyRefused { .. } | Error::RateLimited { .. } => {
                    "Take service_key from the admin panel. A new key needs 5 seconds."
                }
                _ => "Check that url leads to Sentinel, with its prefix, and read its log.",
            };
            let key = failed(format!("{error:#}"), cure);
            [key, skipped("it needs the key")]
        }
    }
}

async fn signing_keys(config: &Config, http: &HttpBackend) -> Finding {
    let verifier = TokenVerifier::new(http);
    if let Err(error) = verifier.__ready().await {
        let cure = "Check that url, or else directory_url, serves /.well-known/jwks.json.";
        return failed(format!("{error:#}"), cure);
    }
    let Some(provider) = &config.identity_provider else {
        return ok("Sentinel's are there");
    };

    // It keeps Sentinel's keys, so only the provider's can fail now.
    match async { verifier.authz_mode(provider)?.__ready().await }.await {
        Ok(()) => ok("Sentinel's and the provider's are there"),
        Err(error) => failed(
            format!("{error:#}"),
            "Check idp_jwks_url, and that this host may reach it.",
        ),
    }
}

async fn redis(config: &Config, connected: Option<Sentinel>) -> Finding {
    const CURE: &str =
        "Check the host and the password in redis_url, which must lead to the master.";

    let redis = match config.clone().into_builder().__redis_config() {
        Ok(Some(redis)) => redis,
        Ok(None) => return skipped("redis_url is not set"),
        Err(error) => return failed(error.detail(), CURE),
    };

    // The channel is named after the scope, which only the server knows.
    let scope = connected.as_ref().and_then(|it| it.permissions().scope());

    match probe_redis(&redis, scope.unwrap_or(&config.service_name)).await {
        Ok(()) => ok("this host hears its own announcements"),
        Err(cause) => failed(cause, CURE),
    }
}
