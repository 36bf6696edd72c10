//! What the text of a setting must be. An error names the setting, and never repeats the text.

use sentinel_core::{Error, Result, validate};
use sentinel_http::__private::validate_base_url;

use super::Config;

/// What shells, Kubernetes and templates leave behind when they do not fill a value in.
const PLACEHOLDERS: [&str; 4] = ["${", "$(", "{{", "<no value>"];

/// Gives a setting's name as the user wrote it, or would.
pub(super) type Label<'a> = &'a dyn Fn(&str) -> String;

/// The settings that hold over any backend, whether they were read or made in code.
pub(crate) fn check_settings(config: &Config, label: Label<'_>) -> Result<()> {
    if let Some(text) = &config.issuer {
        issuer(&label("issuer"), text)?;
    }
    if let Some(provider) = &config.identity_provider {
        for text in provider.issuers() {
            issuer(&label("idp_issuer"), text)?;
        }
        for text in provider.audiences() {
            claim(&label("idp_audience"), text)?;
        }
    }
    if let Some(text) = &config.auto_resolve {
        provider_name(&label("auto_resolve"), text)?;
    }
    if let Some(types) = &config.resource_types {
        type_names(&label("resource_types"), types)?;
    }
    Ok(())
}

/// The HTTP backend checks these too, but it does not know which variable gave them.
pub(super) fn check_server(config: &Config, label: Label<'_>) -> Result<()> {
    validate_base_url(&label("url"), &config.url)?;
    validate::name_setting(&label("service_name"), &config.service_name)?;

    let key = config.service_key.expose();
    if !key.is_empty() {
        let outcome = validate::header_value(&label("service_key"), key);
        outcome.map_err(|error| Error::config(error.detail()))?;
    }
    if let Some(url) = &config.directory_url {
        validate_base_url(&label("directory_url"), url)?;
    }
    Ok(())
}

/// Text that a token must match. Only a caller's token tests it, so with a slip in it the service
/// would start, be ready, and refuse every user.
fn claim(setting: &str, text: &str) -> Result<()> {
    let problem = if text.trim().is_empty() {
        "is empty; give the value that tokens have"
    } else if text.contains(['\n', '\r']) {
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
fn issuer(setting: &str, text: &str) -> Result<()> {
    claim(setting, text)?;

    if text.contains("://") && text.contains(char::is_whitespace) {
        return Err(Error::config(format!(
            "{setting} must be a URL with no space in it"
        )));
    }
    Ok(())
}

/// The official Python client has a flag of this name, and `true` would pass for a provider.
fn provider_name(setting: &str, text: &str) -> Result<()> {
    if ["true", "false", "on", "off", "yes", "no"].contains(&text) {
        return Err(Error::config(format!(
            "{setting}: give the provider's name, such as google, or leave it out"
        )));
    }
    validate::name_setting(setting, text)
}

fn type_names(setting: &str, types: &[String]) -> Result<()> {
    if types.is_empty() {
        return Err(Error::config(format!(
            "{setting} is an empty list; leave it out, or list something"
        )));
    }

    let check = |name: &String| validate::name_setting(setting, name);
    types.iter().try_for_each(check)
}
