//! Whether the signing keys can be had: at start-up, and for a readiness probe.

use std::sync::Arc;

use sentinel_core::{Error, Result};

use super::{
    TokenVerifier,
    key_cache::{KeyCache, keys_out_of_reach},
};

impl TokenVerifier {
    /// Fetches the keys of a backend that has just connected, and warns of what is wrong.
    ///
    /// A wrong URL is an error if the verifier `is_needed` for certain.
    pub(crate) async fn connect(&mut self, is_needed: bool) -> Result<()> {
        // The server has confirmed our scope.
        self.scope_setting = "the realms of this service and its caller, on the server";

        for (keys, hint) in self.key_caches() {
            load_keys(keys, hint, is_needed).await?;
        }
        Ok(())
    }

    /// Fails unless there are keys to verify a caller with.
    pub(crate) async fn ready(&self) -> Result<()> {
        for (cache, hint) in self.key_caches() {
            let keys = match cache.current().await {
                Some(keys) if !keys.is_empty() => keys,
                _ => cache
                    .load()
                    .await
                    .map_err(|error| without_keys(hint, error))?,
            };

            if keys.is_empty() {
                return Err(Error::config(format!("{hint}: it has no usable key")));
            }
        }
        Ok(())
    }

    /// Each with what to say if it is not where the settings put it.
    fn key_caches(&self) -> Vec<(&Arc<KeyCache>, &'static str)> {
        let mut caches = vec![(
            &self.sentinel.keys,
            "Sentinel's JWKS is not at `url` or `directory_url`",
        )];

        if let Some((provider, _)) = &self.provider {
            caches.push((&provider.keys, "`idp_jwks_url` is not a JWKS"));
        }
        caches
    }
}

async fn load_keys(keys: &Arc<KeyCache>, hint: &str, is_needed: bool) -> Result<()> {
    match keys.load().await {
        Ok(keys) if keys.is_empty() => {
            tracing::warn!("a JWKS has no usable key, so every caller will be refused");
        }
        Ok(_) => {}
        Err(error) if !shows_a_wrong_url(&error) => {
            tracing::warn!(error = %format_args!("{error:#}"), "a JWKS is out of reach; callers get a 503 until it is back");
        }
        Err(error) if is_needed => return Err(without_keys(hint, error)),
        Err(error) => {
            tracing::warn!(error = %format_args!("{error:#}"), "{hint}, so no caller can be verified")
        }
    }
    Ok(())
}

fn without_keys(hint: &str, error: Error) -> Error {
    if shows_a_wrong_url(&error) {
        return error.blame_setting(hint);
    }
    keys_out_of_reach(error)
}

fn shows_a_wrong_url(error: &Error) -> bool {
    match error.status_code() {
        Some(408 | 429 | 500..) => false,
        Some(_) => true,
        None => matches!(error, Error::MalformedReply { .. }),
    }
}
