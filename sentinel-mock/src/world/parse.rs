//! From bytes to a [`World`]: the encoding, the format, and where a mistake is.

use std::fmt::Display;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_path_to_error::{Path, Segment};

use super::schema::World;

pub(super) fn parse(bytes: &[u8]) -> Result<World, String> {
    let text = decode(bytes)?;
    // No TOML document starts with a brace, so the contents tell the format, whatever the name.
    match text.trim_start().chars().next() {
        Some('{') => from_json(&text),
        Some('/' | '`') => Err(format!(
            "{}: a world cannot start with a `//` comment or a code fence; remove the line",
            position(&text, text.len() - text.trim_start().len())
        )),
        _ => from_toml(&text),
    }
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_damaged {
        let place = position(
            &text,
            text.find(char::REPLACEMENT_CHARACTER).unwrap_or_default(),
        );
        return Err(format!(
            "{place}: is not valid {}; save the file as UTF-8",
            encoding.name()
        ));
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn from_json(text: &str) -> Result<World, String> {
    let describe = |path: Option<&Path>, error: &serde_json::Error| {
        let place = format!("line {}, column {}", error.line(), error.column());
        let message = error.to_string();
        located(
            &place,
            path,
            message
                .rsplit_once(" at line ")
                .map_or(&*message, |split| split.0),
        )
    };
    let mut reader = serde_json::Deserializer::from_str(text);
    let world = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| describe(Some(error.path()), error.inner()))?;
    reader.end().map_err(|error| describe(None, &error))?;
    Ok(world)
}

fn from_toml(text: &str) -> Result<World, String> {
    // toml's own `Display` quotes the line, which may hold a key.
    let describe = |path: Option<&Path>, error: &toml::de::Error| {
        located(
            &position(text, error.span().map_or(0, |span| span.start)),
            path,
            error.message(),
        )
    };
    let reader = toml::Deserializer::parse(text).map_err(|error| {
        format!(
            "{} (read as TOML, as it does not start with `{{`)",
            describe(None, &error)
        )
    })?;
    serde_path_to_error::deserialize(reader)
        .map_err(|error| describe(Some(error.path()), error.inner()))
}

fn position(text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let column = before
        .chars()
        .rev()
        .take_while(|&character| character != '\n')
        .count();
    format!(
        "line {}, column {}",
        before.matches('\n').count() + 1,
        column + 1
    )
}

fn located(place: &str, path: Option<&Path>, message: impl Display) -> String {
    match path.filter(|path| {
        path.iter()
            .any(|segment| !matches!(segment, Segment::Unknown))
    }) {
        Some(path) => format!("{place}: {path}: {message}"),
        None => format!("{place}: {message}"),
    }
}
