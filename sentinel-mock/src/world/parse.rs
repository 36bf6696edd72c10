//! From bytes to a [`World`]: the encoding, the format, and where a mistake is.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_path_to_error::{Path, Segment};

use super::schema::World;

pub(super) fn parse(bytes: &[u8]) -> Result<World, String> {
    let text = decode(bytes)?;
    let start = text.len() - text.trim_start().len();

    // No TOML document starts with a brace, so the contents tell the format, whatever the name.
    match text[start..].chars().next() {
        Some('{') => from_json(&text),
        Some('/' | '`') => Err(format!(
            "{}: a world cannot start with a `//` comment or a code fence; remove the line",
            position(&text, start)
        )),
        _ => from_toml(&text),
    }
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // With no byte order mark, a zero byte beside the first character shows UTF-16.
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });

    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    if is_damaged {
        let damage = text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default();
        let place = position(&text, damage);
        return Err(format!(
            "{place}: is not valid {}; save the file as UTF-8",
            encoding.name()
        ));
    }

    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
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

fn position(text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let last_line = before.rsplit('\n').next().unwrap_or_default();

    let line = before.matches('\n').count() + 1;
    let column = last_line.chars().count() + 1;
    format!("line {line}, column {column}")
}

fn located(place: &str, path: Option<&Path>, message: &str) -> String {
    let is_known = |segment: &Segment| !matches!(segment, Segment::Unknown);

    match path {
        Some(path) if path.iter().any(is_known) => format!("{place}: {path}: {message}"),
        _ => format!("{place}: {message}"),
    }
}
