//! From text to a [`World`], and where a mistake is.

use sentinel_core::__private::document::{Document, position};
use serde_path_to_error::{Path, Segment};

use super::schema::World;

pub(super) fn parse(document: Document) -> Result<World, String> {
    match document {
        Document::Json(text) => from_json(&text),
        Document::Toml(text) => from_toml(&text),
    }
}

fn from_json(text: &str) -> Result<World, String> {
    let mut reader = serde_json::Deserializer::from_str(text);

    let world = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| json_problem(Some(error.path()), error.inner()))?;
    reader.end().map_err(|error| json_problem(None, &error))?;
    Ok(world)
}

fn json_problem(path: Option<&Path>, error: &serde_json::Error) -> String {
    let place = format!("line {}, column {}", error.line(), error.column());

    // The message ends with the place, which we put first.
    let message = error.to_string();
    match message.rsplit_once(" at line ") {
        Some((message, _)) => located(&place, path, message),
        None => located(&place, path, &message),
    }
}

fn from_toml(text: &str) -> Result<World, String> {
    let reader = toml::Deserializer::parse(text).map_err(|error| {
        let problem = toml_problem(text, None, &error);
        format!("{problem} (read as TOML, as it does not start with `{{`)")
    })?;

    serde_path_to_error::deserialize(reader)
        .map_err(|error| toml_problem(text, Some(error.path()), error.inner()))
}

/// Avoids toml's own `Display`, which quotes the line, and the line may hold a key.
fn toml_problem(text: &str, path: Option<&Path>, error: &toml::de::Error) -> String {
    let offset = error.span().map_or(0, |span| span.start);
    located(&position(text, offset), path, error.message())
}

fn located(place: &str, path: Option<&Path>, message: &str) -> String {
    let is_known = |segment: &Segment| !matches!(segment, Segment::Unknown);

    match path {
        Some(path) if path.iter().any(is_known) => format!("{place}: {path}: {message}"),
        _ => format!("{place}: {message}"),
    }
}
