//! A file of settings, in TOML or JSON.

use std::{collections::BTreeMap, path::Path};

use sentinel_core::__private::text::{self, Document};

use super::value::Value;

/// Far more than all the settings take. It stops a wrong path such as `/dev/zero`.
const MAX_BYTES: usize = 1 << 20;

/// The settings in a file, by name.
pub(super) type Fields = BTreeMap<String, Option<Value>>;

/// The error says what is wrong and where, and never quotes a line, which may hold a key.
pub(super) fn read(path: &Path) -> Result<Fields, String> {
    match text::decode(&text::read(path, MAX_BYTES)?, MAX_BYTES)? {
        Document::Json(json) => {
            serde_json::from_str(&json).map_err(|error| format!("is not valid JSON: {error}"))
        }
        Document::Toml(toml) => toml::from_str(&toml).map_err(|error: toml::de::Error| {
            let place = text::position(&toml, error.span().map_or(0, |span| span.start));
            format!("is not valid TOML: {} at {place}", error.message())
        }),
    }
}
