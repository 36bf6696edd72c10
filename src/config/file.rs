//! A file of settings, in TOML or JSON.

use std::{fs::File, io::Read, path::Path};

use sentinel_core::{
    __private::document::{Document, position},
    Error, Result,
    validate::Quoted,
};

use super::value::Fields;

/// Far more than all the settings take. It stops a wrong path such as `/dev/zero`.
const MAX_BYTES: usize = 1 << 20;

pub(super) fn read(path: &Path) -> Result<Fields> {
    // The error leaves out the path, which may be a key that was put in the wrong place.
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::config(format!("the settings file cannot be read: {error}")))?;

    parse(&bytes).map_err(|problem| error_in(path, &problem))
}

pub(super) fn error_in(path: &Path, problem: &str) -> Error {
    Error::config(format!("{}: {problem}", path.display()))
}

/// The error says what is wrong and where, and never quotes a line, which may hold a key.
fn parse(bytes: &[u8]) -> Result<Fields, String> {
    match Document::new(bytes, MAX_BYTES)? {
        Document::Json(json) => {
            serde_json::from_str(&json).map_err(|error| format!("is not valid JSON: {error}"))
        }
        Document::Toml(toml) => toml::from_str(&toml).map_err(|error| toml_problem(&toml, &error)),
    }
}

fn toml_problem(toml: &str, error: &toml::de::Error) -> String {
    let span = error.span().unwrap_or_default();
    let place = position(toml, span.start);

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
