//! The environment variables that are meant for us.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
};

use sentinel_core::validate::Quoted;

use super::value::Value;

const PREFIX: &str = "SENTINEL_";
/// The server is called Duar since its 1.0.
const DUAR_PREFIX: &str = "DUAR_";

/// A name that differs from a setting's in more letters than this is not taken for a slip.
const MAX_SLIPS: usize = 3;

pub(super) struct Variables {
    prefix: &'static str,
    /// Reading a value takes it out. An empty one counts as not set, and is not here.
    values: BTreeMap<String, Value>,
    /// The names, of either prefix, that are there with an empty value.
    blank: BTreeSet<String>,
    /// The names that have the other prefix. They are probably meant for us, unless that prefix has
    /// a URL of its own, and then this is empty.
    misprefixed: BTreeSet<String>,
}

impl Variables {
    /// Keeps one prefix only, so that one server's key is never sent to another's URL.
    pub(super) fn new(
        all: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Self {
        let mut values = BTreeMap::new();
        for (name, value) in all {
            if let Ok(name) = name.into().into_string()
                && (name.starts_with(PREFIX) || name.starts_with(DUAR_PREFIX))
            {
                let value = value
                    .into()
                    .into_string()
                    .map_or(Value::Unreadable, Value::Text);
                values.insert(name, value);
            }
        }
        let blank = values.extract_if(.., |_, value| value.is_blank());
        let blank = blank.map(|(name, _)| name).collect();

        let has_url = |prefix| values.contains_key(&format!("{prefix}URL"));
        let prefix = if !has_url(PREFIX) && has_url(DUAR_PREFIX) {
            DUAR_PREFIX
        } else {
            PREFIX
        };

        let is_for_another_server = has_url(PREFIX) && has_url(DUAR_PREFIX);
        let others = values.extract_if(.., |name, _| !name.starts_with(prefix));
        let mut misprefixed = BTreeSet::from_iter(others.map(|(name, _)| name));
        if is_for_another_server {
            misprefixed.clear();
        }

        Self {
            prefix,
            values,
            blank,
            misprefixed,
        }
    }

    pub(super) fn is_blank(&self, setting: &str) -> bool {
        self.blank.contains(&self.name_of(setting))
    }

    /// The variable that gives this setting under the prefix that is not read.
    pub(super) fn misprefixed(&self, setting: &str) -> Option<&String> {
        self.misprefixed
            .iter()
            .find(|name| suffix_of(name) == setting.to_uppercase())
    }

    pub(super) fn name_of(&self, setting: &str) -> String {
        format!("{}{}", self.prefix, setting.to_uppercase())
    }

    pub(super) fn take(&mut self, setting: &str) -> Option<Value> {
        self.values.remove(&self.name_of(setting))
    }

    /// The environment is shared with other programs, so a name that nobody read is no error.
    pub(super) fn warn_of_unread(&self, settings: &[&str]) {
        for name in self
            .misprefixed
            .iter()
            .filter(|name| !is_set_by_kubernetes(suffix_of(name)))
        {
            tracing::warn!(
                target: "sentinel_auth",
                "the variable {} is ignored, since only those that start with {} are read",
                Quoted(name), self.prefix
            );
        }

        for name in self.values.keys() {
            let suffix = suffix_of(name);
            if is_set_by_kubernetes(suffix) {
                continue;
            }

            let slips =
                |setting: &&&str| strsim::damerau_levenshtein(setting, &suffix.to_lowercase());
            let closest = settings.iter().min_by_key(slips);
            let hint = match closest.filter(|setting| slips(setting) <= MAX_SLIPS) {
                Some(setting) => format!("; did you mean {}?", self.name_of(setting)),
                None => String::new(),
            };
            tracing::warn!(target: "sentinel_auth", "the variable {} is not a setting, and is ignored{hint}", Quoted(name));
        }
    }
}

fn suffix_of(name: &str) -> &str {
    name.split_once('_').map_or(name, |(_, suffix)| suffix)
}

/// Kubernetes gives every pod such variables for each service whose name starts with `sentinel`.
fn is_set_by_kubernetes(suffix: &str) -> bool {
    suffix.ends_with("SERVICE_HOST") || suffix.split('_').any(|word| word == "PORT")
}
