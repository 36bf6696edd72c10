//! The text of a file that a person saved, such as settings or a world.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use super::toml_limits::require_shallow;

/// A file's text, with `\n` for every line break.
#[derive(Debug)]
pub enum Document {
    /// It starts with a brace. No TOML does, so the contents tell the format, whatever the name.
    Json(String),
    /// Anything else.
    Toml(String),
}

/// Reads one byte past `max_bytes`, so that [`decode`] sees a file that is too large.
pub fn read(path: &Path, max_bytes: usize) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read_start = |file: File| file.take(max_bytes as u64 + 1).read_to_end(&mut bytes);
    let unreadable = |error: io::Error| format!("cannot be read: {error}");

    File::open(path).and_then(read_start).map_err(unreadable)?;
    Ok(bytes)
}

/// The error says what is wrong and where, and never quotes a line, which may hold a key.
pub fn decode(bytes: &[u8], max_bytes: usize) -> Result<Document, String> {
    if bytes.len() > max_bytes {
        return Err(format!(
            "is larger than the limit of {} MiB",
            max_bytes >> 20
        ));
    }

    let text = unicode(bytes)?;
    let text = text.trim_start_matches('\u{feff}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");

    let start = text.len() - text.trim_start().len();
    match text[start..].chars().next() {
        Some('{') => Ok(Document::Json(text)),
        Some('/' | '`') => Err(format!(
            "{}: cannot start with a `//` comment or a code fence; remove the line",
            position(&text, start)
        )),
        _ => require_shallow(&text).map(|()| Document::Toml(text)),
    }
}

/// The line and column of a byte.
pub fn position(text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let last_line = before.rsplit('\n').next().unwrap_or_default();

    let line = before.matches('\n').count() + 1;
    let column = last_line.chars().count() + 1;
    format!("line {line}, column {column}")
}

/// UTF-8 without the mark that Windows programs put in front.
pub fn without_byte_order_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// Windows PowerShell writes UTF-16. With no byte order mark, a zero byte shows that.
pub fn unicode(bytes: &[u8]) -> Result<String, String> {
    let damaged = |encoding, before: &str| {
        let place = position(before, before.len());
        format!("{place}: is not valid {encoding}; save the file as UTF-8")
    };

    let unit = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            let start = || bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            return String::from_utf8(bytes.into()).map_err(|_| damaged("UTF-8", start()));
        }
    };

    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| damaged("UTF-16", &text))?);
    }

    match odd_byte {
        [] => Ok(text),
        _ => Err(damaged("UTF-16", &text)),
    }
}
