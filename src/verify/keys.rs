//! An issuer's public keys, fetched as seldom as rotation allows.

use std::{collections::HashMap, sync::Arc, time::Duration};

use jsonwebtoken::DecodingKey;
use parking_lot::Mutex;
use sentinel_core::{Error, Result};
use sentinel_http::KeySetSource;
use serde::Deserialize;
use tokio::{sync::watch, time::Instant};

/// After this, the next use refreshes the keys, so that a retired one stops working.
const MAX_AGE: Duration = Duration::from_secs(5 * 60);
/// No fetch follows this soon on one that did not find its key, whatever ids callers invent.
const PAUSE_AFTER_MISS: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

type Keys = HashMap<String, Arc<DecodingKey>>;

pub(super) struct KeyCache {
    source: KeySetSource,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    keys: Keys,
    fresh_until: Option<Instant>,
    paused_until: Option<Instant>,
    /// Why the last fetch failed.
    failure: Option<Error>,
    /// Closes when the last fetch ends.
    fetch: Option<watch::Receiver<()>>,
}

impl KeyCache {
    pub(super) fn new(source: KeySetSource) -> Self {
        Self {
            source,
            state: Arc::default(),
        }
    }

    pub(super) async fn get(&self, kid: &str) -> Result<Arc<DecodingKey>> {
        let fetch = {
            let mut state = self.state.lock();
            if let Some(key) = state.keys.get(kid).cloned() {
                if state.fresh_until <= Some(Instant::now()) {
                    self.fetch(&mut state, kid);
                }
                return Ok(key);
            }
            self.fetch(&mut state, kid)
        };
        if let Some(mut fetch) = fetch {
            // Nothing is ever sent, so this returns when the channel closes.
            let _ = fetch.changed().await;
        }
        let state = self.state.lock();
        state
            .keys
            .get(kid)
            .cloned()
            .ok_or_else(|| match &state.failure {
                // Whatever status the JWKS answered with, it is no verdict on the caller.
                Some(error) => {
                    Error::transport(format!("cannot fetch signing keys: {error}"), error.clone())
                }
                None => Error::token_refused("The token is signed with an unknown key"),
            })
    }

    /// The fetch under way, or a new one unless it is too soon. It is a task of its own, so that
    /// callers who hang up can neither end it nor start it over.
    fn fetch(&self, state: &mut State, kid: &str) -> Option<watch::Receiver<()>> {
        let is_under_way = state
            .fetch
            .as_ref()
            .is_some_and(|fetch| fetch.has_changed().is_ok());
        if !is_under_way && state.paused_until <= Some(Instant::now()) {
            let (under_way, fetch) = watch::channel(());
            let (source, shared, kid) = (self.source.clone(), self.state.clone(), kid.to_owned());
            state.fetch = Some(fetch);
            tokio::spawn(async move {
                let keys = source.fetch().await.and_then(usable_keys);
                shared.lock().settle(keys, &kid);
                drop(under_way);
            });
        }
        state.fetch.clone()
    }
}

impl State {
    fn settle(&mut self, keys: Result<Keys>, wanted: &str) {
        let now = Instant::now();
        match keys {
            Ok(keys) => {
                self.paused_until = (!keys.contains_key(wanted)).then(|| now + PAUSE_AFTER_MISS);
                (self.keys, self.fresh_until, self.failure) = (keys, Some(now + MAX_AGE), None);
            }
            Err(error) => {
                tracing::warn!(%error, "cannot fetch signing keys; known keys keep working");
                (self.paused_until, self.failure) = (Some(now + PAUSE_AFTER_FAILURE), Some(error));
            }
        }
    }
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Jwk>,
}

/// Every field is optional, so that a key of another kind does not spoil the set.
#[derive(Deserialize)]
struct Jwk {
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    n: Option<String>,
    e: Option<String>,
}

fn usable_keys(set: KeySet) -> Result<Keys> {
    let keys = Keys::from_iter(set.keys.into_iter().filter_map(|jwk| {
        let fits = jwk.alg.is_none_or(|alg| alg == "RS256")
            && jwk.purpose.is_none_or(|purpose| purpose == "sig");
        let key = DecodingKey::from_rsa_components(&jwk.n?, &jwk.e?)
            .ok()
            .filter(|_| fits)?;
        Some((jwk.kid?, Arc::new(key)))
    }));
    if keys.is_empty() {
        return Err(Error::malformed_reply("the key set has no RS256 key"));
    }
    Ok(keys)
}
