//! What the text of a setting must be. An error names the setting, and never repeats the text.

use sentinel_core::{Error, Result, validate};

use super::Config;

/// What shells, Kubernetes and templates leave behind when they do not fill a value in.
const PLACEHOLDERS: [&str; 4] = ["${", "$(", "{{", "<no value>"];

/// Holds settings that were made in code to the same rules for claims as those that were read.
pub(crate) fn check_claims(config: &Config) -> Result<()> {
    if let Some(text) = &config.issuer {
        issuer("issuer", text)?;
    }
    if let Some(provider) = &config.identity_provider {
        for text in provider.issuers() {
            issuer("idp_issuer", text)?;
        }
        for text in provider.audiences() {
            claim("idp_audience", text)?;
        }
    }
    Ok(())
}

/// Text that a token must match. Only a caller's token tests it, so with a slip in it the service
/// would start, be ready, and refuse every user.
pub(super) fn claim(setting: &str, text: &str) -> Result<()> {
    let problem = if text.contains(['\n', '\r']) {
        "must be on one line"
    } else if text.split_whitespace().any(|word| word.starts_with('#')) {
        "must not hold a # comment; put that on a line of its own"
    } else if PLACEHOLDERS.iter().any(|start| text.contains(start)) {
        "holds a placeholder that was not filled in; it must be the value itself"
    } else {
        return Ok(());
    };

    Err(Error::config(format!("{setting} {problem}")))
}

/// A token may name its issuer by any text, but a URL has no space.
pub(super) fn issuer(setting: &str, text: &str) -> Result<()> {
    claim(setting, text)?;

    if text.contains("://") && text.contains(char::is_whitespace) {
        return Err(Error::config(format!(
            "{setting} must be a URL with no space in it"
        )));
    }
    Ok(())
}

/// The official Python client has a flag of this name, and `true` would pass for a provider.
pub(super) fn provider_name(setting: &str, text: &str) -> Result<()> {
    if ["true", "false", "on", "off", "yes", "no"].contains(&text) {
        return Err(Error::config(format!(
            "{setting}: give the provider's name, such as google, or leave it out"
        )));
    }
    validate::name_setting(setting, text)
}
