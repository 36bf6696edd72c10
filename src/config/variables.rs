//! The environment, and which of its variables are meant for us.

use std::{collections::BTreeMap, ffi::OsString};

use sentinel_core::{Error, Result, validate::Quoted};
use sentinel_http::reqwest::Url;
use strsim::damerau_levenshtein as slips;

use super::value::{Value, unquote};

const SENTINEL: &str = "SENTINEL_";
/// The server is called Duar since its 1.0.
const DUAR: &str = "DUAR_";

/// A name that differs from a setting's in more letters than this is not taken for a slip.
const MAX_SLIPS: usize = 3;

pub(super) struct Variables {
    /// Those of other programs too, since one of ours may be misspelt, or joined to one of theirs.
    all: BTreeMap<String, Value>,
    /// Only one prefix is read, so that one server's key is never sent to another's URL.
    prefix: &'static str,
    other_prefix: &'static str,
}

impl Variables {
    pub(super) fn new(
        all: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Self {
        let mut variables = Self {
            all: BTreeMap::new(),
            prefix: SENTINEL,
            other_prefix: DUAR,
        };

        for (name, value) in all {
            let name = name.into().to_string_lossy().into_owned();
            let value = value.into().into_string();
            let value = value.map_or(Value::Unreadable, Value::Variable);
            variables.all.insert(name, value);
        }

        if !variables.is_set(SENTINEL, "url") && variables.is_set(DUAR, "url") {
            variables.prefix = DUAR;
            variables.other_prefix = SENTINEL;
        }
        variables
    }

    pub(super) fn name_of(&self, setting: &str) -> String {
        name(self.prefix, setting)
    }

    pub(super) fn get(&self, setting: &str) -> Option<&Value> {
        self.all.get(&self.name_of(setting))
    }

    /// For a setting that is not set: fails if it stands under the other prefix, and that has no URL.
    ///
    /// With a URL, even our own, that prefix may be a second client's, which verifies tokens in another
    /// way. It then gets only a warning. `allowed_workspaces` is stricter, since losing it lets all in.
    pub(super) fn refuse_misprefixed(&self, setting: &str) -> Result<()> {
        if self.is_set(self.other_prefix, setting) && !self.is_set(self.other_prefix, "url") {
            return Err(Error::config(format!(
                "{} has the prefix that is not read; name it {}",
                name(self.other_prefix, setting),
                self.name_of(setting)
            )));
        }
        Ok(())
    }

    /// Fails if another variable was meant to set `allowed_workspaces`, or to narrow a file's.
    pub(super) fn refuse_slips_of_allowed_workspaces(&self) -> Result<()> {
        if self.is_set(self.prefix, "allowed_workspaces") {
            return Ok(());
        }
        let right = self.name_of("allowed_workspaces");
        let prefixes = self.prefixes_of_our_server();
        let is_meant = |name: &str| {
            let mut prefixes = prefixes.iter();
            prefixes.any(|prefix| resembles_allowed_workspaces(name, prefix))
        };

        for (name, value) in self.all.iter().filter(|(name, _)| **name != right) {
            // Another program's text, such as a commit message, may well speak of our variable.
            let is_ours = name.starts_with(SENTINEL) || name.starts_with(DUAR);
            let mut joined = (value.texts().into_iter().flat_map(assignments_in))
                .filter(|assignment| is_ours || !assignment.starts_a_word);

            // A flag, such as `DUAR_ALLOW_WORKSPACE_SIGNUP=false`, is no list of workspaces.
            let problem = if is_meant(name) && !value.is_flag() {
                format!("is not read, so it would keep nobody out; name it {right}")
            } else if joined.any(|assignment| is_meant(assignment.name)) {
                format!("holds {right}, which so keeps nobody out; put that on a line of its own")
            } else {
                continue;
            };
            let name = Quoted(name);
            return Err(Error::config(format!("the variable {name} {problem}")));
        }
        Ok(())
    }

    /// The environment is shared with other programs, such as Redis Sentinel, so a name that is no
    /// setting is no error.
    pub(super) fn warn_of_unread(&self, settings: &[String]) {
        for prefix in self.prefixes_of_our_server() {
            for (name, value) in &self.all {
                let Some(suffix) = name.strip_prefix(prefix) else {
                    continue;
                };
                let is_setting = settings.iter().any(|known| known.to_uppercase() == suffix);
                let is_read = is_setting && self.is_set(self.prefix, suffix);

                if is_read || value.is_blank() || is_set_by_kubernetes(suffix) {
                    continue;
                }
                let problem = match prefix == self.prefix {
                    true => format!(
                        "is not a setting, and is ignored{}",
                        self.hint(suffix, settings)
                    ),
                    false => format!(
                        "is ignored, since only those that start with {} are read",
                        self.prefix
                    ),
                };
                tracing::warn!(target: "sentinel_auth", "the variable {} {problem}", Quoted(name));
            }
        }
    }

    fn hint(&self, suffix: &str, settings: &[String]) -> String {
        let distance = |setting: &&String| slips(setting, &suffix.to_lowercase());
        let closest = settings.iter().min_by_key(distance);

        match closest.filter(|setting| distance(setting) <= MAX_SLIPS) {
            Some(setting) => format!("; did you mean {}?", self.name_of(setting)),
            None => String::new(),
        }
    }

    /// The other prefix is meant for us too, unless it has the URL of another server.
    fn prefixes_of_our_server(&self) -> Vec<&'static str> {
        let has_own_url = self.is_set(self.other_prefix, "url");

        match has_own_url && self.url(self.other_prefix) != self.url(self.prefix) {
            true => vec![self.prefix],
            false => vec![self.prefix, self.other_prefix],
        }
    }

    /// In one spelling, whatever its case, default port or trailing slashes.
    fn url(&self, prefix: &str) -> Option<String> {
        let text = self.all.get(&name(prefix, "url"))?.texts().pop()?;
        let url = Url::parse(unquote(text)).ok()?;

        Some(url.as_str().trim_end_matches('/').into())
    }

    fn is_set(&self, prefix: &str, setting: &str) -> bool {
        let value = self.all.get(&name(prefix, setting));
        value.is_some_and(|value| !value.is_blank())
    }
}

fn name(prefix: &str, setting: &str) -> String {
    format!("{prefix}{}", setting.to_uppercase())
}

/// One of our variables with its `=`, inside a text such as `2mSENTINEL_URL=…`.
pub(super) struct Assignment<'a> {
    pub(super) name: &'a str,
    /// Whether whitespace comes before the name, or before a quote or a bracket that opens there.
    starts_a_word: bool,
}

pub(super) fn assignments_in(text: &str) -> impl Iterator<Item = Assignment<'_>> {
    let is_in_name = |c: char| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_';

    text.split_inclusive('=').filter_map(move |part| {
        let part = part.strip_suffix('=')?.trim_end();
        let word = part.rsplit(|c| !is_in_name(c)).next()?;
        let name = &word[word.rfind(SENTINEL).max(word.rfind(DUAR))?..];

        let before = part.strip_suffix(name)?;
        let before = before.trim_end_matches(['`', '"', '\'', '(']);
        Some(Assignment {
            name,
            starts_a_word: before.ends_with(char::is_whitespace),
        })
    })
}

/// A prefix is short, so it may have only one slip: `CHAT_` is another program's.
fn resembles_allowed_workspaces(name: &str, prefix: &str) -> bool {
    // An env file's reader may have kept `export`, and any separator may be mistyped.
    let name = name.trim_start().trim_start_matches("export ");
    let letters = name.replace(|c: char| !c.is_ascii_alphanumeric(), "");
    let letters = letters.to_uppercase();
    let prefix = prefix.trim_end_matches('_');

    let lengths = prefix.len() - 1..=prefix.len() + 1;
    let mut splits = lengths.filter_map(|length| letters.split_at_checked(length));

    splits.any(|(start, rest)| {
        let has_both_words = rest.contains("ALLOW") && rest.contains("WORKSPACE");
        slips(start, prefix) <= 1
            && (has_both_words || slips(rest, "ALLOWEDWORKSPACES") <= MAX_SLIPS)
    })
}

/// Kubernetes gives every pod such variables for each service whose name starts with `sentinel`.
fn is_set_by_kubernetes(suffix: &str) -> bool {
    suffix.ends_with("SERVICE_HOST") || suffix.split('_').any(|word| word == "PORT")
}
