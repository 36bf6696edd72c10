//! What a client logs about its settings when it starts.

use std::time::Duration;

use humantime::format_duration;

use crate::config::Config;

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

/// The URL has been checked by now, and holds no password. That of Redis may, so it is left out.
pub(super) fn connected(config: &Config, scope: Option<&str>, has_redis: bool) {
    let mode = match (&config.identity_provider, &config.auto_resolve) {
        (_, Some(_)) => "authz with auto_resolve",
        (Some(_), None) => "authz",
        (None, None) => "proxy",
    };
    let cache = match config.cache_ttl {
        Duration::ZERO => "off".to_owned(),
        ttl => format_duration(ttl).to_string(),
    };
    let redis = if has_redis { "on" } else { "off" };

    tracing::info!(
        target: "sentinel_auth",
        server = config.url, scope, mode, cache, redis,
        "connected to Sentinel"
    );
}

/// Other libraries count in milliseconds, so `timeout = 5000` is an easy slip, and so is `500m`.
pub(super) fn odd_durations(config: &Config) {
    let retry = &config.retry;

    for (setting, value, likely) in [
        ("timeout", retry.timeout, 20 * MILLISECOND..4 * MINUTE),
        ("deadline", retry.deadline, 20 * MILLISECOND..8 * MINUTE),
        ("backoff", retry.backoff, Duration::ZERO..20 * SECOND),
        (
            "cache_ttl",
            config.cache_ttl,
            200 * MILLISECOND..61 * MINUTE,
        ),
        (
            "cache_settle_time",
            config.cache_settle_time,
            200 * MILLISECOND..15 * MINUTE,
        ),
    ] {
        if !value.is_zero() && !likely.contains(&value) {
            tracing::warn!(
                target: "sentinel_auth",
                "the setting {setting} is {}, which may be in the wrong unit: a bare number is \
                 seconds, `ms` is milliseconds and `m` is minutes",
                format_duration(value)
            );
        }
    }
}
