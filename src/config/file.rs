//! A file of settings, in TOML or JSON.

use std::path::Path;

use sentinel_core::{
    __private::{
        text::{self, Document},
        toml_limits,
    },
    Error, Result,
    validate::Quoted,
};

use super::value::Fields;

/// Far more than all the settings take. It stops a wrong path such as `/dev/zero`.
const MAX_BYTES: usize = 1 << 20;

pub(super) fn read(path: &Path) -> Result<Fields> {
    // A path that leads to no file may be a key that was put in the wrong place.
    let unreadable = |problem| Error::config(format!("the settings file {problem}"));
    let bytes = text::read(path, MAX_BYTES).map_err(unreadable)?;

    parse(&bytes).map_err(|problem| error_in(path, &problem))
}

pub(super) fn error_in(path: &Path, problem: &str) -> Error {
    Error::config(format!("{}: {problem}", path.display()))
}

/// The error says what is wrong and where, and never quotes a line, which may hold a key.
fn parse(bytes: &[u8]) -> Result<Fields, String> {
    match text::decode(bytes, MAX_BYTES)? {
        Document::Json(json) => {
            serde_json::from_str(&json).map_err(|error| format!("is not valid JSON: {error}"))
        }
        Document::Toml(toml) => {
            toml_limits::require_few_tables(&toml)?;
            toml::from_str(&toml).map_err(|error| toml_problem(&toml, &error))
        }
    }
}

fn toml_problem(toml: &str, error: &toml::de::Error) -> String {
    let span = error.span().unwrap_or_default();
    let place = text::position(toml, span.start);

    // The span of a duplicate is the setting's name. Any other may be a value.
    match (error.message(), toml.get(span)) {
        ("duplicate key", Some(name)) => {
            format!(
                "is not valid TOML: duplicate key {} at {place}",
                Quoted(name)
            )
        }
        (message, _) => format!("is not valid TOML: {message} at {place}"),
    }
}
