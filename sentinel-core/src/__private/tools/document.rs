//! Settings and worlds are JSON or TOML. This tells which, and refuses what no parser should be given.

use encoding_rs::UTF_8;

use super::toml_limits;

/// A file's text, with `\n` for every line break.
#[derive(Debug)]
pub enum Document {
    /// It starts with a brace. No TOML does, so the contents tell the format, whatever the name.
    Json(String),
    /// Anything else.
    Toml(String),
}

impl Document {
    /// The error says what is wrong and where, and never quotes a line, which may hold a key.
    pub fn new(bytes: &[u8], max_bytes: usize) -> Result<Self, String> {
        if bytes.len() > max_bytes {
            let limit = max_bytes >> 20;
            return Err(format!("is larger than the limit of {limit} MiB"));
        }

        let text = decode(bytes)?;
        let at = |offset, problem| Err(format!("{}: {problem}", position(&text, offset)));

        let content = text.trim_start();
        if content.starts_with('{') {
            return Ok(Self::Json(text));
        }
        if content.starts_with(['/', '`']) {
            let problem = "cannot start with a `//` comment or a code fence; remove the line";
            return at(text.len() - content.len(), problem);
        }

        if let Some(offset) = toml_limits::too_deep_at(&text) {
            return at(offset, "is nested too many levels deep");
        }
        if toml_limits::has_too_many_tables(&text) {
            return Err("has thousands of tables or lists with too little in them".into());
        }
        Ok(Self::Toml(text))
    }
}

/// A file's text, with `\n` for every line break. It takes UTF-8, or UTF-16 with its byte order mark,
/// as Windows PowerShell writes it.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, _, is_damaged) = UTF_8.decode(bytes);
    // A file that was converted may have kept its old mark behind the new one.
    let text = text.trim_start_matches('\u{feff}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");

    // UTF-16 with no mark decodes as text that is full of zeros.
    match text.find(|c| c == '\0' || (is_damaged && c == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(format!(
            "{}: is not valid UTF-8; save the file as UTF-8",
            position(&text, offset)
        )),
        None => Ok(text),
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
